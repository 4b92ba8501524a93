"""The weights of L = -div(A grad), where A follows the edges of the current fill.

A = [[a, b], [b, c]] lives on each 2 x 2 block of pixels. It is the inverse of the block's blurred
structure tensor, scaled to a determinant of 1, so it ignores the image's scale and offset. For
structure and diffusion tensors, see Weickert, Anisotropic Diffusion in Image Processing (1998).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._core.autograd import damped
from .._core.devices import has_float64
from .._core.grid import Grid, shifted
from .._core.tracing import in_onnx_export, may_be_differentiated
from .stencil import Weights


class Steering(NamedTuple):
    known_weight: float = 2.5  # the extra weight of a block whose pixels are all held still
    # Of the trace blurred again: a faint ripple beside a strong edge does not steer.
    trace_floor: float = 0.002
    # Of the checkerboard, which a block's gradient cannot see: times A's trace, and over it.
    damping: float = 0.08
    inverse_damping: float = 0.35
    # Of the known range. A fainter ripple steers as any other does, but with a bounded derivative.
    faintest: float = 2e-4
    # A channel whose range is so many times narrower than the widest loses its derivative likewise.
    largest_scale: float = 32.0


STEERING = Steering()


class Coupling(NamedTuple):
    """How the channels of a picture, on the last batch axis, make one structure tensor."""

    widths: Tensor  # of the known range, in the tensor's units
    scales: Tensor | None = None  # of each channel's slopes, unless each has a tensor of its own
    shared: Tensor | None = None  # whether a picture's channels share their damage, if they may not


def coupling_of(widths: Tensor, damaged: Tensor, live: Tensor) -> Coupling:
    """Each channel counts in units of `widths`, and a flat one not at all."""
    widths = widths.to(_wide_dtype(widths))
    widest = widths.detach().amax(-3, keepdim=True)
    scales = torch.where(widths > 0, widest / torch.where(widths > 0, widths, 1), 0)
    own = [x for x in (damaged, live) if x.ndim > 2 and x.shape[-3] > 1]
    if not own:
        return Coupling(widest, scales)
    same = [(x == x[..., :1, :, :]).all((-3, -2, -1), keepdim=True) for x in own]
    shared = same[0] & same[-1]
    return Coupling(widest.where(shared, widths), scales.where(shared, 1), shared)


def _wide_dtype(x: Tensor) -> torch.dtype:
    """Squares need twice the exponent's range. ONNX's runtimes have float64 for few operations."""
    lacks_it = in_onnx_export() or not has_float64(x.device)
    return torch.float32 if lacks_it and x.dtype != torch.float64 else torch.float64


class Blocks(NamedTuple):
    """What steering needs of a level's mask. Blocks are numbered by their lower right pixel, and
    reach one beyond each border."""

    grid: Grid
    whole: Tensor  # whether a block has all its edges
    confidence: Tensor  # in the structure tensor
    walled: bool


def blocks_of(grid: Grid, movable: Tensor, *, walled: bool) -> Blocks:
    down, right = grid.joined
    whole = _corner(right & shifted(right, -2, 1) & down & shifted(down, -1, 1), 0, 0)
    still = (~movable).to(_wide_dtype(movable))
    p00, p01, p10, p11 = _corners(still)
    held = p00 + p01 + p10 + p11
    return Blocks(grid, whole, (held * (STEERING.known_weight / 4) + 1.0) * whole, walled)


def steered_weights(
    u: Tensor, blocks: Blocks, eta: float, blurs: int, coupling: Coupling
) -> Weights:
    """A is at most about 1 / eta times as strong along an edge as across it."""
    grid, whole = blocks.grid, blocks.whole
    along_y, along_x = (grid.finest / size for size in grid.spacing)
    xx, xy, yy = _structure(u, blocks, along_x, along_y, blurs, coupling)
    xx, yy = xx + eta, yy + eta

    root = (xx * yy - xy * xy).rsqrt()
    a, c = _times(yy * root, along_x**2), _times(xx * root, along_y**2)
    half_b = xy * root * (-along_x * along_y / 2)
    trace, skew = a + c, (a - c) * 0.25
    s = STEERING.damping * trace + STEERING.inverse_damping * (along_x * along_y) ** 2 / trace
    # Without all its edges a steered block would not be positive, so beside a wall A = I.
    whole = whole.to(u.dtype)
    broken = 1 - whole
    horizontal = (s + skew) * whole + broken * (along_x**2 / 2)
    vertical = (s - skew) * whole + broken * (along_y**2 / 2)
    diagonal = trace * 0.25 - s
    falling, rising = (diagonal + half_b) * whole, (diagonal - half_b) * whole
    east = (_block(horizontal, 0, 1) + _block(horizontal, 1, 1)) * grid.joined[1]
    south = (_block(vertical, 1, 0) + _block(vertical, 1, 1)) * grid.joined[0]
    return {
        (0, 1): east,
        (1, 0): south,
        (1, -1): _block(rising, 1, 0),
        (1, 1): _block(falling, 1, 1),
    }


def _block(x: Tensor, lower: int, right: int) -> Tensor:
    """For each pixel, one of the four blocks around it."""
    return functional.pad(x, (-right, right - 1, -lower, lower - 1))


def _corner(x: Tensor, lower: int, right: int) -> Tensor:
    """For each block, one of its four pixels."""
    return functional.pad(x, (1 - right, right, 1 - lower, lower))


def _corners(x: Tensor) -> list[Tensor]:
    return [_corner(x, lower, right) for lower in (0, 1) for right in (0, 1)]


def _times(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor


def _structure(
    u: Tensor, blocks: Blocks, along_x: float, along_y: float, blurs: int, coupling: Coupling
) -> tuple[Tensor, ...]:
    """xx, xy and yy over their trace; all zero where the fill is flat."""
    wide = _wide_dtype(u)
    p00, p01, p10, p11 = _corners(u.to(wide))
    falling, rising = p11 - p00, p01 - p10
    gx, gy = _times(falling + rising, along_x), _times(falling - rising, along_y)
    if coupling.scales is not None:
        gx, gy = gx * coupling.scales, gy * coupling.scales
        if may_be_differentiated(u):
            damping = (STEERING.largest_scale / coupling.scales.detach()).clamp(max=1) ** 2
            gx, gy = damped(gx, damping), damped(gy, damping)
    weighted_x, weighted_y = gx * blocks.confidence, gy * blocks.confidence
    products, whole = (
        torch.stack([weighted_x * gx, weighted_x * gy, weighted_y * gy]),
        blocks.whole.to(wide),
    )
    if coupling.scales is not None:
        summed = products.sum(-3, keepdim=True)
        products = summed if coupling.shared is None else summed.where(coupling.shared, products)
    for _ in range(blurs):
        products = _blur(products, whole, blocks.walled)
    trace = products[0] + products[2]
    trace = trace + STEERING.trace_floor * _blur(trace, whole, blocks.walled)
    if may_be_differentiated(u):
        # The quotient's derivative then divides by this floor, where the trace is below it.
        floor = (STEERING.faintest * coupling.widths.detach().to(wide)) ** 2 * 25**blurs
        damping = torch.where(trace < floor, trace.detach() / floor, 1)
        products, trace = damped(products, damping), damped(trace, damping)
    unit = (products / trace.masked_fill(trace <= torch.finfo(wide).tiny ** 0.75, torch.inf)).to(
        u.dtype
    )
    return unit[0], unit[1], unit[2]


def _blur(x: Tensor, whole: Tensor, walled: bool) -> Tensor:
    """The sum over 5 x 5 blocks. It stops at a broken block, so it sees nothing behind a wall."""
    if walled:
        for axis in (-1, -2):
            before, after = (shifted(x + shifted(x, axis, k) * whole, axis, k) for k in (-1, 1))
            x = (x + (before + after)) * whole
        return x
    # Only the rim is broken, and it holds zeros.
    if in_onnx_export() and x.dtype == torch.float32:  # few nodes export much more quickly
        planes = x.reshape(-1, 1, *x.shape[-2:])
        return functional.avg_pool2d(planes, 5, 1, 2).view(x.shape) * (25 * whole)
    x = functional.pad(x, (2, 2, 2, 2))
    for axis in (-2, -1):
        size = x.shape[axis] - 4
        pairs = x.narrow(axis, 0, size + 3) + x.narrow(axis, 1, size + 3)
        x = pairs.narrow(axis, 0, size) + pairs.narrow(axis, 2, size) + x.narrow(axis, 4, size)
    return x * whole
