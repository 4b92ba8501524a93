"""Finds the damage that a person means. Masks here are bool, and mostly (height, width)."""

import warnings
from collections.abc import Iterable

import numpy as np
from PIL import ImageColor

from .page import FileProblem, Page

_NEAR_BLACK = 16  # JPEG's noise stays below this, and so do the values of a 0/1 or label mask
# The channels of a pixel that is damaged in only some. No brush has these values, so a red stroke
# still marks every channel; and unlike metadata, they outlast any editor.
_SINGLED_OUT, _SPARED = np.uint8(254), np.uint8(1)
_COPY_NOISE = 0.12  # of white: what a lossy copy may differ by, where it is not painted


def marked(mask: Page, image: Page, threshold: float | None) -> np.ndarray:
    """What a mask file marks on an image of its size: (height, width, 1), or with its channels."""
    if mask.colour.dtype == np.uint8 and 1 < mask.colour.shape[2] == image.colour.shape[2]:
        singled_out, spared = mask.colour == _SINGLED_OUT, mask.colour == _SPARED
        partly = (singled_out | spared).all(-1) & singled_out.any(-1) & spared.any(-1)
        if partly.any() and threshold is None and _edits(mask, image) is None:
            return np.where(partly[..., None], singled_out, _strong(mask.colour.max(-1))[..., None])
    return _marked_pixels(mask, image, threshold)[..., None]


def is_one_colour_on_black(parts: Iterable[Page]) -> bool:
    """Of a mask that comes in parts. Then `marked` gives what is not black, in any part alone."""
    first = None
    for page in parts:
        drawn = page.colour[(page.colour != 0).any(-1)]
        first = drawn[0] if first is None and len(drawn) else first
        is_opaque = page.alpha is None or page.alpha.min() == page.white
        if page.cmyk or page.lab or not is_opaque or (drawn != first).any():
            return False
    return True


def as_page(damaged: np.ndarray) -> Page:
    """A mask that `marked` reads back, from (height, width, channels)."""
    everywhere, anywhere = damaged.all(-1, keepdims=True), damaged.any(-1, keepdims=True)
    plain = np.where(anywhere, np.uint8(255), np.uint8(0))
    if (everywhere == anywhere).all():
        return Page(plain)
    return Page(np.where(everywhere == anywhere, plain, np.where(damaged, _SINGLED_OUT, _SPARED)))


def _marked_pixels(mask: Page, image: Page, threshold: float | None) -> np.ndarray:
    if threshold is not None:
        level = mask.indices if mask.classes else np.abs(mask.colour.astype(float)).max(-1)
        assert level is not None
        return (level >= threshold) & (level > 0)
    edits = _edits(mask, image)
    return drawn_on(mask) if edits is None else edits


def _shown(page: Page) -> np.ndarray:
    """Red, green and blue, or grey, as shares of white."""
    return page.shares()[..., :3]


def _edits(copy: Page, image: Page) -> np.ndarray | None:
    """Where a copy of the image was painted over or erased; None if it is no such copy."""
    if copy.bits == 1 or {copy.colour.shape[2], image.colour.shape[2]} - {1, 3, 4}:
        return None
    ours = _shown(copy)
    # A real mask can agree with a dark image almost everywhere, but not in its middle tones.
    toned = ((ours > 0.07) & (ours < 0.93)).any(-1)
    if toned.sum() < 16 or ours[toned].std(0).max() < 0.01:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.abs(ours - _shown(image)).max(-1)
    erased = np.zeros_like(toned)
    if copy.alpha is not None:
        erased = transparent(copy) & (True if image.alpha is None else ~transparent(image))
    # Decoders differ by a level or two on one JPEG.
    close = 0.03 if copy.origin.lossy else 0.012 if image.origin.lossy else 0.003
    same = distance <= close
    many_tones = len(np.unique(copy.colour[::3, ::3][~erased[::3, ::3]])) > 32
    if 0 < erased.mean() < 0.5 and many_tones and same[~erased].mean() < 0.9:
        return erased  # a picture, though it was also adjusted
    if (toned & ~erased).sum() < 16 or min(
        same[~erased].mean(), same[toned & ~erased].mean()
    ) < 0.5:
        return None
    edits = erased | (distance > (_COPY_NOISE if copy.origin.lossy else close))
    return edits if edits.any() else None


