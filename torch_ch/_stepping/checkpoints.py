"""Reverse passes whose memory grows with the square root of the number of steps."""

import math
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

Segment = tuple[int, ...]
"""A part of a schedule, as the number of steps that it takes in each stage."""


def segments_in_reverse(
    start: Tensor, steps: Sequence[int], advance: Callable[[Tensor, Segment], Tensor], longest: int
) -> Iterator[tuple[Tensor, Segment]]:
    """Yields each segment with the field that it starts from, the last segment first.

    Segments take `longest` steps, or about the square root of all steps if that is more.
    """
    total = sum(steps)
    length = max(1, longest, math.isqrt(total // 4))
    ends = [sum(steps[: stage + 1]) for stage in range(len(steps))]
    stack: list[tuple[Tensor, Segment]] = []
    for first in range(0, total, length):
        segment = tuple(
            max(0, min(end, first + length) - max(end - count, first))
            for end, count in zip(ends, steps, strict=True)
        )
        stack.append((advance(*stack[-1]) if stack else start, segment))
    while stack:
        yield stack.pop()
