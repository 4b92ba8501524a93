"""Reads a TIFF's pictures as pages, so that time, depth and channels stay apart."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ..metadata import EXIF_PREFIX
from ..page import FileProblem, Page
from . import descriptions
from .pictures import DESCRIBED, Picture, opened
from .planes import GEOREFERENCING, Plane

_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
COLOURS = {
    **dict.fromkeys((PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, *_LAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}
XMP_TAG, IPTC_TAG = 700, 33723
LAYOUT_TAGS = {*range(254, 269), 273, 274, *range(277, 285), 292, 293, 296, 297, 317, 320}
LAYOUT_TAGS |= {*range(322, 326), 330, 338, 339, 347, *range(529, 533), 32997, 32998}
_IN_A_PAGE = {270, 305, 34675, XMP_TAG, IPTC_TAG}
_LIKE_EXIF = (271, 272, 306, 315, 33432)  # make, model, date, artist and copyright
_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def read(
    path: Path, max_pixels: int, *, volume: bool = False, orientation: int | None = None
) -> list[Page]:
    """`orientation` overrules the file's own."""
    with opened(path, max_pixels, orientation) as document:
        tiff, pages = document.tiff, []
        numbers = {id(series): number for number, series in enumerate(tiff.series)}
        groups = [descriptions.volumes(series, k) for k, series in enumerate(tiff.series)]
        for picture in document.pictures:
            _check_supported(picture.plane)
        _check_stacks_turn_alike(document.pictures)
        for picture in document.pictures:
            plane, mask, number = picture.plane, picture.mask, numbers.get(id(picture.series))
            fields = _fields_of(picture)
            if volume and picture.series and number is not None:
                fields["spacing"] = descriptions.spacing(tiff, picture.series.keyframe, number)
            hidden = (mask.upright(mask.samples()) == 0).any(-1) if mask else None
            for k, samples in enumerate(plane.samples()):
                page = _page(plane, samples, fields).upright(plane.orientation)
                if number is not None:
                    page.volume = groups[number][picture.position * plane.frames + k]
                page.masked = None if hidden is None else hidden[k]
                page.details = {"path": path, "orientation": orientation, "samples": samples}
                pages.append(page)
        return pages


def _check_supported(plane: Plane) -> None:
    stored = plane.stored
    if plane.photometric not in COLOURS or stored.dtype is None or stored.dtype.kind == "c":
        raise FileProblem("its colour space is not supported; save it as grey or RGB pages")
    if stored.bitspersample == 1 and stored.shaped[-1] > 1:
        raise FileProblem("it interleaves samples of one bit; save it with 8 bits")
    extras = stored.extrasamples
    if any(kind in _ALPHA for kind in extras[:-1]) and extras[-1] not in _ALPHA:
        raise FileProblem("its alpha is not its last sample; reorder its bands")


def _check_stacks_turn_alike(pictures: list[Picture]) -> None:
    sizes: dict[int, tuple[int, int]] = {}
    for picture in pictures:
        series, size = picture.series, picture.plane.size
        if series and series.kind in DESCRIBED and sizes.setdefault(id(series), size) != size:
            raise FileProblem(
                "the pages of its stack differ in orientation, and would differ in size once "
                "they are upright; give them all the same Orientation tag"
            )


