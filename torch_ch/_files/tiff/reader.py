"""Reads a TIFF's pictures as pages, so that time, depth and channels stay apart."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ..boxes import Box, whole
from ..metadata import EXIF_PREFIX
from ..page import FileProblem, Metadata, Origin, Page, overruled
from . import descriptions
from .pictures import DESCRIBED, Document, Picture, opened
from .planes import GEOREFERENCING, Plane, is_map, nodata_of

_LAB = (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
COLOURS = {
    **dict.fromkeys((PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, *_LAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}
DESCRIPTION, XMP_TAG, IPTC_TAG = 270, 700, 33723
LAYOUT_TAGS = {*range(254, 269), 273, 274, *range(277, 285), 292, 293, 296, 297, 317, 320}
LAYOUT_TAGS |= {*range(322, 326), 330, 338, 339, 347, *range(529, 533), 32997, 32998}
_IN_A_PAGE = {DESCRIPTION, 305, 34675, XMP_TAG, IPTC_TAG}
_LIKE_EXIF = (271, 272, 306, 315, 33432)  # make, model, date, artist and copyright
_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_ALPHA = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class Frame(NamedTuple):
    """One page of a picture, to be read by windows."""

    picture: Picture
    number: int  # among the picture's frames
    header: Page  # without pixels

    def read(self, box: Box) -> Page:
        plane, mask, header = self.picture.plane, self.picture.mask, self.header
        page = _page(plane, plane.read(self.number, box))
        page.masked = (mask.read(self.number, box) == 0).any(-1) if mask else None
        page.metadata, page.origin = header.metadata, header.origin
        return page


def read(path: Path, max_pixels: int) -> list[Page]:
    with opened(path, (max_pixels, max_pixels)) as document:
        return [x.read(whole(x.picture.plane.size)) for x in frames_of(document)]


def frames_of(
    document: Document, *, volume: bool = False, nodata: dict[int, float] | None = None
) -> list[Frame]:
    """`nodata` overrules the first picture's own."""
    tiff = document.tiff
    frames: list[Frame] = []
    numbers = {id(series): number for number, series in enumerate(tiff.series)}
    groups = [descriptions.volumes(series, k) for k, series in enumerate(tiff.series)]
    _check_stacks_turn_alike(document.pictures)
    for picture in document.pictures:
        plane, series, number = picture.plane, picture.series, numbers.get(id(picture.series))
        _check_supported(plane)
        # The pages of a stack share what only its first one says.
        shared = nodata_of(series.keyframe) if series and series.kind in DESCRIBED else ()
        plane.nodata = overruled(
            plane.nodata or shared, None if frames else nodata, plane.stored.samplesperpixel
        )
        header = _page(plane, plane.read(0, whole((0, 0))))
        header.masked = np.zeros((0, 0), bool) if picture.mask else None
        header.metadata, header.origin = (
            _metadata(picture),
            Origin("tiff", own=_own(document, picture)),
        )
        if volume and series and number is not None:
            spacing = descriptions.spacing(tiff, series.keyframe, number)
            header.origin = header.origin._replace(spacing=spacing)
        header = header.upright(plane.orientation)
        for k in range(plane.frames):
            group = () if number is None else groups[number][picture.position * plane.frames + k]
            origin = header.origin._replace(volume=group)
            frames.append(Frame(picture, k, dataclasses.replace(header, origin=origin)))
    return frames


def _check_supported(plane: Plane) -> None:
    stored = plane.stored
    is_plain = stored.dtype and stored.dtype.kind != "c" and isinstance(stored.bitspersample, int)
    if plane.photometric not in COLOURS or not is_plain:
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


def _metadata(picture: Picture) -> Metadata:
    stored, exif = picture.plane.stored, Image.Exif()
    values = {entry.code: entry.value for entry in picture.plane.directory.entries}
    # As bytes, since files hold text in any encoding.
    exif.update({code: values[code].rstrip(b"\0") for code in _LIKE_EXIF if code in values})
    unit = _PER_INCH.get(stored.resolutionunit)
    has_dpi = unit and "XResolution" in stored.tags and min(stored.resolution) > 0
    is_described = picture.series and picture.series.kind in DESCRIBED
    return Metadata(
        dpi=(stored.resolution[0] * unit, stored.resolution[1] * unit)
        if unit and has_dpi
        else None,
        icc=stored.iccprofile,
        exif=exif.tobytes().removeprefix(EXIF_PREFIX) if exif else None,
        xmp=values.get(XMP_TAG),
        iptc=values.get(IPTC_TAG),
        comment=None if is_described else values.get(DESCRIPTION, b"").rstrip(b"\0") or None,
    )


def _own(document: Document, picture: Picture) -> list[str]:
    series, crossing = picture.series, {*LAYOUT_TAGS, *_IN_A_PAGE, *_LIKE_EXIF}
    own = [
        "the georeferencing" if tag.code in GEOREFERENCING else f"the tag {tag.name}"
        for tag in picture.plane.stored.tags
        if tag.code not in crossing
    ]
    if series and (series.kind in ("imagej", "ome") or len(series.shape) > 3):
        own.append("the description of its axes")
    own += ["the overviews or thumbnail"] * bool(picture.reduced or document.unrelated)
    own += ["the slide's label"] * bool(document.labels)
    return own + ["the internal mask"] * bool(picture.mask)


def _page(plane: Plane, samples: np.ndarray) -> Page:
    fields: dict[str, Any] = {"nodata": plane.nodata}
    stored, photometric = plane.stored, plane.photometric
    has_alpha = bool(stored.extrasamples) and stored.extrasamples[-1] in _ALPHA
    if photometric == PHOTOMETRIC.PALETTE:
        if stored.colormap is None or samples.shape[2] > 1 + has_alpha:
            raise FileProblem("its palette is missing, or it has further bands; save it as RGB")
        indices = samples[..., 0].astype(np.uint8 if stored.bitspersample <= 8 else np.uint16)
        page = Page.from_palette(indices, stored.colormap.T, **fields)
        page.classes = bool(plane.nodata) or is_map(stored)
        if has_alpha:
            page.alpha = samples[..., 1].astype(np.uint16) * np.uint16(_alpha_gain(plane))
        return page
    if samples.dtype.kind == "u" and stored.bitspersample < 8 * samples.itemsize:
        fields["bits"] = stored.bitspersample
    lab = photometric in _LAB and samples.shape[2] >= 3
    if lab and samples.dtype.kind == "i":
        samples = samples.view(f"u{samples.itemsize}")
    cmyk = photometric == PHOTOMETRIC.SEPARATED
    page = Page.from_samples(samples, has_alpha=has_alpha, cmyk=cmyk, lab=lab, **fields)
    page.colour = _in_order(page, photometric)
    if _is_inverted(page, photometric):
        page.nodata = tuple(page.white - value for value in page.nodata)
    if has_alpha and stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page.colour = page.times_opacity(-1)
    return page


def as_stored(page: Page, plane: Plane) -> np.ndarray:
    """The inverse of `_page`."""
    if page.palette is not None:
        alpha = [] if page.alpha is None else [page.alpha // _alpha_gain(plane)]
        return np.dstack([page.current_indices(), *alpha])
    if page.alpha is not None and plane.stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page = dataclasses.replace(page, colour=page.times_opacity(1))
    return dataclasses.replace(page, colour=_in_order(page, plane.photometric)).samples()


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
