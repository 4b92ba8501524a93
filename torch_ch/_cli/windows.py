"""Fills a large page by windows, each with a margin that the fill does not see beyond."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._core import progress
from .._files.boxes import Box, Size, grown, size_of
from .._files.page import FileProblem, Page
from .damage_map import Marker
from .fill_pages import MASKED_ALL_OVER, Filler, WholePage
from .survey import CELL, Survey, WindowMarker, survey

_MARGIN = 4  # times the distance to a known pixel, which sets the coarsest level that a hole has
_OWN_WINDOW = 8  # cells from a known one; a deeper hole does not share the window of its block


class Window(NamedTuple):
    box: Box
    cells: np.ndarray  # of that box, whose fill it gives

    def pixels(self) -> np.ndarray:
        height, width = size_of(self.box)
        return self.cells.repeat(CELL, 1).repeat(CELL, 0)[:height, :width]


def fill_by_windows(
    marking: WindowMarker,
    write: Callable[[Box, Page], None],
    filler: Filler,
    marker: Marker,
    max_pixels: int,
) -> tuple[int, int]:
    """Returns how many pixels it filled, and how many damaged ones it left."""
    with progress.stage(0, 0.4):
        found = survey(marking)
    if not found.damaged.any():
        return 0, found.found
    if not found.known.any():
        raise FileProblem(MASKED_ALL_OVER)
    windows = list(_windows(found, marking))
    if (pixels := max(math.prod(size_of(window.box)) for window in windows)) > max_pixels:
        raise FileProblem(
            f"its widest damage needs a window of {pixels:,} pixels, over the limit of "
            f"{max_pixels:,}; leave it with --holes-only or --max-gap, or raise --max-pixels"
        )
    ranges = np.array([(min(x), max(x)) if x else (np.nan,) * 2 for x in found.extremes])
    filled, left = 0, found.found
    with progress.stage(0.4, 1):
        for window in progress.counted(windows, len(windows)):
            (page, marks), wanted = marking.marked(window.box), window.pixels()
            around = WholePage(wanted, ranges[:, 0], ranges[:, 1], not found.has_other_values)
            (page,) = filler.fill([page], marks, marker, around)
            if page.filled is not None:
                own = page.filled & wanted
                write(window.box, dataclasses.replace(page, filled=own))
                filled += int(np.count_nonzero(own))
                left -= int(np.count_nonzero(own & marks.found[0].any(-1)))
    return filled, left


def _windows(found: Survey, marking: WindowMarker) -> Iterator[Window]:
    """Each starts on a cell of the coarsest level that it needs, so its levels are the page's."""
    has_data = found.known.any((0, 1))
    depth = ndimage.distance_transform_cdt(~found.known[..., has_data].all(-1))
    depth = np.where(depth < 0, max(depth.shape), depth) * found.damaged
    owners = _owners(found.damaged, depth, (marking.block[0] // CELL, marking.block[1] // CELL))
    for number, cells in enumerate(ndimage.find_objects(owners), 1):
        if cells is None:
            continue
        own = owners[cells] == number
        radii = (depth[cells][own] + 1) * CELL
        rows, columns = (
            slice(int((at - _MARGIN * radii).min()), int((at + CELL + _MARGIN * radii).max()))
            for at in ((x + y.start) * CELL for x, y in zip(own.nonzero(), cells, strict=True))
        )
        box = grown(
            (rows, columns), marking.reach, marking.size, 1 << int(radii.max() - 1).bit_length()
        )
        around = tuple(slice(x.start // CELL, -(-x.stop // CELL)) for x in box)
        yield Window(box, owners[around] == number)


def _owners(damaged: np.ndarray, depth: np.ndarray, block: Size) -> np.ndarray:
    """For each damaged cell, its window. That is its block's, but a wide hole stays in one piece
    unless it is also long, as a river is."""
    rows, columns = (
        np.arange(n, dtype=np.int32) // k for n, k in zip(depth.shape, block, strict=True)
    )
    blocks = rows[:, None] * (columns[-1] + 1) + columns + 1
    owners, around = blocks.copy(), np.ones((3, 3), bool)
    holes, _ = ndimage.label(ndimage.binary_dilation(depth > 0, around, 2), around)
    for number, cells in enumerate(ndimage.find_objects(holes), 1):
        own = holes[cells] == number
        deepest = depth[cells][own].max()
        if max(own.shape) <= max(*block, 4 * _MARGIN * deepest):
            middle = blocks[cells][own.shape[0] // 2, own.shape[1] // 2]
            owners[cells][own] = blocks[-1, -1] + number if deepest >= _OWN_WINDOW else middle
    return owners * damaged
