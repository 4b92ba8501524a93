"""TIFF, with any number of pages."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from .page import ORIENTATION_TAG, FileProblem, Page, check_pixel_count

_KEPT_COMPRESSION = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_GEOTIFF_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)
_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_COLOURS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def read(path: Path, max_pixels: int) -> list[Page]:
    with _errors_raised(), tifffile.TiffFile(path) as tiff:
        stored = [page.aspage() for page in tiff.pages]
        stored = [page for page in stored if not page.is_reduced] or stored  # no stale thumbnails
        check_pixel_count(
            sum(p.imagedepth * p.imagelength * p.imagewidth for p in stored), max_pixels
        )
        if (tiff.imagej_metadata or {}).get("images", 1) > len(stored):
            raise FileProblem("it holds fewer pages than its description says")
        for page in stored:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends, default=0) > tiff.filehandle.size:
                raise FileProblem("it is truncated")
        return [_read_page(page) for page in stored]


@contextlib.contextmanager
def _errors_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would give us the stack's first part."""

    class Raise(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.levelno >= logging.ERROR or "invalid" in record.getMessage():
                raise FileProblem(f"it is truncated or corrupt ({record.getMessage()})")

    logger, handler = logging.getLogger("tifffile"), Raise()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _read_page(stored: tifffile.TiffPage) -> Page:
    photometric = stored.photometric
    if photometric == PHOTOMETRIC.YCBCR and stored.compression == COMPRESSION.JPEG:
        photometric = PHOTOMETRIC.RGB  # as the decoder returns it
    if photometric not in _COLOURS or stored.imagedepth > 1:
        raise FileProblem(
            "its colour space or tiling is not supported; save it as grey or RGB pages"
        )
    samples = stored.asarray(squeeze=False)[:, 0]  # (planes, height, width, samples)
    samples = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:3], -1)
    orientation = stored.tags.valueof(ORIENTATION_TAG)
    details: dict[str, Any] = {
        "photometric": photometric,
        "extrasamples": stored.extrasamples or None,
        "compression": stored.compression if stored.compression in _KEPT_COMPRESSION else "zlib",
    }
    fields: dict[str, Any] = {"source": "tiff", "details": details, "icc": stored.iccprofile}
    if orientation in (None, 1):
        details["description"] = stored.description.encode() or None
        tags = filter(None, map(stored.tags.get, _GEOTIFF_TAGS))
        details["extratags"] = [(tag.code, tag.dtype, tag.count, tag.value, False) for tag in tags]
    if "XResolution" in stored.tags and min(stored.resolution) > 0:
        if stored.resolutionunit in _PER_INCH:
            fields["dpi"] = tuple(
                x * _PER_INCH[RESUNIT(stored.resolutionunit)] for x in stored.resolution
            )
        else:
            details |= {"resolution": stored.resolution, "resolutionunit": stored.resolutionunit}

    if photometric == PHOTOMETRIC.PALETTE:
        if stored.colormap is None or samples.shape[2] > 1:
            raise FileProblem("its palette is missing or has extra samples; save it as RGB")
        indices = samples[..., 0].astype(np.uint8 if stored.bitspersample <= 8 else np.uint16)
        return Page.from_palette(indices, stored.colormap.T, **fields).upright(orientation)
    if samples.dtype.kind == "u" and stored.bitspersample < 8 * samples.itemsize:
        fields["bits"] = stored.bitspersample
    has_alpha = bool(stored.extrasamples) and stored.extrasamples[-1] in _ALPHA
    cmyk = photometric == PHOTOMETRIC.SEPARATED
    page = Page.from_samples(samples, has_alpha=has_alpha, cmyk=cmyk, **fields)
    page.colour = _in_polarity(page, photometric)
    return page.upright(orientation)


def _in_polarity(page: Page, photometric: int) -> np.ndarray:
    """Its own inverse. Floats have no white to subtract from, and are left as stored."""
    if photometric != PHOTOMETRIC.MINISWHITE or page.colour.dtype.kind != "u":
        return page.colour
    return page.colour.dtype.type(page.white) - page.colour


def write(pages: list[Page], path: Path) -> None:
    big = sum(page.colour.nbytes for page in pages) > 2**31
    # ImageJ reads a stack that it has described as one block of pixels.
    block = (pages[0].details.get("description") or b"").startswith(b"ImageJ")
    with tifffile.TiffWriter(path, bigtiff=big) as tiff:
        for page in pages:
            samples, options = _stored(page)
            contiguous = block and options["compression"] == COMPRESSION.NONE
            tiff.write(samples, metadata=None, software=False, contiguous=contiguous, **options)


def _stored(page: Page) -> tuple[np.ndarray, dict[str, Any]]:
    options = dict(page.details) if page.source == "tiff" else _options_for(page)
    if page.dpi:
        options |= {"resolution": page.dpi, "resolutionunit": RESUNIT.INCH}
    options["iccprofile"] = page.icc
    if options["photometric"] == PHOTOMETRIC.PALETTE:
        assert page.palette is not None
        indices = page.current_indices()
        colormap = np.zeros((3, 256**indices.itemsize), np.uint16)
        colormap[:, : len(page.palette)] = page.palette.T
        return indices, options | {"colormap": colormap}
    if page.source != "tiff" and not (page.bits == 1 and page.samples().shape[2] == 1):
        page = page.widened()
    samples = _in_polarity(page, options["photometric"])
    samples = samples if page.alpha is None else np.dstack([samples, page.alpha])
    if page.bits == 1:
        samples = samples != 0
    elif page.bits:
        options |= {"bitspersample": page.bits, "compression": COMPRESSION.NONE}
    if samples.shape[2] == 1:
        return samples[..., 0], options
    return samples, options | {"planarconfig": "contig"}


def _options_for(page: Page) -> dict[str, Any]:
    channels = page.colour.shape[2]
    photometric = PHOTOMETRIC.RGB if channels >= 3 else PHOTOMETRIC.MINISBLACK
    photometric = PHOTOMETRIC.SEPARATED if page.cmyk else photometric
    extra = [EXTRASAMPLE.UNSPECIFIED] * (channels - _COLOURS[photometric])
    extra += [EXTRASAMPLE.UNASSALPHA] * (page.alpha is not None)
    return {"photometric": photometric, "extrasamples": extra or None, "compression": "zlib"}
