"""Reads TIFF by its series and their axes, so that time, depth and channels stay apart."""

import contextlib
import logging
import re
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage, TiffPageSeries

from .metadata import EXIF_PREFIX, ORIENTATION_TAG
from .page import FileProblem, Page, check_pixel_count
from .pillow_formats import open_image

LOSSLESS = {
    *(COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD, COMPRESSION.LZMA),
    *(COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE),
}
COLOURS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_FAX = (2, 3, 4)  # compressions, whose names differ between versions of tifffile
XMP_TAG, IPTC_TAG, GDAL_TAG, NODATA_TAG = 700, 33723, 42112, 42113
_GEOREFERENCING = {33550, 33922, 34264, 34735, 34736, 34737, 50844}
_LIKE_EXIF = (271, 272, 306, 315, 33432)  # make, model, date, artist and copyright
# Tags that describe the pixels' layout, or that have a field in Page.
_UNDERSTOOD = {*range(254, 269), 270, 273, 274, *range(277, 285), 292, 293, 296, 297, 305, 317, 320}
_UNDERSTOOD |= {*range(322, 326), 330, 338, 339, 347, 530, 531, 532, 34675, XMP_TAG, IPTC_TAG}
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_DEPTH_AXES = "ZQIT"  # a volume runs along the first of these that a series has
_WIDEST_RATIO = 1000  # of spacings; more is a slip in the file's units


class Layout(NamedTuple):
    """Each entry is a series with its levels, the full size first."""

    images: list[list[TiffPageSeries]]
    masks: list[list[TiffPageSeries]]


