"""`narrow`: the part of a mask that lies in gaps between known pixels."""

from __future__ import annotations

import math
from typing import overload

import numpy as np
import torch
from torch import Tensor

from ._core import arrays, options
from ._core.checks import check_mask
from ._core.pixels import as_truth
from ._core.types import Array

# How far beyond a border a ball may have its centre. The limit keeps the time from growing.
_LEAST_REACH, _REACH_A_SIDE = {1: 32, 2: 32, 3: 8}, 1 / 16  # by dimensions, and by size
_SMALL_DISC = 64  # the radius up to which shifting rows is quicker than a distance transform


@overload
def narrow(mask: Tensor, max_gap: float, *, spatial_dims: int = 2) -> Tensor: ...
@overload
def narrow(mask: np.ndarray, max_gap: float, *, spatial_dims: int = 2) -> np.ndarray: ...


def narrow(mask: Array, max_gap: float, *, spatial_dims: int = 2) -> Array:
    """Returns the part of a mask that lies in gaps at most `max_gap` pixels across.

    That is what closing the known pixels with a ball of that diameter would add.
    `inpaint(image, narrow(mask, 8), ignore=mask)` fills the gaps and leaves the rest.

    The mask is taken to go on beyond the image as it is at the border. So a stripe that runs out
    of the image is a gap to its end, and a strip along the border is not a gap. If `max_gap` is
    over an eighth of a side, and at least 64 (16 in a volume), bays that open to the border may be
    filled further than the ball would fill them, but never beyond the known pixels' convex hull.

    Args:
        mask: True or non-zero where the image is damaged, with the shape `(*batch, *space)`.
        max_gap: The widest gap, in pixels. The work is done on the CPU.
        spatial_dims: How many of the last axes are space: 1, 2 or 3.

    Returns:
        A bool array of the mask's kind, shape and device.

    >>> narrow(torch.tensor([1, 0, 1, 1, 0, 1, 1, 1, 0]), 2, spatial_dims=1).int()
    tensor([0, 0, 1, 1, 0, 0, 0, 0, 0], dtype=torch.int32)
    """
    widest = math.floor(options.number("max_gap", max_gap))
    given = arrays.as_image("mask", mask, spatial_dims)
    check_mask(given)
    arrays.warn_of_channels_last(given, spatial_dims, stacklevel=3, remedy="move it to the front")
    known = ~as_truth(given).numpy(force=True)
    gaps = np.zeros(known.shape, bool)
    for image in np.ndindex(known.shape[:-spatial_dims]):
        if known[image].any() and not known[image].all():
            gaps[image] = _closed(known[image], widest) & ~known[image]
    return torch.from_numpy(gaps).to(mask.device) if isinstance(mask, Tensor) else gaps


def _closed(known: np.ndarray, widest: int) -> np.ndarray:
    """All that no ball of `widest` + 1 pixels across can cover without covering a known pixel."""
    radius, is_even = divmod(widest, 2)
    least = _LEAST_REACH[known.ndim]
    reach = [min(radius + 1, max(least, int(_REACH_A_SIDE * n))) for n in known.shape]
    padded = np.pad(known, [(n, n) for n in reach], "edge")
    # Balls from further out are so large that the convex hull can stand in for them.
    hull = _convex_hull(padded) if min(reach) <= radius else True
    # A ball with an even width has a block of two pixels a side for its centre.
    views = [np.moveaxis(padded, axis, 0) for axis in range(known.ndim) if is_even]
    for view in views:
        view[:-1] |= view[1:]
    centres = ~_within(radius, padded)
    padded[...] = _within(radius, centres)
    for view in views:
        view[1:] |= view[:-1]
    return (~padded & hull)[tuple(slice(n, -n) for n in reach)]


def _convex_hull(flags: np.ndarray) -> np.ndarray:
    from scipy.spatial import ConvexHull

    rows = np.atleast_2d(flags)
    used, width = rows.any(-1), rows.shape[-1]
    ends = rows.argmax(-1), width - 1 - rows[..., ::-1].argmax(-1)
    points = np.concatenate([np.c_[np.argwhere(used), end[used]] for end in ends])
    # Each point is given a little width, so that points in a line have a hull too.
    nudges = 0.01 * np.r_[np.eye(rows.ndim), -np.eye(rows.ndim)]
    faces = ConvexHull((points[:, None] + nudges).reshape(-1, rows.ndim)).equations
    first, last = np.zeros(used.shape), np.full(used.shape, float(width))
    places: tuple[np.ndarray, ...] = np.indices(used.shape, sparse=True)
    for *across, along, offset in np.unique(faces.round(12), axis=0):
        room = -offset - sum(a * x for a, x in zip(across, places, strict=True))
        if along < 0:
            first = np.maximum(first, room / along)
        else:
            last = np.minimum(last, room / max(along, 1e-12))
    column = np.arange(width)
    return ((first[..., None] <= column) & (column <= last[..., None])).reshape(flags.shape)


def _dilated_by_disc(flags: np.ndarray, radius: int) -> np.ndarray:
    """A disc is a stack of rows, which widen towards its middle."""
    result, rows, width = flags.copy(), flags.copy(), 0
    for dy in range(radius, 0, -1):
        result[dy:] |= rows[:-dy]
        result[:-dy] |= rows[dy:]
        while (width + 1) ** 2 + (dy - 1) ** 2 <= radius**2:
            width += 1
            rows[:, width:] |= flags[:, :-width]
            rows[:, :-width] |= flags[:, width:]
    return result | rows


def _within(radius: int, flags: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # importing the package must not load it

    if not flags.any():
        return flags.copy()
    if flags.ndim == 2 and radius <= _SMALL_DISC:
        return _dilated_by_disc(flags, radius)
    # SciPy's own distances would take twice the memory.
    nearest = ndimage.distance_transform_edt(~flags, return_distances=False, return_indices=True)
    squared = np.zeros(flags.shape, np.int64)
    places: tuple[np.ndarray, ...] = np.indices(flags.shape, np.int32, sparse=True)
    for offset, own in zip(nearest, places, strict=True):
        offset -= own
        squared += np.square(offset, dtype=np.int64)
    return squared <= min(radius, 2**31) ** 2
