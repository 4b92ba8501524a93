"""Finds the damage that a person means. Masks here are (height, width) and bool."""

import numpy as np
from PIL import ImageColor

from .page import FileProblem, Page

_NEAR_BLACK = 16  # JPEG's noise stays below this, and so do the values of a 0/1 or label mask


def drawn_on(page: Page) -> np.ndarray:
    """What was drawn in a mask file: the pixels at least half as strong as the strongest."""
    colour = np.abs(page.colour) if page.colour.dtype.kind != "u" else page.colour
    if colour.dtype.kind == "f" and not np.isfinite(colour).all():
        raise FileProblem("it has NaN or infinite values; save it as zeros and ones")
    if page.cmyk:
        return ~_strong(colour.max(-1))
    brightness = colour.max(-1)
    if page.alpha is not None and page.alpha.min() < page.white / 2:
        painted = _strong(page.alpha)
        bright = _strong(brightness) & painted
        # A layer that is mostly covered, in dark and light, is a picture and not bare strokes.
        is_picture = painted.mean() > 0.5 and 0 < bright.sum() < painted.sum()
        return bright if is_picture else painted
    if brightness.max() <= _NEAR_BLACK and colour.dtype.kind != "f" and not page.bits:
        return np.zeros(brightness.shape, bool) if page.source == "jpeg" else brightness > 0
    bright = _strong(brightness)
    if colour.shape[2] == 3 and np.median(colour.min(-1)) > 0.9 * brightness.max():
        saturation = brightness - colour.min(-1)
        if saturation.max() > brightness.max() / 4:  # coloured strokes on white
            return _strong(saturation)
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


def transparent(page: Page) -> np.ndarray:
    if page.alpha is None:
        raise FileProblem("it has no alpha channel, which --mask-alpha needs")
    return page.alpha < page.white / 2


def dilated(mask: np.ndarray, radius: int) -> np.ndarray:
    """Grows the damage along the first two axes, diagonals included."""
    mask = mask.copy()
    for view in (mask, mask.swapaxes(0, 1)):
        for _ in range(min(radius, len(view))):
            view[1:] |= view[:-1]
            view[:-1] |= view[1:]
    return mask