def drawn_on(page: Page) -> np.ndarray:
    """What was drawn in a mask file: the pixels at least half as strong as the strongest."""
    colour = np.abs(page.colour) if page.colour.dtype.kind != "u" else page.colour
    if colour.dtype.kind == "f" and not np.isfinite(colour).all():
        raise FileProblem("it has NaN or infinite values; save it as zeros and ones")
    if page.cmyk:
        return ~_strong(colour.max(-1))
    if page.lab:
        return _strong(colour[..., 0])
    brightness = colour.max(-1)
    if page.alpha is not None and page.alpha.min() < page.white / 2:
        painted = _strong(page.alpha)
        bright = _strong(brightness) & painted
        # A layer that is mostly covered, in dark and light, is a picture and not bare strokes.
        is_picture = painted.mean() > 0.5 and 0 < bright.sum() < painted.sum()
        return bright if is_picture else painted
    if brightness.max() <= _NEAR_BLACK and colour.dtype.kind != "f" and not page.bits:
        return np.zeros(brightness.shape, bool) if page.origin.lossy else brightness > 0
    bright = _strong(brightness)
    if colour.shape[2] == 3 and np.median(colour.min(-1)) > 0.9 * brightness.max():
        saturation = brightness - colour.min(-1)
        if saturation.max() > brightness.max() / 4:  # coloured strokes on white
            return _strong(saturation)
    faint = brightness > 0
    if not page.origin.lossy and faint.mean() < 0.5 and (faint & ~dilated(bright, 2)).any():
        warnings.warn(
            "the mask has faint values away from its strokes, which were taken as known; if every "
            "value but zero is damage, as with labels or flags, run again with "
            f"--mask-threshold {brightness[faint].min():g} --overwrite",
            stacklevel=2,
        )
    return bright


def _strong(level: np.ndarray) -> np.ndarray:
    return (level >= level.max() / 2) & (level > 0)


def parse_colour(text: str) -> tuple[np.ndarray, bool]:
    """The values, and whether they are shares of white and not in the file's own units."""
    try:
        return np.array([float(part) for part in text.split(",")]), False
    except ValueError:
        pass
    try:
        return np.array(ImageColor.getrgb(text)[:3]) / 255, True
    except ValueError:
        raise ValueError(f"{text!r} is not a value, R,G,B, #rrggbb or a colour's name") from None


def coloured(page: Page, text: str, tolerance: float) -> np.ndarray:
    """The pixels whose every channel is within `tolerance` of the colour."""
    values, relative = parse_colour(text)
    if (page.cmyk or page.lab) and relative:
        return (np.abs(_shown(page) - values) * page.white <= tolerance + 0.5).all(-1)
    channels = page.colour.shape[2]
    if len(values) != channels and len(np.unique(values)) > 1:
        raise FileProblem(f"it has {channels} channel(s), which --mask-color {text} does not fit")
    values = np.resize(values * page.white if relative else values, channels)
    if page.colour.dtype.kind == "f":
        values = values.astype(page.colour.dtype)  # so that 0.1 means the file's 0.1
    elif relative:
        values = values.round()
    matches = np.ones(page.colour.shape[:2], bool)
    for plane, value in zip(np.moveaxis(page.colour, -1, 0), values, strict=True):
        near = (plane >= value - tolerance) & (plane <= value + tolerance)
        matches &= np.isnan(plane) if np.isnan(value) else near
    return matches


def without_data(page: Page) -> np.ndarray:
    """(height, width, channels): nodata, NaN, infinity, and what the file's own mask hides."""
    colour = page.colour
    void = ~np.isfinite(colour) if colour.dtype.kind == "f" else np.zeros(colour.shape, bool)
    if page.masked is not None:
        void |= page.masked[..., None]
    if page.nodata and page.indices is not None:
        void |= (page.indices == page.nodata[0])[..., None]
    else:
        for bands, nodata in nodata_of_bands(page):
            void[..., bands] |= is_nodata(colour[..., bands], nodata)
    return void


def nodata_of_bands(page: Page) -> list[tuple[slice, float]]:
    if len(page.nodata) == 1:
        return [(slice(None), page.nodata[0])]
    return [(slice(k, k + 1), value) for k, value in enumerate(page.nodata)]


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    if values.dtype.kind != "f":
        return values == nodata
    largest = float(np.finfo(values.dtype).max)
    if abs(nodata) > largest * (1 - 1e-5):  # the dtype's limit, often printed too short
        return values * np.sign(nodata).astype(values.dtype) > largest * (1 - 1e-5)
    return values == values.dtype.type(nodata)


def transparent(page: Page, below: float = 0.5) -> np.ndarray:
    if page.alpha is None:
        raise FileProblem("it has no alpha channel, which --mask-alpha needs")
    return page.alpha < page.white * below


def dilated(mask: np.ndarray, radius: int) -> np.ndarray:
    """Grows the damage along the first two axes, diagonals included."""
    mask = mask.copy()
    for view in (mask, mask.swapaxes(0, 1)):
        for _ in range(min(radius, len(view))):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return mask
