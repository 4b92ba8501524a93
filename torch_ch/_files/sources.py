"""A file whose pages are read, written back, and saved under a new name.

A TIFF does that by windows, and holds only its changes. Any other file is held whole.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

from . import formats
from .boxes import Box, Size, whole
from .page import Page, TooLarge, decoding, overruled
from .sparse import Spool
from .tiff import descriptions, pictures, reader
from .tiff.rewriter import Rewriter

MAX_TIFF_PIXELS = 100_000_000_000  # the largest slides have a fifth of it


class Outline(NamedTuple):
    """What is known of a page before its pixels are read."""

    header: Page  # which need have none
    size: Size
    block: Size | None = None  # a size that it is quick to read by, if there is any


class Source(Protocol):
    outlines: list[Outline]

    def read(self, number: int, box: Box) -> Page: ...

    def write(self, number: int, box: Box, page: Page) -> None: ...

    def save(self, path: Path) -> list[str]:
        """Returns the names of what the new file lacks."""

    def is_true_as(self, name: str) -> bool:
        """Whether a plain copy of the file would be right under that name."""


class InMemory:
    def __init__(self, pages: list[Page]) -> None:
        self._pages = pages
        self.outlines = [
            Outline(page, (page.colour.shape[0], page.colour.shape[1])) for page in pages
        ]

    def read(self, number: int, box: Box) -> Page:
        return self._pages[number].cropped(box)

    def write(self, number: int, box: Box, page: Page) -> None:
        assert box == whole(self.outlines[number].size)
        self._pages[number] = page

    def save(self, path: Path) -> list[str]:
        return formats.write(self._pages, path)

    def is_true_as(self, name: str) -> bool:
        return formats.format_of(Path(name)) == self._pages[0].origin.format


class _Tiff:
    def __init__(
        self, document: pictures.Document, frames: list[reader.Frame], spool: Spool
    ) -> None:
        self._tiff, self._frames, self._rewriter = document.tiff, frames, Rewriter(document, spool)
        planes = [frame.picture.plane for frame in frames]
        self.outlines = [
            Outline(frame.header, plane.size, None if plane.is_turned else plane.block)
            for frame, plane in zip(frames, planes, strict=True)
        ]

    def read(self, number: int, box: Box) -> Page:
        return self._frames[number].read(box)

    def write(self, number: int, box: Box, page: Page) -> None:
        self._rewriter.write(self._frames[number], box, page)

    def save(self, path: Path) -> list[str]:
        return self._rewriter.save(path)

    def is_true_as(self, name: str) -> bool:
        said = (self._tiff.ome_metadata or "").encode()
        return descriptions.renamed(self._tiff.filename, name, said) == said


@contextlib.contextmanager
def opened(
    path: Path,
    max_pixels: int | None,
    spool: Spool,
    *,
    volume: bool = False,
    size: Size | None = None,
    nodata: dict[int, float] | None = None,
    orientation: int | None = None,
) -> Iterator[Source]:
    """`size` is what to expect of a file that does not name its axes. `nodata` overrules the first
    page's own, and `orientation` a TIFF's."""
    at_once = max_pixels or formats.MAX_PIXELS
    if formats.is_tiff(path):
        limits = max_pixels or MAX_TIFF_PIXELS, at_once
        with pictures.opened(path, limits, orientation) as document:
            with decoding():
                frames = reader.frames_of(document, volume=volume, nodata=nodata)
            yield _Tiff(document, frames, spool)
        return
    try:
        first, *others = formats.read(path, at_once, volume=volume, size=size)
    except TooLarge as problem:
        raise TooLarge(f"{problem}, or save it as a TIFF, which is read by windows") from problem
    first.nodata = overruled((), nodata, first.colour.shape[2])
    yield InMemory([first, *others])
