"""Sliding windows. Shifted copies are much quicker than torch's pooling."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Combine = Callable[[Tensor, Tensor], Tensor]
Places = tuple[np.ndarray, ...]  # the image, row and column of each


def within(planes: Tensor, height: int, width: int, combine: Combine) -> Tensor:
    """Over each window that fits into (N, H, W)."""
    for axis, size in ((1, height), (2, width)):
        kept = planes.shape[axis] - size + 1
        if combine is torch.add:
            planes = functools.reduce(combine, (planes.narrow(axis, k, kept) for k in range(size)))
            continue
        covered = 1
        while covered < size:  # the others may count a pixel twice, so their reach can double
            shift = min(covered, size - covered)
            kept = planes.shape[axis] - shift
            planes = combine(planes.narrow(axis, 0, kept), planes.narrow(axis, shift, kept))
            covered += shift
    return planes


def covered(windows: Tensor, height: int, width: int) -> Tensor:
    """The pixels of the windows that `within` found true."""
    margins = (width - 1, width - 1, height - 1, height - 1)
    return within(functional.pad(windows, margins), height, width, torch.logical_or)


def around(planes: Tensor, side: int, combine: Combine) -> Tensor:
    """Over the square about each pixel, where the edge repeats."""
    return within(functional.pad(planes, (side // 2,) * 4, mode="replicate"), side, side, combine)


def spread(planes: Tensor, side: int) -> Tensor:
    """The greatest in the square about each pixel, for masks and values from 0 up."""
    return within(functional.pad(planes, (side // 2,) * 4), side, side, torch.maximum)


def opened(planes: Tensor, side: int, mode: str = "replicate") -> Tensor:
    """Without whatever is light and too thin to hold a square of this side."""
    padded = functional.pad(planes, (side - 1,) * 4, mode=mode)
    return within(within(padded, side, side, torch.minimum), side, side, torch.maximum)


def places_of(flags: np.ndarray) -> Places:
    return np.unravel_index(np.flatnonzero(flags), flags.shape)


def squares_about(planes: np.ndarray, places: Places, reach: int) -> np.ndarray:
    """(places, side, side). Outside the image it has NaN, or False."""
    (image, row, column), (height, width) = places, planes.shape[1:]
    along = np.arange(-reach, reach + 1)
    middles = (image * height + row) * width + column
    offsets = (along[:, None] * width + along).ravel()
    squares = planes.reshape(-1).take(middles[:, None] + offsets, mode="clip")
    squares = squares.reshape(-1, len(along), len(along))
    for side, place, extent in ((squares, row, height), (squares.swapaxes(1, 2), column, width)):
        near = np.flatnonzero((place < reach) | (place >= extent - reach))
        lines = place[near, None] + along
        square, line = np.nonzero((lines < 0) | (lines >= extent))
        side[near[square], line] = False if planes.dtype == bool else np.nan
    return squares
