"""From a level's field to the weights of L, as in ../steering.py.

A 2 x 2 block is stored at its upper left cell, so the last row and column hold none, and zeros.
The structure tensor is three planes for each system: xx, xy and the trace. They are float64, as
squares need twice the exponent's range.
"""

import sys

import triton
import triton.language as tl

from ..steering import STEERING
from .launch import Input, Output, gather, kernel, locate, window

_TRUST, _TRACE_FLOOR = tl.constexpr(STEERING.known_weight), tl.constexpr(STEERING.trace_floor)
_DAMPING, _INVERSE_DAMPING = tl.constexpr(STEERING.damping), tl.constexpr(STEERING.inverse_damping)
_FLAT = tl.constexpr(sys.float_info.min**0.75)


@kernel
def structure_tensor(
    u: Input,
    movable: Input,
    scales: Input,
    shared: Input,
    structure: Output,
    along_y: tl.float64,
    along_x: tl.float64,
    channels: tl.int32,
    group: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """A lane for each cell of a picture. Its systems get the sum over its channels if these share
    their damage, and else each its own."""
    picture, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    cells = (height * width).to(tl.int64)
    inside = window(y, x, height, width, valid & (y < height - 1) & (x < width - 1), 0, 2)
    together = tl.load(shared + picture, valid, 0)
    xx = tl.full((BLOCK,), 0, tl.float64)
    xy, trace = xx, xx
    for channel in range(channels):
        plane = picture * channels + channel
        p = gather(u + plane * cells + cell, width, inside, 0, 2)
        falling = p[3].to(tl.float64) - p[0].to(tl.float64)
        rising = p[1].to(tl.float64) - p[2].to(tl.float64)
        scale = tl.load(scales + plane, valid, 0)
        gx, gy = (falling + rising) * along_x * scale, (falling - rising) * along_y * scale
        m = gather(movable + plane // group * cells + cell, width, inside, 0, 2)
        held = 4 - m[0].to(tl.int32) - m[1].to(tl.int32) - m[2].to(tl.int32) - m[3].to(tl.int32)
        confidence = held.to(tl.float64) * (_TRUST / 4) + 1
        xx = tl.where(together, xx, 0) + confidence * gx * gx
        xy = tl.where(together, xy, 0) + confidence * gx * gy
        trace = tl.where(together, trace, 0) + confidence * (gx * gx + gy * gy)
        _store(structure + plane * cells * 3 + cell, cells, xx, xy, trace, valid & ~together)
    for k in range(channels // group):
        system = picture * (channels // group) + k
        _store(structure + system * cells * 3 + cell, cells, xx, xy, trace, valid & together)


@triton.jit
def _store(
    own: tl.tensor,
    cells: tl.tensor,
    xx: tl.tensor,
    xy: tl.tensor,
    trace: tl.tensor,
    active: tl.tensor,
) -> None:
    tl.store(own, xx, active)
    tl.store(own + cells, xy, active)
    tl.store(own + 2 * cells, trace, active)


@kernel
def blur(
    structure: Input,
    blurred: Output,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """The sum over 5 x 5 blocks."""
    plane, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    own = plane * (height * width) + cell
    inside = window(y, x, height, width, valid & (y < height - 1) & (x < width - 1), -2, 5)
    tl.store(blurred + own, _box(gather(structure + own, width, inside, -2, 5), 0, 0, 5), valid)


@triton.jit
def _box(values: tl.tuple, TOP: tl.constexpr, LEFT: tl.constexpr, SIDE: tl.constexpr) -> tl.tensor:
    """The sum of 5 x 5 values of a window."""
    total = tl.full(values[0].shape, 0, values[0].dtype)
    for row in tl.static_range(TOP, TOP + 5):
        for column in tl.static_range(LEFT, LEFT + 5):
            total += values[row * SIDE + column]
    return total


@kernel
def edge_weights(
    structure: Input,
    weights: Output,
    eta: tl.float64,
    along_y: tl.float64,
    along_x: tl.float64,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Each cell's edges lie in three blocks: its own, and those above it and to its left."""
    system, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    cells = (height * width).to(tl.int64)
    dtype: tl.constexpr = weights.dtype.element_ty
    eta = tl.full((), eta, dtype)
    along_y, along_x = tl.full((), along_y, dtype), tl.full((), along_x, dtype)
    own = structure + system * cells * 3 + cell
    traces = gather(own + 2 * cells, width, window(y, x, height, width, valid, -3, 6), -3, 6)
    whole = window(y, x, height - 1, width - 1, valid, -1, 2)
    above = _block(own - width, cells, traces, 0, 1, whole[1], eta, along_y, along_x)
    left = _block(own - 1, cells, traces, 1, 0, whole[2], eta, along_y, along_x)
    here = _block(own, cells, traces, 1, 1, whole[3], eta, along_y, along_x)
    out = weights + system * cells * 4 + cell
    tl.store(out, tl.where(x < width - 1, above[0] + here[0], 0), valid)
    tl.store(out + cells, tl.where(y < height - 1, left[1] + here[1], 0), valid)
    tl.store(out + 2 * cells, left[2], valid)
    tl.store(out + 3 * cells, here[3], valid)


@triton.jit
def _block(
    own: tl.tensor,
    cells: tl.tensor,
    traces: tl.tuple,
    TOP: tl.constexpr,
    LEFT: tl.constexpr,
    whole: tl.tensor,
    eta: tl.tensor,
    along_y: tl.tensor,
    along_x: tl.tensor,
) -> tl.tuple:
    """Its horizontal, vertical, rising and falling weights. Beyond the border A = I."""
    trace = traces[(TOP + 2) * 6 + LEFT + 2]
    floored = trace + _TRACE_FLOOR * _box(traces, TOP, LEFT, 6)
    inverse = tl.where(floored > tl.full((), _FLAT, tl.float64), 1 / floored, 0)
    across = tl.load(own, whole, 0)
    xx, yy = (across * inverse).to(eta.dtype), ((trace - across) * inverse).to(eta.dtype)
    xx, xy, yy = xx + eta, (tl.load(own + cells, whole, 0) * inverse).to(eta.dtype), yy + eta
    root, area = 1 / tl.sqrt(xx * yy - xy * xy), along_x * along_y
    a, c = yy * root * (along_x * along_x), xx * root * (along_y * along_y)
    half_b, skew = xy * root * area * -0.5, (a - c) * 0.25
    s = _DAMPING * (a + c) + _INVERSE_DAMPING * area * area / (a + c)
    diagonal = (a + c) * 0.25 - s
    return (
        tl.where(whole, s + skew, along_x * along_x * 0.5),
        tl.where(whole, s - skew, along_y * along_y * 0.5),
        tl.where(whole, diagonal - half_b, 0),
        tl.where(whole, diagonal + half_b, 0),
    )
