"""Sums and extremes over sliding windows. Shifted copies are much quicker than torch's pooling."""

import functools
from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

Combine = Callable[[Tensor, Tensor], Tensor]


def within(planes: Tensor, height: int, width: int, combine: Combine) -> Tensor:
    """Over each window that fits into (N, H, W)."""
    for axis, size in ((1, height), (2, width)):
        kept = planes.shape[axis] - size + 1
        planes = functools.reduce(combine, (planes.narrow(axis, k, kept) for k in range(size)))
    return planes


def around(planes: Tensor, side: int, combine: Combine) -> Tensor:
    """Over the square about each pixel, where the edge repeats."""
    return within(functional.pad(planes, (side // 2,) * 4, mode="replicate"), side, side, combine)