@contextlib.contextmanager
def opened(path: Path, mode: Literal["r", "r+"] = "r") -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and would give us the stack's first part."""

    class Raise(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            message = record.getMessage()
            if "GDAL_NODATA" not in message and (
                record.levelno >= logging.ERROR or "invalid" in message
            ):
                problems.append(message)

    problems: list[str] = []
    logger, handler = logging.getLogger("tifffile"), Raise()
    reader = threading.get_ident()  # other threads have other files
    handler.addFilter(lambda _: threading.get_ident() == reader)
    logger.addHandler(handler)
    try:
        with tifffile.TiffFile(path, mode=mode) as tiff:
            yield tiff
    finally:
        logger.removeHandler(handler)
    if problems:
        raise FileProblem(f"it is truncated or corrupt ({problems[0]})")


def has_one_directory(series: TiffPageSeries) -> bool:
    """Whether further frames follow the first one's samples, with no directory of their own."""
    return series.is_truncated and series.size > series.keyframe.size


def promise_in(tiff: tifffile.TiffFile) -> range:
    """Where a cloud-optimised file says that its tiles are in order, and framed by 8 bytes."""
    tiff.filehandle.seek(0)
    found = re.search(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n", tiff.filehandle.read(64))
    return range(found.start(), found.end() + int(found[1])) if found else range(0)


def layout_of(tiff: tifffile.TiffFile) -> Layout:
    found = Layout([], [])
    all_reduced = all(series.keyframe.is_reduced for series in tiff.series)
    # Full sizes first, as a thumbnail may come before its picture.
    for series in sorted(tiff.series, key=lambda series: series.keyframe.is_reduced):
        kind = found.masks if series.keyframe.is_mask else found.images
        if series.keyframe.is_reduced and kind and not all_reduced:
            kind[0] += series.levels
        else:
            kind.append(list(series.levels))
    return found


def _decoded(series: TiffPageSeries) -> np.ndarray:
    stored = series.keyframe
    if stored.compression in tifffile.TIFF.DECOMPRESSORS or stored.compression not in _FAX:
        return series.asarray()
    # Older versions of imagecodecs have no fax codecs. Pillow makes zero black.
    pages = []
    with open_image(Path(stored.parent.filehandle.path), sys.maxsize) as image:
        for page in series.pages:
            assert page is not None and isinstance(page.index, int)
            image.seek(page.index)
            if image.tag_v2.get(ORIENTATION_TAG, 1) != 1:  # type: ignore[attr-defined]
                raise FileProblem("a turned fax needs a newer imagecodecs; upgrade it")
            pages.append(
                (np.asarray(image.convert("L")) > 0)
                != (stored.photometric == PHOTOMETRIC.MINISWHITE)
            )
    return np.stack(pages)


def frames_of(series: TiffPageSeries) -> np.ndarray:
    """(frames, height, width, samples)."""
    planes, depth, height, width, samples = series.keyframe.shaped
    data = _decoded(series).reshape(-1, planes, depth, height, width, samples)
    return np.moveaxis(data, 1, -1).reshape(-1, height, width, planes * samples)


def orientation_of(stored: TiffPage) -> int | None:
    """Maps ignore it, and their coordinates would not survive a turn."""
    return None if _is_map(stored) else stored.tags.valueof(ORIENTATION_TAG)


def photometric_of(stored: TiffPage) -> int:
    if stored.photometric == PHOTOMETRIC.YCBCR and stored.compression == COMPRESSION.JPEG:
        return PHOTOMETRIC.RGB  # as the decoder returns it
    return PHOTOMETRIC.MINISBLACK if stored.photometric == PHOTOMETRIC.MASK else stored.photometric


def in_polarity(page: Page, photometric: int) -> np.ndarray:
    """Its own inverse. Floats have no white to subtract from, and are left as stored."""
    if photometric != PHOTOMETRIC.MINISWHITE or page.colour.dtype.kind != "u":
        return page.colour
    return page.colour.dtype.type(page.white) - page.colour


def raw_value(stored: TiffPage, code: int) -> bytes | None:
    tag = stored.tags.get(code)
    if tag is None:
        return None
    stored.parent.filehandle.seek(tag.valueoffset)
    return stored.parent.filehandle.read(tag.valuebytecount)


def read(path: Path, max_pixels: int) -> list[Page]:
    with opened(path) as tiff:
        layout = layout_of(tiff)
        full = [levels[0] for levels in layout.images]
        check_pixel_count(sum(s.size // s.keyframe.samplesperpixel for s in full), max_pixels)
        for series in full:
            _check_whole(tiff, series)
        masks = [frames_of(levels[0])[..., 0] == 0 for levels in layout.masks]
        pages: list[Page] = []
        for number, series in enumerate(full):
            frames, stored = frames_of(series), series.keyframe
            fields = _fields_of(tiff, series)
            if tiff.pages.first.is_reduced and not stored.is_reduced:
                fields["source"] = "tiff behind a thumbnail"  # which most readers would show
            if number == 0:
                fields["own"] += ["the overviews or thumbnail"] * (len(layout.images[0]) > 1)
                fields["own"] += ["the internal mask"] * bool(masks)
            hidden = masks[number] if number < len(masks) else None
            for k, (samples, group) in enumerate(
                zip(frames, _volumes(series, number), strict=True)
            ):
                page = _page(stored, samples, fields | {"volume": group})
                page.details = {"path": path, "place": (number, k)}
                if hidden is not None and hidden.shape[1:] == samples.shape[:2]:
                    page.masked = hidden[k % len(hidden)]
                pages.append(page.upright(orientation_of(stored)))
        if all(series.kind == "generic" for series in full):  # which gathers pages that are alike
            turns = [page.index for series in full for page in series.pages if page is not None]
            if len(turns) == len(pages) and all(isinstance(turn, int) for turn in turns):
                pages = [pages[k] for k in np.argsort(turns, kind="stable")]
        if {series.keyframe.compression for series in full} - LOSSLESS:
            pages[0].stale = ["its compression, which gave way to a lossless one"]
        pages[0].stale += ["the cloud-optimised order of its tiles"] * bool(promise_in(tiff))
        return pages


def _check_whole(tiff: tifffile.TiffFile, series: TiffPageSeries) -> None:
    stored = series.keyframe
    if photometric_of(stored) not in COLOURS or series.dtype.kind == "c":
        raise FileProblem("its colour space is not supported; save it as grey or RGB pages")
    if stored.bitspersample == 1 and stored.shaped[-1] > 1:
        raise FileProblem("it interleaves samples of one bit; save it with 8 bits")
    if (tiff.imagej_metadata or {}).get("images", 1) > sum(
        s.size // s.keyframe.size for s in tiff.series
    ):
        raise FileProblem("it holds fewer pages than its description says")
    if has_one_directory(series) and stored.dataoffsets[0] + series.nbytes > tiff.filehandle.size:
        raise FileProblem("it is truncated")
    for page in series.pages:
        if page is None or page.parent is not tiff:
            raise FileProblem("some of its pages are missing or in other files; join them first")
        for start, length in zip(page.dataoffsets, page.databytecounts, strict=True):
            if start + length > tiff.filehandle.size:
                raise FileProblem("it is truncated")
            if stored.compression == COMPRESSION.LERC and length:
                tiff.filehandle.seek(start)
                valid = imagecodecs.lerc_decode(tiff.filehandle.read(length), masks=True)[1]
                if valid is not None and not valid.all():
                    raise FileProblem(
                        "LERC hides its missing values from the reader; convert it first, with "
                        "gdal_translate -co COMPRESS=DEFLATE"
                    )


def _volumes(series: TiffPageSeries, number: int) -> Iterator[tuple[int, ...]]:
    """For each frame, which volume it is a slice of."""
    stored = series.keyframe
    count = series.size // (stored.imagelength * stored.imagewidth * stored.samplesperpixel)
    outer = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"]
    axes, sizes = "".join(a for a, _ in outer), [n for _, n in outer]
    if np.prod(sizes) != count or count == 1:  # plain pages, or a shape that is not the pages'
        return iter([()] * count)
    depth = next((axes.rindex(a) for a in _DEPTH_AXES if a in axes), len(axes))
    return ((number, *index[:depth], *index[depth + 1 :]) for index in np.ndindex(*sizes))


def _is_map(stored: TiffPage) -> bool:
    return any(code in stored.tags for code in _GEOREFERENCING)


def _fields_of(tiff: tifffile.TiffFile, series: TiffPageSeries) -> dict[str, Any]:
    stored = series.keyframe
    described = series.kind in ("shaped", "imagej", "ome")
    fields: dict[str, Any] = {
        "source": "tiff",
        "icc": stored.iccprofile,
        "xmp": raw_value(stored, XMP_TAG),
        "iptc": raw_value(stored, IPTC_TAG),
        "comment": None if described else stored.description.encode() or None,
        "spacing": _spacing(tiff, stored),
    }
    others = [tag for tag in stored.tags if tag.code not in _UNDERSTOOD]
    exif = Image.Exif()
    exif.update({tag.code: tag.value for tag in others if tag.code in _LIKE_EXIF})
    fields["exif"] = exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None
    fields["own"] = [
        "the georeferencing" if tag.code in _GEOREFERENCING else f"the tag {tag.name}"
        for tag in others
        if tag.code not in _LIKE_EXIF
    ] + ["the description of its axes"] * (
        series.kind in ("imagej", "ome") or len(series.shape) > 3
    )
    unit = _PER_INCH.get(RESUNIT(stored.resolutionunit))
    if unit and "XResolution" in stored.tags and min(stored.resolution) > 0:
        fields["dpi"] = tuple(x * unit for x in stored.resolution)
    with contextlib.suppress(ValueError, AttributeError):
        fields["nodata"] = float(stored.tags.valueof(NODATA_TAG).strip("\0 ").replace(",", "."))
    fields["classes"] = stored.photometric == PHOTOMETRIC.PALETTE and (
        "nodata" in fields or _is_map(stored)
    )
    return fields


def _spacing(tiff: tifffile.TiffFile, stored: TiffPage) -> tuple[float, ...] | None:
    imagej, ome, sizes = tiff.imagej_metadata or {}, tiff.ome_metadata, []
    if "spacing" in imagej and min(stored.resolution) > 0:
        sizes = [abs(imagej["spacing"]), *(1 / x for x in stored.resolution[::-1])]
    elif ome:
        found = [re.search(rf'PhysicalSize{a}="([\d.eE+-]+)"', ome) for a in "ZYX"]
        units = set(re.findall(r'PhysicalSize[XYZ]Unit="(.*?)"', ome))
        sizes = [float(size[1]) for size in found if size and len(units) < 2]
    return (
        tuple(sizes) if len(sizes) == 3 and 0 < max(sizes) <= _WIDEST_RATIO * min(sizes) else None
    )


def _page(stored: TiffPage, samples: np.ndarray, fields: dict[str, Any]) -> Page:
    photometric = photometric_of(stored)
    if photometric == PHOTOMETRIC.PALETTE:
        if stored.colormap is None or samples.shape[2] > 1:
            raise FileProblem("its palette is missing or has extra samples; save it as RGB")
        indices = samples[..., 0].astype(np.uint8 if stored.bitspersample <= 8 else np.uint16)
        return Page.from_palette(indices, stored.colormap.T, **fields)
    if samples.dtype.kind == "u" and stored.bitspersample < 8 * samples.itemsize:
        fields = fields | {"bits": stored.bitspersample}
    if (
        any(kind in _ALPHA for kind in stored.extrasamples[:-1])
        and stored.extrasamples[-1] not in _ALPHA
    ):
        raise FileProblem("its alpha is not its last sample; reorder its bands")
    has_alpha = bool(stored.extrasamples) and stored.extrasamples[-1] in _ALPHA
    cmyk = photometric == PHOTOMETRIC.SEPARATED
    page = Page.from_samples(samples, has_alpha=has_alpha, cmyk=cmyk, **fields)
    page.colour = in_polarity(page, photometric)
    if (
        photometric == PHOTOMETRIC.MINISWHITE
        and samples.dtype.kind == "u"
        and page.nodata is not None
    ):
        page.nodata = page.white - page.nodata
    if has_alpha and stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page.colour = page.times_opacity(-1)
    return page
