"""A TIFF as its pictures, each with its own orientation, mask and reduced copies."""

import contextlib
import itertools
import logging
import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import tifffile
from tifffile import TiffPage, TiffPageSeries

from ..metadata import ORIENTATION_TAG
from ..page import FileProblem, check_pixel_count, decoding
from . import overviews
from .container import SUB_IFDS, Container, Directory
from .planes import Plane, is_map

DESCRIBED = ("shaped", "imagej", "ome")  # the kinds of series whose pages make one array
_UNDESCRIBED = ("generic", "shaped")  # in which tifffile takes any smaller page for a level
_LABELS = ("Label", "Macro", "label image", "macro image")  # series that show a slide's glass
# A value that tifffile has no name, type or encoding for.
_HARMLESS = ("GDAL_NODATA", "is not a valid", "invalid ASCII")
_LARGE_TILE = 1 << 24  # pixels
_ALIKE = 0.7  # of overviews.distance

Place = tuple[TiffPageSeries, int, int]
"""A series, the level in it, and the position among that level's pages."""


@dataclass(eq=False)
class Picture:
    plane: Plane
    series: TiffPageSeries | None
    position: int  # among that series' pages
    mask: Plane | None = None
    reduced: list[Plane] = field(default_factory=list)  # of the picture and of its mask


@dataclass
class Document:
    tiff: tifffile.TiffFile
    container: Container
    planes: list[Plane]
    pictures: list[Picture] = field(default_factory=list)
    strays: list[Plane] = field(default_factory=list)  # masks and copies that fit no picture
    labels: list[Plane] = field(default_factory=list)
    unrelated: list[Plane] = field(default_factory=list)  # though they are flagged as copies


@contextlib.contextmanager
def opened(
    path: Path, limits: tuple[int, int] | None, orientation: int | None = None
) -> Iterator[Document]:
    """`limits` are on the pixels of the file, and on those that are decoded at once. Without them
    it finds only the planes. `orientation` overrules the file's own."""
    with contextlib.ExitStack() as files:
        with decoding(), _raising_what_is_logged():
            tiff = files.enter_context(tifffile.TiffFile(path))
            container = Container(files.enter_context(path.open("rb")))
            container.has_hidden_records = bool(tiff.is_scanimage)
            stored = dict(_stored(tiff, container.chain))
            places, pages = _places(tiff, {x.start for x in stored})
            if limits:
                _check_sizes([(x, pages.get(x.offset, 1)) for x in stored.values()], *limits)
            planes = [Plane(container, x, own, pages.get(x.start, 1)) for x, own in stored.items()]
            document = Document(tiff, container, planes)
            if limits:
                for pictures, extras in _runs(document, places, orientation):
                    _share_out(document, pictures, extras, places)
        yield document


