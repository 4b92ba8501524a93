"""From pixels to the solver's values and back, as in ../tensor_fill.py.

`low` and `high` are those of each plane's known pixels, and inf and -inf if it has none.
"""

import triton
import triton.language as tl

from ..tensor_fill import CONTRAST
from .launch import Input, Output, kernel, locate

_CONTRAST = tl.constexpr(CONTRAST)


@kernel
def measure(
    low: Input,
    high: Input,
    largest_guess: Input,
    shared: Input,
    units: Output,
    scales: Output,
    smallest: tl.float64,
    largest: tl.float64,
    far: tl.float64,
    channels: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """A lane for each picture. It finds the power of two by which the solver sees each plane, and
    the scale at which a channel's slopes count in units of its own range."""
    picture = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    valid = picture < lanes
    smallest, largest = tl.full((), smallest, tl.float64), tl.full((), largest, tl.float64)
    far, widest = tl.full((), far, tl.float64), tl.full((BLOCK,), 0, tl.float64)
    together = tl.load(shared + picture, valid, 0) & (channels > 1)
    for channel in range(channels):
        plane = picture * channels + channel
        unit, span = _measured(low, high, largest_guess, plane, valid, smallest, largest, far)
        tl.store(units + plane, unit, valid)
        widest = tl.maximum(widest, span)
    for channel in range(channels):
        plane = picture * channels + channel
        unit, span = _measured(low, high, largest_guess, plane, valid, smallest, largest, far)
        scale = tl.where(together & (span > 0), widest / span, 1 - together.to(tl.float64))
        tl.store(scales + plane, scale, valid)


@triton.jit
def _measured(
    low: tl.tensor,
    high: tl.tensor,
    largest_guess: tl.tensor,
    plane: tl.tensor,
    valid: tl.tensor,
    smallest: tl.tensor,
    largest: tl.tensor,
    far: tl.tensor,
) -> tl.tuple:
    """A plane's unit, and its known range in that unit."""
    bottom = tl.load(low + plane, valid, 0).to(tl.float64)
    top = tl.load(high + plane, valid, 0).to(tl.float64)
    size = tl.maximum(tl.maximum(-bottom, top), tl.load(largest_guess + plane, valid, 0))
    unit = tl.where(size > largest, 1 / far, tl.where(size < smallest, far, 1))
    return unit, tl.maximum(top * unit - bottom * unit, 0)


@kernel
def read_pixels(
    image: Input,
    damaged: Input,
    low: Input,
    high: Input,
    units: Input,
    u: Output,
    is_between: Output,
    group: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """`u` is zero in the damage. `is_between` marks known pixels of a third value."""
    plane, cell, _y, _x, valid = locate(height, width, lanes, BLOCK)
    own = plane * (height * width) + cell
    known = valid & ~tl.load(damaged + plane // group * (height * width) + cell, valid, 0)
    pixel = tl.load(image + own, known, 0)
    tl.store(u + own, pixel * tl.load(units + plane, valid, 0), valid)
    between = (pixel > tl.load(low + plane, valid, 0)) & (pixel < tl.load(high + plane, valid, 0))
    tl.store(is_between + own, known & between, valid)


@kernel
def write_pixels(
    u: Input,
    low: Input,
    high: Input,
    units: Input,
    has_shades: Input,
    value: Output,
    bottom: tl.float64,
    top: tl.float64,
    blank: tl.float64,
    has_range: tl.int32,
    is_auto: tl.int32,
    is_binary: tl.int32,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Sharpened on request, or if a picture's known pixels have two values; and clamped."""
    plane, cell, _y, _x, valid = locate(height, width, lanes, BLOCK)
    own = plane * (height * width) + cell
    dtype: tl.constexpr = u.dtype.element_ty
    bottom, top = tl.full((), bottom, dtype), tl.full((), top, dtype)
    first, last = tl.load(low + plane, valid, 0), tl.load(high + plane, valid, 0)
    is_blank = first > last
    two_valued = ~tl.load(has_shades + plane // channels, valid, 0) & (is_auto != 0)
    first = tl.where(
        has_range != 0, tl.where(two_valued, _clamp(first, bottom, top), bottom), first
    )
    last = tl.where(has_range != 0, tl.where(two_valued, _clamp(last, bottom, top), top), last)
    fill = tl.load(u + own, valid, 0) * (1 / tl.load(units + plane, valid, 1).to(tl.float64)).to(
        dtype
    )
    middle = first * 0.5 + last * 0.5
    fill = tl.where(two_valued | (is_binary != 0), middle + _CONTRAST * (fill - middle), fill)
    fill = tl.where(is_blank, tl.full((), blank, dtype), _clamp(fill, first, last))
    tl.store(value + own, fill, valid)


@triton.jit
def _clamp(x: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return tl.where(x < low, low, tl.where(x > high, high, x))
