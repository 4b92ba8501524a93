"""Reduced copies of a plane: how to know one, and how to bring it up to date."""

import itertools

import numpy as np

from ..boxes import Box, grown, size_of, tiles, within
from ..masks import dilated
from .drafts import Draft
from .planes import Plane

_SPREAD = 4  # cells of a reduced copy, to which its resampling may have spread the damage
# Two planes are compared in so many patches of so many pixels a side, on their diagonal. Each
# compared cell stands for so many pixels a side.
_PATCHES, _PATCH, _COMPARED, _POINTS = 5, 512, 64, 5


def distance(full: Plane, copy: Plane) -> float:
    """As a share of the full plane's own variation. Unrelated pictures are 1.4 apart."""
    points, theirs = _compared(full, copy)
    ours = points[:, _POINTS**2 // 2]
    return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(ours - ours.mean()) + 1e-30))


def shows_something_else(full: Plane, copy: Plane) -> bool:
    """Whether it has another shape, or most of its cells lie beyond the values that they would
    stand for. No resampling does that, even to noise."""
    (height, width), (rows, columns) = full.size, copy.size
    if abs(rows * width - columns * height) > 0.05 * rows * width + 2 * max(height, width):
        return True
    if kind_of(full) != kind_of(copy) or full.orientation != copy.orientation:
        return False
    points, theirs = _compared(full, copy)
    slack = 0.1 * np.ptp(points) + 0.02 * np.abs(points).max()
    return bool(((theirs < points.min(1) - slack) | (theirs > points.max(1) + slack)).mean() > 0.5)


def kind_of(plane: Plane) -> tuple[object, ...]:
    stored = plane.stored
    colours = None if stored.colormap is None else stored.colormap.tobytes()
    return plane.photometric, stored.dtype, stored.bitspersample, stored.samplesperpixel, colours


def _compared(full: Plane, copy: Plane) -> tuple[np.ndarray, np.ndarray]:
    """The brightness of some of the copy's cells, after that of points under each."""

    def brightness(plane: Plane, places: list[np.ndarray]) -> np.ndarray:
        rows, columns = (slice(x.min(), x.max() + 1) for x in places)
        samples = plane.read_stored(0, (rows, columns))[np.ix_(*(x - x.min() for x in places))]
        return np.nan_to_num(samples.astype(float)).clip(-1e100, 1e100).mean(-1)

    sizes = list(zip(copy.layout.size, full.layout.size, strict=True))
    sides = [min(n, max(1, _PATCH * n // whole)) for n, whole in sizes]
    corners = np.linspace(0, np.subtract(copy.layout.size, sides), _PATCHES).astype(int)
    ours, theirs, steps = [], [], (np.arange(_POINTS) + 0.5) / _POINTS
    for corner in np.unique(corners, axis=0):
        cells = [
            np.arange(k, k + n, n // _COMPARED + 1) for k, n in zip(corner, sides, strict=True)
        ]
        under = [
            ((x[:, None] + steps) * whole / n).astype(int).ravel()
            for x, (n, whole) in zip(cells, sizes, strict=True)
        ]
        points = brightness(full, under).reshape(len(cells[0]), _POINTS, -1, _POINTS)
        ours.append(points.swapaxes(1, 2).reshape(-1, _POINTS**2))
        theirs.append(brightness(copy, cells).ravel())
    return np.concatenate(ours), np.concatenate(theirs)


def bring_up_to_date(copy: Draft, finer: Draft) -> None:
    """Over what has changed it takes the nearest pixel, which keeps classes apart. So it does
    nearby, where its value is beyond those of the pixels that it stands for."""
    size, sizes = copy.plane.size, list(zip(copy.plane.size, finer.plane.size, strict=True))
    edges = [np.arange(n + 1) * whole // n for n, whole in sizes]
    height, width = (
        max(1, x * n // whole) for x, (n, whole) in zip(finer.plane.block, sizes, strict=True)
    )

    def under(box: Box) -> Box:
        rows, columns = (
            slice(own[x.start], own[x.stop]) for own, x in zip(edges, box, strict=True)
        )
        return rows, columns

    for frame, (_, box) in itertools.product(
        range(copy.plane.frames), tiles(size, (height, width))
    ):
        wide = grown(box, _SPREAD, size)
        if not finer.changes.has_tile(frame, under(wide)):
            continue
        flags, changed = finer.changes.flags(frame, under(wide)), np.zeros(size_of(wide), bool)
        pixels = np.divmod(np.flatnonzero(flags), flags.shape[1])
        own_edges = [
            own[x.start : x.stop + 1] - own[x.start] for own, x in zip(edges, wide, strict=True)
        ]
        changed[
            tuple(
                np.searchsorted(own, x, "right") - 1
                for own, x in zip(own_edges, pixels, strict=True)
            )
        ] = True
        core = within(box, wide)
        cells = row, column = dilated(changed, _SPREAD)[core].nonzero()
        changed, full, reduced = changed[core], finer.read(frame, under(box)), copy.read(frame, box)
        (top, bottom), (left, right) = (
            (own[x.start + at] - own[x.start], own[x.start + at + 1] - own[x.start])
            for own, x, at in zip(edges, box, (row, column), strict=True)
        )
        low = high = nearest = full[(top + bottom) // 2, (left + right) // 2]
        for y, x in itertools.product((top, bottom - 1), (left, right - 1)):
            low, high = np.fmin(low, full[y, x]), np.fmax(high, full[y, x])
        changed[cells] |= ~((reduced[cells] >= low) & (reduced[cells] <= high)).all(-1)
        reduced[cells] = nearest
        copy.write(frame, box, changed, reduced)
