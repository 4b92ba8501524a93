"""A TIFF as its pictures, each with its own orientation, mask and reduced copies."""

import contextlib
import functools
import itertools
import logging
import math
import threading
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tifffile
from tifffile import TiffPage, TiffPageSeries

from ..metadata import ORIENTATION_TAG
from ..page import FileProblem, check_pixel_count
from .container import SUB_IFDS, Container, Directory, Segment
from .planes import Plane

DESCRIBED = ("shaped", "imagej", "ome")  # the kinds of series whose pages make one array
_HARMLESS = ("GDAL_NODATA", "is not a valid")  # a value that tifffile has no name or type for
_LARGE_TILE = 1 << 24  # pixels
_COMPARED, _ALIKE = 256, 0.7  # pixels a side; unrelated pages are 1.4 apart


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
    pictures: list[Picture]
    strays: list[Plane]  # masks and reduced copies that fit no picture


@contextlib.contextmanager
def opened(path: Path, max_pixels: int, orientation: int | None = None) -> Iterator[Document]:
    """`orientation` overrules the file's own."""
    with _raising_what_is_logged(), tifffile.TiffFile(path) as tiff, path.open("rb") as file:
        container = Container(file)
        container.has_hidden_records = bool(tiff.is_scanimage)
        planes = list(_planes(tiff, container.chain))
        places = _places(tiff, planes)
        for plane in planes:
            _find_segments(container, plane)
        _check_sizes(planes, max_pixels)
        yield Document(tiff, container, planes, *_pictures(planes, places, orientation))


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


def _planes(tiff: tifffile.TiffFile, chain: list[Directory]) -> Iterator[Plane]:
    """In full, as tifffile's own pages take the first one's tags for theirs."""
    for index, directory in enumerate(chain):
        tiff.filehandle.seek(directory.start)
        yield Plane(directory, TiffPage(tiff, index))
        yield from _planes(tiff, directory.children.get(SUB_IFDS, []))


Place = tuple[TiffPageSeries, int, int]
"""A series, the level in it, and the position among that level's pages."""


def _places(tiff: tifffile.TiffFile, planes: list[Plane]) -> dict[Plane, Place]:
    by_start, places = {plane.directory.start: plane for plane in planes}, {}
    if (tiff.imagej_metadata or {}).get("images", 1) > sum(
        series.size // series.keyframe.size for series in tiff.series
    ):
        raise FileProblem("it holds fewer pages than its description says")
    for series in tiff.series:
        for depth, level in enumerate(series.levels):
            if level.is_truncated and level.size > level.keyframe.size:
                first = by_start[level.keyframe.offset]
                first.directory.frames = level.size // level.keyframe.size
                places[first] = series, depth, 0
                continue
            for position, page in enumerate(level.pages):
                if page is None or page.parent is not tiff or page.offset not in by_start:
                    raise FileProblem(
                        "some of its pages are missing or in other files; join them first"
                    )
                places.setdefault(by_start[page.offset], (series, depth, position))
    return places


def _find_segments(container: Container, plane: Plane) -> None:
    stored, frames = plane.stored, plane.directory.frames
    spans = list(zip(stored.dataoffsets, stored.databytecounts, strict=True))
    if frames > 1 and stored.dataoffsets[0] + frames * stored.nbytes > container.size:
        raise FileProblem("it is truncated")
    segments = [
        Segment(start + frame * stored.nbytes, length) if start and length else Segment()
        for frame in range(frames)
        for start, length in spans
    ]
    container.claim(plane.directory, segments)


def _check_sizes(planes: list[Plane], max_pixels: int) -> None:
    """Before anything is decoded. Masks and reduced copies may add twice the pictures' limit."""
    pixels = {plane: plane.frames * math.prod(plane.size) for plane in planes}
    extras = [n for plane, n in pixels.items() if plane.stored.is_mask or plane.stored.is_reduced]
    tiles = [math.prod(plane.stored.tile or (0,)) for plane in planes]
    counts = [sum(pixels.values()) - sum(extras), *extras, sum(extras) // 2]
    check_pixel_count(max(counts + [n for n in tiles if n > _LARGE_TILE]), max_pixels)


def _pictures(
    planes: list[Plane], places: dict[Plane, Place], orientation: int | None
) -> tuple[list[Picture], list[Plane]]:
    # A run of pictures, and the masks and reduced copies that follow it.
    runs: list[tuple[list[Picture], list[Plane]]] = [([], [])]
    has_full_size = not all(plane.stored.is_reduced or plane.stored.is_mask for plane in planes)
    for plane in planes:
        series, level, position = places.get(plane, (None, 0, 0))
        is_extra = has_full_size and (plane.stored.is_reduced or plane.stored.is_mask)
        if level and series and not is_extra:  # tifffile takes any smaller page for a level
            is_extra = series.kind not in ("generic", "shaped") or any(
                _distance(picture, plane) < _ALIKE for picture in runs[-1][0]
            )
        if is_extra:
            runs[-1][1].append(plane)
            continue
        if runs[-1][0] and runs[-1][1]:
            runs.append(([], []))
        plane.orientation = orientation or _orientation(plane, series if level == 0 else None)
        runs[-1][0].append(Picture(plane, series if level == 0 else None, position))

    strays = []
    for pictures, extras in runs:
        kinds = defaultdict(list)
        for plane in extras:
            kinds[plane.stored.is_mask, plane.stored.shaped].append(plane)
        for (is_mask, _), alike in kinds.items():
            owners = pictures
            if len(alike) != len(pictures) and (is_mask or len(pictures) == 1):
                owners = pictures[-1:]
            elif len(alike) != len(pictures):  # GDAL adds the first page's overviews after the last
                owners = [
                    min(pictures[::-1], key=functools.partial(_distance, copy=x)) for x in alike
                ]
            for plane, owner in zip(alike, itertools.cycle(owners), strict=False):
                strays += [plane] * (not _adopts(owner, plane))
    return [picture for pictures, _ in runs for picture in pictures], strays


def _distance(picture: Picture, copy: Plane) -> float:
    """At some of the copy's pixels, as a share of the picture's own variation."""
    full, small = picture.plane.samples()[0], copy.samples()[0]
    places = [np.arange(0, n, n // _COMPARED + 1) for n in small.shape[:2]]
    nearest = [
        (2 * x + 1) * a // (2 * b) for x, a, b in zip(places, full.shape, small.shape, strict=False)
    ]
    ours, theirs = (
        np.nan_to_num(x[np.ix_(*at)].astype(float)).clip(-1e100, 1e100).mean(-1)
        for x, at in ((full, nearest), (small, places))
    )
    return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(ours - ours.mean()) + 1e-30))


def _orientation(plane: Plane, series: TiffPageSeries | None) -> int | None:
    """Maps ignore it, and their coordinates would not survive a turn. A stack may give it once."""
    first = series.keyframe if series and series.kind in DESCRIBED else plane.stored
    if plane.is_map or Plane(plane.directory, first).is_map:
        return None
    return plane.stored.tags.valueof(ORIENTATION_TAG, first.tags.valueof(ORIENTATION_TAG))


def _adopts(picture: Picture, plane: Plane) -> bool:
    own = picture.plane
    plane.orientation = own.orientation
    if not own.is_map:
        plane.orientation = plane.stored.tags.valueof(ORIENTATION_TAG, own.orientation)
    if plane.frames != own.frames or any(a > b for a, b in zip(plane.size, own.size, strict=True)):
        return False
    if plane.stored.is_mask and plane.size == own.size and picture.mask is None:
        picture.mask = plane
    else:
        picture.reduced.append(plane)
    return True
