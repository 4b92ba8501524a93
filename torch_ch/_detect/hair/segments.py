"""Tells short straight segments from dots, at every cell at once."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._core.tiles import in_tiles

_DIRECTIONS, _TAPS = 12, 4  # a segment has this many cells on each side of its middle


def lasting_height(cells: Tensor) -> Tensor:
    """The greatest height that each cell shares with a whole segment through it, in bytes."""
    return in_tiles(_in_one_tile, cells, side=512, margin=2 * _TAPS)


def _in_one_tile(cells: Tensor) -> Tensor:
    margin, steps = _TAPS + 1, np.arange(-_TAPS, _TAPS + 1)
    padded = np.pad(cells.numpy(), ((0, 0), (margin, margin), (margin, margin)))
    line, best, width = padded.ravel(), np.zeros(padded.size, np.uint8), padded.shape[2]
    reach = _TAPS * (width + 1)
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        shifts = reach + np.rint(steps * np.sin(angle)) * width + np.rint(steps * np.cos(angle))
        taps = [slice(k, k + len(line) - 2 * reach) for k in np.unique(shifts.astype(int))]
        lowest = functools.reduce(np.minimum, (line[tap] for tap in taps))
        for tap in taps:
            np.maximum(best[tap], lowest, out=best[tap])
    return torch.from_numpy(best.reshape(padded.shape)[:, margin:-margin, margin:-margin])
