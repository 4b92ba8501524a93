"""Finds where the damage of a large page lies, a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._core import progress
from .._core.regions import connected
from .._files.boxes import Box, Size, grown, size_of, tiles, within
from .._files.page import Page
from .._files.sources import Outline
from .._files.sparse import SparseImage, Spool
from .damage_map import Marker, Marks, compact

CELL = 32  # pixels a side; blocks are multiples of it

Reader = Callable[[Box], tuple[Page, np.ndarray | None]]
"""A window of the page, and what a mask file marks in it."""


class WindowMarker:
    """Marks a window as the whole page would be, but for `reach` pixels at its rim."""

    def __init__(self, read: Reader, marker: Marker, outline: Outline, spool: Spool) -> None:
        assert outline.block
        self._read, self._marker = read, marker
        self.size, self.block = outline.size, outline.block
        self.channels = outline.header.colour.shape[2]
        self.reach = marker.dilate + (0 if marker.max_gap is None else marker.max_gap + 2)
        self._at_border = SparseImage(self.size, self.block, spool)  # a layer for each channel
        if marker.holes_only:
            self._flood_from_the_border()

    def marked(self, box: Box) -> tuple[Page, Marks]:
        page, drawn = self._read(box)
        at_border = self._flooded(box)[None] if self._marker.holes_only else None
        return page, self._marker.marks([page], [drawn], 2, at_border)

    def _flooded(self, box: Box) -> np.ndarray:
        if not any(self._at_border.has_tile(k, box) for k in range(self.channels)):
            return np.zeros((*size_of(box), 1), bool)
        return compact(np.dstack([self._at_border.flags(k, box) for k in range(self.channels)]))

    def _flood_from_the_border(self) -> None:
        """Each block passes it on to those whose pixels it reaches."""
        blocks = dict(tiles(self.size, self.block))
        waiting = {place for place, box in blocks.items() if _on_border(box, self.size).any()}
        while waiting:
            place = min(waiting)
            box = grown(blocks[place], 1, self.size)
            found, before = self._marker.found(*self._read(box)), self._flooded(box)
            found, seeds = np.broadcast_arrays(
                found, before | _on_border(box, self.size)[..., None]
            )
            if (found & seeds).any():
                new = connected(found, seeds, (-3, -2)) & ~before
                for k in range(self.channels):
                    self._at_border.put(k, box, new[..., k % new.shape[2]])
                near = tiles(self.size, self.block, box)
                waiting |= {other for other, tile in near if new[within(tile, box)].any()}
            waiting.remove(place)


def _on_border(box: Box, size: Size) -> np.ndarray:
    rows, columns = (
        np.isin(np.arange(x.start, x.stop), (0, n - 1)) for x, n in zip(box, size, strict=True)
    )
    return rows[:, None] | columns


@dataclass
class Survey:
    damaged: np.ndarray  # for each cell, whether it has any such pixel
    known: np.ndarray  # likewise, with an axis of channels
    found: int = 0  # pixels, with those that are to be left
    # For each channel, the lowest and highest known value of each block.
    extremes: list[set[float]] = field(default_factory=list)
    has_other_values: bool = False


def survey(marker: WindowMarker) -> Survey:
    cells = tuple(-(-n // CELL) for n in marker.size)
    result = Survey(np.zeros(cells, bool), np.zeros((*cells, marker.channels), bool))
    result.extremes = [set() for _ in range(marker.channels)]
    blocks = [box for _, box in tiles(marker.size, marker.block)]
    for block in progress.counted(blocks, len(blocks)):
        box = grown(block, marker.reach, marker.size)
        (page, marks), core = marker.marked(box), within(block, box)
        damaged, ignored, found = (x[0][core] for x in marks[:3])
        known = ~(damaged | ignored)
        own = tuple(slice(x.start // CELL, -(-x.stop // CELL)) for x in block)
        result.damaged[own], result.known[own] = _by_cell(damaged).any(-1), _by_cell(known)
        result.found += int(np.count_nonzero(found.any(-1)))
        for k, extremes in enumerate(result.extremes):
            values = page.colour[core][..., k][known[..., k % known.shape[2]]]
            if values.size:
                low, high = values.min(), values.max()
                extremes |= {float(low), float(high)}
                result.has_other_values = result.has_other_values or bool(
                    len(extremes) > 2 or ((values > low) & (values < high)).any()
                )
    return result


def _by_cell(flags: np.ndarray) -> np.ndarray:
    missing = [(0, -n % CELL) for n in flags.shape[:2]]
    flags = np.pad(flags, [*missing, (0, 0)]) if np.any(missing) else flags
    rows = flags.reshape(-1, CELL, *flags.shape[1:]).max(1)
    return rows.reshape(len(rows), -1, CELL, flags.shape[2]).max(2)