def _fields_of(picture: Picture) -> dict[str, Any]:
    plane, series, stored = picture.plane, picture.series, picture.plane.stored
    kind = series.kind if series else None
    xmp, iptc = plane.directory.get(XMP_TAG), plane.directory.get(IPTC_TAG)
    others = [tag for tag in stored.tags if tag.code not in LAYOUT_TAGS | _IN_A_PAGE]
    exif = Image.Exif()
    exif.update({tag.code: tag.value for tag in others if tag.code in _LIKE_EXIF})
    own = [
        "the georeferencing" if tag.code in GEOREFERENCING else f"the tag {tag.name}"
        for tag in others
        if tag.code not in _LIKE_EXIF
    ]
    if kind in ("imagej", "ome") or (series and len(series.shape) > 3):
        own.append("the description of its axes")
    own += ["the overviews or thumbnail"] * bool(picture.reduced)
    own += ["the internal mask"] * bool(picture.mask)
    unit = _PER_INCH.get(stored.resolutionunit)
    has_dpi = unit and "XResolution" in stored.tags and min(stored.resolution) > 0
    # The pages of a stack share what only its first one says.
    first = Plane(plane.directory, series.keyframe) if series and kind in DESCRIBED else plane
    nodata = first.nodata if plane.nodata is None else plane.nodata
    is_palette = stored.photometric == PHOTOMETRIC.PALETTE
    return {
        "source": "tiff",
        "icc": stored.iccprofile,
        "exif": exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None,
        "xmp": xmp and xmp.value,
        "iptc": iptc and iptc.value,
        "comment": None if kind in DESCRIBED else stored.description.encode() or None,
        "dpi": tuple(x * unit for x in stored.resolution) if unit and has_dpi else None,
        "own": own,
        "nodata": nodata,
        "classes": is_palette and (nodata is not None or plane.is_map),
    }


def _page(plane: Plane, samples: np.ndarray, fields: dict[str, Any]) -> Page:
    stored, photometric = plane.stored, plane.photometric
    has_alpha = bool(stored.extrasamples) and stored.extrasamples[-1] in _ALPHA
    if photometric == PHOTOMETRIC.PALETTE:
        if stored.colormap is None or samples.shape[2] > 1 + has_alpha:
            raise FileProblem("its palette is missing, or it has further bands; save it as RGB")
        indices = samples[..., 0].astype(np.uint8 if stored.bitspersample <= 8 else np.uint16)
        page = Page.from_palette(indices, stored.colormap.T, **fields)
        if has_alpha:
            page.alpha = samples[..., 1].astype(np.uint16) * np.uint16(_alpha_gain(plane))
        return page
    if samples.dtype.kind == "u" and stored.bitspersample < 8 * samples.itemsize:
        fields = fields | {"bits": stored.bitspersample}
    lab = photometric in _LAB and samples.shape[2] >= 3
    if lab and samples.dtype.kind == "i":
        samples = samples.view(f"u{samples.itemsize}")
    cmyk = photometric == PHOTOMETRIC.SEPARATED
    page = Page.from_samples(samples, has_alpha=has_alpha, cmyk=cmyk, lab=lab, **fields)
    page.colour = _in_order(page, photometric)
    if _is_inverted(page, photometric) and page.nodata is not None:
        page.nodata = page.white - page.nodata
    if has_alpha and stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page.colour = page.times_opacity(-1)
    return page


def as_stored(page: Page, plane: Plane, old: np.ndarray) -> np.ndarray:
    """The inverse of `_page`. Only what was filled comes from the page, and the rest from `old`."""
    if (filled := page.filled) is None:
        return old
    if page.palette is not None:
        alpha = [] if page.alpha is None else [page.alpha // _alpha_gain(plane)]
        return np.dstack([page.current_indices(), *alpha]).astype(old.dtype)
    if page.alpha is not None and plane.stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page = dataclasses.replace(page, colour=page.times_opacity(1))
    page = dataclasses.replace(page, colour=_in_order(page, plane.photometric))
    samples = page.samples().astype(old.dtype, copy=False)
    return samples if page.alpha is None else np.where(filled[..., None], samples, old)


def _alpha_gain(plane: Plane) -> int:
    """A palette's colours have 16 bits, and a page's alpha has those of its colours."""
    return 65535 // (2**plane.stored.bitspersample - 1)


def _is_inverted(page: Page, photometric: int) -> bool:
    """Floats have no white to subtract from, and are left as stored."""
    return photometric == PHOTOMETRIC.MINISWHITE and page.colour.dtype.kind == "u"


def _in_order(page: Page, photometric: int) -> np.ndarray:
    """With zero for black, and Lab's signed a and b counted from their lowest. Its own inverse."""
    colour = page.colour
    if page.lab and photometric == PHOTOMETRIC.CIELAB and colour.dtype.kind == "u":
        signs = np.isin(np.arange(colour.shape[2]), (1, 2)) * (int(page.white) + 1) // 2
        return colour ^ signs.astype(colour.dtype)
    return colour.dtype.type(page.white) - colour if _is_inverted(page, photometric) else colour
