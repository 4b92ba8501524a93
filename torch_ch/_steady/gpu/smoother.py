"""Chebyshev's steps for L(Lu + kappa u) = 0, as in ../stencil.py.

They find the correction e of the moving cells, from zero, so a large offset in u costs them no
precision. With `source` the scaled residual of u, a step is

    e' = e + momentum (e - previous) - gain (scale L(L + kappa) e + source).

A lane keeps the weights around its cell, and serves all the planes of its system with them.
"""

import triton
import triton.language as tl

from .launch import Input, Output, gather, kernel, locate, window

# The far ends of the four edges that a cell stores: east, south, south-west and south-east.
_DOWN, _RIGHT = tl.constexpr((0, 1, 1, 1)), tl.constexpr((1, 0, -1, 1))


@kernel
def first_step(
    u: Input,
    weights: Input,
    moving: Input,
    scale: Output,
    source: Output,
    correction: Output,
    previous: Output,
    kappa: tl.float64,
    gain: tl.float64,
    group: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    system, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    cells = height * width
    dtype: tl.constexpr = u.dtype.element_ty
    own, kappa, gain = system * cells + cell, tl.full((), kappa, dtype), tl.full((), gain, dtype)
    moves = tl.load(moving + own, valid, 0)
    inside = window(y, x, height, width, moves, -2, 5)
    edges = _edges(weights + system * cells * 4 + cell, cells, width, inside)
    # Gershgorin's bound on each row puts the scaled operator's spectrum within [0, 1].
    flags, ones = gather(moving + own, width, inside, -2, 5), ()
    for k in tl.static_range(25):
        ones += (flags[k].to(dtype),)
    bound = _operator(ones, edges, kappa, True)
    inverse = moves.to(dtype) / tl.where(bound > 0, bound, 1)
    tl.store(scale + own, inverse, valid)
    for channel in range(group):
        at = (system * group + channel) * cells + cell
        residual = inverse * _operator(gather(u + at, width, inside, -2, 5), edges, kappa, False)
        tl.store(source + at, residual, valid)
        tl.store(correction + at, -gain * residual, valid)
        tl.store(previous + at, 0, valid)


@kernel
def step(
    correction: Input,
    previous: Input,
    source: Input,
    weights: Input,
    scale: Input,
    following: Output,
    kappa: tl.float64,
    momentum: tl.float64,
    gain: tl.float64,
    group: tl.int32,
    height: tl.int32,
    width: tl.int32,
    lanes: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    system, cell, y, x, valid = locate(height, width, lanes, BLOCK)
    cells = height * width
    dtype: tl.constexpr = scale.dtype.element_ty
    kappa, gain = tl.full((), kappa, dtype), tl.full((), gain, dtype)
    momentum = tl.full((), momentum, dtype)
    inverse = tl.load(scale + system * cells + cell, valid, 0)
    moves = inverse > 0  # the other lanes load nothing more, and store zero
    inside = window(y, x, height, width, moves, -2, 5)
    edges = _edges(weights + system * cells * 4 + cell, cells, width, inside)
    for channel in range(group):
        at = (system * group + channel) * cells + cell
        e = gather(correction + at, width, inside, -2, 5)
        residual = inverse * _operator(e, edges, kappa, False) + tl.load(source + at, moves, 0)
        change = momentum * (e[12] - tl.load(previous + at, moves, 0)) - gain * residual
        tl.store(following + at, e[12] + change, valid)


@triton.jit
def _edges(weights: tl.tensor, cells: tl.tensor, width: tl.tensor, inside: tl.tuple) -> tl.tuple:
    """Four windows of 5 x 5 weights, one after another."""
    edges = ()
    for k in tl.static_range(4):
        edges += gather(weights + cells.to(tl.int64) * k, width, inside, -2, 5)
    return edges


@triton.jit
def _operator(u: tl.tuple, edges: tl.tuple, kappa: tl.tensor, ABSOLUTE: tl.constexpr) -> tl.tensor:
    """L(Lu + kappa u) at the centre of a 5 x 5 window."""
    potential = ()
    for row in tl.static_range(6, 21, 5):
        for cell in tl.static_range(row, row + 3):
            potential += (kappa * u[cell] + _laplacian(u, cell, 5, edges, cell, ABSOLUTE),)
    return _laplacian(potential, 4, 3, edges, 12, ABSOLUTE)


@triton.jit
def _laplacian(
    u: tl.tuple,
    AT: tl.constexpr,
    SIDE: tl.constexpr,
    edges: tl.tuple,
    CELL: tl.constexpr,
    ABSOLUTE: tl.constexpr,
) -> tl.tensor:
    """At one cell, which is number AT in u's window and CELL in those of the edges. With ABSOLUTE,
    the entries of L beside its diagonal lose their signs."""
    total = tl.full(u[AT].shape, 0, u[AT].dtype)
    for k in tl.static_range(4):
        ahead, behind = u[AT + _DOWN[k] * SIDE + _RIGHT[k]], u[AT - _DOWN[k] * SIDE - _RIGHT[k]]
        out, back = edges[25 * k + CELL], edges[25 * k + CELL - _DOWN[k] * 5 - _RIGHT[k]]
        if ABSOLUTE:
            total += (out + back) * u[AT] + tl.abs(out) * ahead + tl.abs(back) * behind
        else:
            total += out * (u[AT] - ahead) + back * (u[AT] - behind)
    return total
