"""The weights of L = -div(A grad), where A follows the edges of the current fill.

A = [[a, b], [b, c]] lives on each 2 x 2 block of pixels. It is the inverse of the block's blurred
structure tensor, scaled to a determinant of 1, so it ignores the image's scale and offset.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .grid import Grid, shifted
from .stencil import Weights


class Steering(NamedTuple):
    trust: float = 2.5  # the extra say of a block whose pixels are all held still
    # Of the trace blurred again: a faint ripple beside a strong edge does not steer.
    trace_floor: float = 0.002
    # Of the checkerboard, which a block's gradient cannot see: times A's trace, and over it.
    damping: float = 0.08
    inverse_damping: float = 0.35


STEERING = Steering()


def steered_weights(u: Tensor, movable: Tensor, grid: Grid, eta: float, blurs: int) -> Weights:
    """A is at most about 1 / eta times as strong along an edge as across it.

    Blocks are numbered by their lower right pixel, and reach one beyond each border.
    """
    down, right = grid.joined
    (top, _, bottom, _), (left, side, _, _) = _corners(right), _corners(down)
    whole = top & bottom & left & side
    along_y, along_x = (grid.finest / size for size in grid.spacing)
    trust = 1 + STEERING.trust / 4 * torch.stack(_corners((~movable).to(u.dtype))).sum(0)
    xx, xy, yy = _structure(u, whole, trust, along_x, along_y, blurs)

    root = ((xx + eta) * (yy + eta) - xy * xy).rsqrt()
    a = (yy + eta) * root * along_x**2
    b = -xy * root * (along_x * along_y)
    c = (xx + eta) * root * along_y**2
    s = STEERING.damping * (a + c) + STEERING.inverse_damping * (along_x * along_y) ** 2 / (a + c)
    # Without all its edges a steered block would not be positive, so beside a wall A = I.
    horizontal = _corners_of_pixel(torch.where(whole, (a - c) / 4 + s, along_x**2 / 2))
    vertical = _corners_of_pixel(torch.where(whole, (c - a) / 4 + s, along_y**2 / 2))
    falling = _corners_of_pixel(((a + c + 2 * b) / 4 - s) * whole)
    rising = _corners_of_pixel(((a + c - 2 * b) / 4 - s) * whole)
    east, south = (horizontal[1] + horizontal[3]) * right, (vertical[2] + vertical[3]) * down
    return {
        (0, 1): east,
        (0, -1): shifted(east, -1, -1),
        (1, 0): south,
        (-1, 0): shifted(south, -2, -1),
        (-1, -1): falling[0],
        (-1, 1): rising[1],
        (1, -1): rising[2],
        (1, 1): falling[3],
    }


def _corners_of_pixel(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The blocks around each pixel: upper left, upper right, lower left and lower right."""
    return x[..., :-1, :-1], x[..., :-1, 1:], x[..., 1:, :-1], x[..., 1:, 1:]


def _corners(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The pixels of each block, in the same order."""
    return _corners_of_pixel(functional.pad(x, (1, 1, 1, 1)))


def _structure(
    u: Tensor, whole: Tensor, trust: Tensor, along_x: float, along_y: float, blurs: int
) -> tuple[Tensor, ...]:
    """xx, xy and yy over their trace; all zero where the fill is flat."""
    # Squares need twice the exponent's range. Apple's GPUs have no float64.
    wide = torch.float32 if u.device.type == "mps" else torch.float64
    p00, p01, p10, p11 = _corners(u.to(wide))
    gx = ((p01 - p00) + (p11 - p10)) * along_x * whole
    gy = ((p10 - p00) + (p11 - p01)) * along_y * whole
    products = torch.stack([gx * gx, gx * gy, gy * gy]) * trust
    for _ in range(blurs):
        products = _blur(products, whole)
    xx, xy, yy = products
    trace = xx + yy
    trace = trace + STEERING.trace_floor * _blur(trace, whole)
    trace = torch.where(trace > torch.finfo(wide).tiny ** 0.75, trace, torch.inf)
    return tuple((x / trace).to(u.dtype) for x in (xx, xy, yy))


def _blur(x: Tensor, whole: Tensor) -> Tensor:
    """The sum over 5 x 5 blocks. It stops at a broken block, so it sees nothing behind a wall."""
    for axis in (-1, -2):
        near = [shifted(x, axis, step) for step in (-1, 1)]
        far = [shifted(x, axis, 2 * step) * shifted(whole, axis, step) for step in (-1, 1)]
        x = (x + (near[0] + near[1]) + (far[0] + far[1])) * whole
    return x
