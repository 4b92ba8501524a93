"""Lets a command watch a long call."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")
Watcher = Callable[[float, float], object]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def stage(start: float, end: float) -> contextlib.AbstractContextManager[None]:
    """What is reported within it counts for that share of the whole."""
    outer = _watcher.get()
    return watched_by(
        outer and (lambda done, total: outer(start + (end - start) * done / total, 1))
    )


def counted(items: Iterable[_Item], total: int) -> Iterator[_Item]:
    for done, item in enumerate(items, 1):
        yield item
        report(done, total)


def report(done: int, total: int) -> None:
    if total and (watcher := _watcher.get()):
        watcher(done, total)
