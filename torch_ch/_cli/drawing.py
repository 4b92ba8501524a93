"""What a mask file marks on each page of an image."""

import functools
from pathlib import Path

import numpy as np

from .._files import masks
from .._files.boxes import Box, tiles, whole
from .._files.page import FileProblem, Page, naming
from .._files.sources import Outline, Source


class Drawing:
    def __init__(self, path: Path, source: Source, threshold: float | None) -> None:
        self._path, self._source, self._threshold = path, source, threshold
        self._for_all_pages: np.ndarray | None = None

    def check_fits(self, outlines: list[Outline]) -> None:
        own = self._source.outlines
        if len(own) not in (1, len(outlines)):
            raise FileProblem(
                f"it has {len(outlines)} page(s), but the mask {self._path} has {len(own)}"
            )
        for page, mask in zip(outlines, own * (len(outlines) // len(own)), strict=True):
            ours, theirs = page.size, mask.size
            if ours != theirs:
                advice = "draw the mask on the upright image"
                if page.header.origin.format == "npy":
                    advice = "its axes must be height x width x bands, or pages x height x width"
                raise FileProblem(
                    f"its size is {ours[1]}x{ours[0]}, but that of the mask {self._path} is "
                    f"{theirs[1]}x{theirs[0]}; {advice}"
                )

    @functools.cached_property
    def suits_windows(self) -> bool:
        """Most kinds of mask can be told apart only as a whole."""
        parts = (
            self._read(number, box)
            for number, outline in enumerate(self._source.outlines)
            for _, box in tiles(outline.size, outline.block or (512, outline.size[1]))
        )
        return self._threshold is not None or masks.is_one_colour_on_black(parts)

    def on(self, number: int, box: Box, page: Page) -> np.ndarray:
        """`page` is that window of the image."""
        outlines = self._source.outlines
        number %= len(outlines)
        is_whole = box == whole(outlines[number].size)
        if is_whole and self._for_all_pages is not None:
            return self._for_all_pages
        mask = self._read(number, box)
        if not is_whole and self._threshold is None:
            return (mask.colour != 0).any(-1, keepdims=True)
        with naming(f"the mask {self._path} is not usable"):
            marked = masks.marked(mask, page, self._threshold)
        self._for_all_pages = marked if is_whole and len(outlines) == 1 else None
        return marked

    def _read(self, number: int, box: Box) -> Page:
        with naming(f"the mask {self._path} is not usable"):
            return self._source.read(number, box)
