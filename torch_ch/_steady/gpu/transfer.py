"""Restriction, prolongation and the cells that move, as in ../grid.py and ../pyramid.py.

`height` and `width` are the finer level's. An axis is halved if its `shift` is 1, and kept if 0.
"""

import triton
import triton.language as tl

from ..passes import DIRICHLET_RULE
from .launch import Input, Output, gather, kernel, locate, window

_OUTWEIGHED, _SOLID = (
    tl.constexpr(DIRICHLET_RULE.share_ratio),
    tl.constexpr(DIRICHLET_RULE.full_share),
)
_NOTHING_KNOWN = tl.constexpr(DIRICHLET_RULE.nothing_known)


@kernel
def restrict(
    fine: Input,
    coarse: Output,
    shift_y: tl.int32,
    shift_x: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """A lane for each coarse cell. An only child is taken twice."""
    rows, columns = (height + shift_y) >> shift_y, (width + shift_x) >> shift_x
    plane, cell, y, x, valid = locate(rows, columns, lanes, BLOCK)
    top, left = y << shift_y, x << shift_x
    bottom, right = tl.minimum(top + shift_y, height - 1), tl.minimum(left + shift_x, width - 1)
    upper, lower = fine + (plane * height + top) * width, fine + (plane * height + bottom) * width
    first = tl.load(upper + left, valid, 0) * 0.5 + tl.load(lower + left, valid, 0) * 0.5
    second = tl.load(upper + right, valid, 0) * 0.5 + tl.load(lower + right, valid, 0) * 0.5
    tl.store(coarse + plane * (rows * columns) + cell, first * 0.5 + second * 0.5, valid)


@kernel
def find_movable(
    known: Input,
    movable: Output,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    system, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    own = system * (height * width) + cell
    shares = gather(known + own, width, window(y, x, height, width, valid, -1, 3), -1, 3)
    largest = shares[0]
    for k in tl.static_range(1, 9):
        largest = tl.maximum(largest, shares[k])
    largest = tl.where(largest < tl.full((), _SOLID, largest.dtype), largest, 1)
    moves = (shares[4] < _NOTHING_KNOWN) | (shares[4] * _OUTWEIGHED < largest)
    tl.store(movable + own, moves, valid)


@kernel
def thin(
    movable: Input,
    coarse_movable: Input,
    moving: Output,
    shift_y: tl.int32,
    shift_x: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """A cell moves only if its parent is within one cell of a movable one."""
    system, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    rows, columns = (height + shift_y) >> shift_y, (width + shift_x) >> shift_x
    y, x, own = y >> shift_y, x >> shift_x, system * (height * width) + cell
    inside = window(y, x, rows, columns, tl.load(movable + own, valid, 0), -1, 3)
    near = gather(coarse_movable + (system * rows + y) * columns + x, columns, inside, -1, 3)
    moves = near[0]
    for k in tl.static_range(1, 9):
        moves |= near[k]
    tl.store(moving + own, moves, valid)


@kernel
def start_level(
    coarse: Input,
    weighted: Input,
    known: Input,
    movable: Input,
    u: Output,
    group: tl.int32,
    shift_y: tl.int32,
    shift_x: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """Cells start as the mean of their known pixels, and movable ones from the coarser level."""
    plane, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    own, in_system = plane * (height * width) + cell, plane // group * (height * width) + cell
    moves, share = tl.load(movable + in_system, valid, 0), tl.load(known + in_system, valid, 0)
    mean = tl.load(weighted + own, valid, 0)
    mean = tl.where((share > 0) & (share < 1), mean / share, mean)  # a GPU's x / 1 need not be x
    prolonged = _prolonged(coarse, plane, y, x, shift_y, shift_x, height, width, moves)
    tl.store(u + own, tl.where(moves, prolonged, mean), valid)


@kernel
def correct(
    u: Input,
    change: Input,
    moving: Input,
    corrected: Output,
    overshoot: tl.float64,
    group: tl.int32,
    shift_y: tl.int32,
    shift_x: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """The moving cells take the coarser level's change."""
    plane, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    own = plane * (height * width) + cell
    moves = tl.load(moving + plane // group * (height * width) + cell, valid, 0)
    prolonged = _prolonged(change, plane, y, x, shift_y, shift_x, height, width, moves)
    prolonged *= tl.full((), overshoot, prolonged.dtype)
    tl.store(corrected + own, tl.load(u + own, valid, 0) + prolonged, valid)


@triton.jit
def _prolonged(
    coarse: tl.tensor,
    plane: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    shift_y: tl.tensor,
    shift_x: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    active: tl.tensor,
) -> tl.tensor:
    """Bilinear: a child takes a quarter from its parent's neighbour on its side."""
    rows, columns = (height + shift_y) >> shift_y, (width + shift_x) >> shift_x
    row, column = y >> shift_y, x >> shift_x
    far_row = tl.minimum(tl.maximum(row + ((y & 1) * 2 - 1) * shift_y, 0), rows - 1)
    far_column = tl.minimum(tl.maximum(column + ((x & 1) * 2 - 1) * shift_x, 0), columns - 1)
    near, far = coarse + (plane * rows + row) * columns, coarse + (plane * rows + far_row) * columns
    first, second = tl.load(near + column, active, 0), tl.load(far + column, active, 0)
    first += (tl.load(near + far_column, active, 0) - first) * 0.25
    second += (tl.load(far + far_column, active, 0) - second) * 0.25
    return first + (second - first) * 0.25