@contextlib.contextmanager
def _raising_what_is_logged() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would give us the stack's first part."""

    class Collect(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            message = record.getMessage()
            is_serious = record.levelno >= logging.ERROR or "invalid" in message
            if is_serious and not any(text in message for text in _HARMLESS):
                problems.append(message)

    problems: list[str] = []
    logger, handler = logging.getLogger("tifffile"), Collect()
    reader = threading.get_ident()  # other threads have other files
    handler.addFilter(lambda _: threading.get_ident() == reader)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if problems:
        raise FileProblem(f"it is truncated or corrupt ({problems[0]})")


def _stored(
    tiff: tifffile.TiffFile, chain: list[Directory]
) -> Iterator[tuple[Directory, TiffPage]]:
    """In full, as tifffile's own pages take the first one's tags for theirs."""
    for index, directory in enumerate(chain):
        tiff.filehandle.seek(directory.start)
        yield directory, TiffPage(tiff, index)
        yield from _stored(tiff, directory.children.get(SUB_IFDS, []))


def _places(tiff: tifffile.TiffFile, starts: set[int]) -> tuple[dict[int, Place], dict[int, int]]:
    """By the start of a directory: its place, and how many pages it stands for if not one."""
    places: dict[int, Place] = {}
    pages = {}
    if (tiff.imagej_metadata or {}).get("images", 1) > sum(
        series.size // series.keyframe.size for series in tiff.series
    ):
        raise FileProblem("it holds fewer pages than its description says")
    for series in tiff.series:
        for depth, level in enumerate(series.levels):
            if level.is_truncated and level.size > level.keyframe.size:
                pages[level.keyframe.offset] = level.size // level.keyframe.size
                places[level.keyframe.offset] = series, depth, 0
                continue
            for position, page in enumerate(level.pages):
                if page is None or page.parent is not tiff or page.offset not in starts:
                    raise FileProblem(
                        "some of its pages are missing or in other files; join them first"
                    )
                places.setdefault(page.offset, (series, depth, position))
    return places, pages


def _check_sizes(stacks: list[tuple[TiffPage, int]], in_all: int, at_once: int) -> None:
    """Before anything is decoded. Masks and reduced copies may add twice the pictures' limit."""
    pixels = [pages * math.prod(stored.shaped[1:4]) for stored, pages in stacks]
    extras = [n for (x, _), n in zip(stacks, pixels, strict=True) if x.is_mask or x.is_reduced]
    check_pixel_count(max(sum(pixels) - sum(extras), *extras, sum(extras) // 2), in_all)
    for stored, _ in stacks:
        strip = (stored.rowsperstrip * (stored.compression != 1), stored.imagewidth)
        if (segment := math.prod(stored.tile or strip)) > max(at_once, _LARGE_TILE):
            raise FileProblem(
                f"one of its strips or tiles has {segment:,} pixels, over the limit of "
                f"{at_once:,}; save it in small tiles, or raise --max-pixels"
            )


def _runs(
    document: Document, places: dict[int, Place], orientation: int | None
) -> list[tuple[list[Picture], list[Plane]]]:
    """Each run of pictures, with the masks and reduced copies that follow it."""
    runs: list[tuple[list[Picture], list[Plane]]] = [([], [])]
    has_full_size = not all(x.stored.is_reduced or x.stored.is_mask for x in document.planes)
    for plane in document.planes:
        series, level, position = places.get(plane.directory.start, (None, 0, 0))
        is_described = series is not None and series.kind not in _UNDESCRIBED
        name = series.name if series and is_described and document.pictures else ""
        if name in _LABELS:
            document.labels.append(plane)
            continue
        is_extra = has_full_size and (plane.stored.is_reduced or plane.stored.is_mask)
        if not is_extra and (level or name == "Thumbnail"):
            is_extra = is_described or any(
                overviews.distance(picture.plane, plane) < _ALIKE for picture in runs[-1][0]
            )
        if is_extra:
            runs[-1][1].append(plane)
            continue
        if runs[-1][0] and runs[-1][1]:
            runs.append(([], []))
        plane.orientation = orientation or _orientation(plane, series if level == 0 else None)
        document.pictures.append(Picture(plane, series if level == 0 else None, position))
        runs[-1][0].append(document.pictures[-1])
    return runs


def _share_out(
    document: Document, pictures: list[Picture], extras: list[Plane], places: dict[int, Place]
) -> None:
    def nearest(copy: Plane) -> Picture:
        return min(pictures[::-1], key=lambda picture: overviews.distance(picture.plane, copy))

    kinds = defaultdict(list)
    for plane in extras:
        kinds[plane.stored.is_mask, plane.stored.shaped].append(plane)
    for (is_mask, _), alike in kinds.items():
        owners = pictures
        if len(alike) != len(pictures) and (is_mask or len(pictures) == 1):
            owners = pictures[-1:]
        elif len(alike) != len(pictures):  # GDAL adds the first page's overviews after the last
            owners = list(map(nearest, alike))
        for plane, owner in zip(alike, itertools.cycle(owners), strict=False):
            own, (series, level, _) = owner.plane, places.get(plane.directory.start, (None, 0, 0))
            is_certain = is_mask or is_map(own.stored)
            is_certain |= bool(series and level and series.kind not in _UNDESCRIBED)
            plane.orientation = own.orientation
            if not is_map(own.stored):
                plane.orientation = plane.stored.tags.valueof(ORIENTATION_TAG, own.orientation)
            if (
                plane.frames != own.frames
                or plane.size[0] > own.size[0]
                or plane.size[1] > own.size[1]
            ):
                document.strays.append(plane)
            elif is_mask and plane.size == own.size and owner.mask is None:
                owner.mask = plane
            elif is_certain or not overviews.shows_something_else(own, plane):
                owner.reduced.append(plane)
            else:
                document.unrelated.append(plane)


def _orientation(plane: Plane, series: TiffPageSeries | None) -> int | None:
    """Maps ignore it, and their coordinates would not survive a turn. A stack may give it once."""
    first = series.keyframe if series and series.kind in DESCRIBED else plane.stored
    if is_map(plane.stored) or is_map(first):
        return None
    return plane.stored.tags.valueof(ORIENTATION_TAG, first.tags.valueof(ORIENTATION_TAG))
