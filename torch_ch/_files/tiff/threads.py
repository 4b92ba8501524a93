"""Codes segments on several cores, as the codecs release the interpreter's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS, _AT_ONCE = 8, 128  # the second bounds the results that wait in memory


def mapped(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """It follows OMP_NUM_THREADS, as the fill does."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(int(asked) if asked.isdigit() else os.cpu_count() or 1, _MOST_THREADS, len(items))
    if threads < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(items), _AT_ONCE):
            batch = items[first : first + _AT_ONCE]
            length = -(-len(batch) // threads)  # a task for each segment would cost more than some
            runs = (batch[k : k + length] for k in range(0, len(batch), length))
            for results in pool.map(lambda run: list(map(function, run)), runs):
                yield from results
