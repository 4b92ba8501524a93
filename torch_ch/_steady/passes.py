"""The steered fill: the steady state L(Lu + kappa u) = 0 of a Cahn-Hilliard flow whose mobility
and surface energy both follow the image's own edges. csrc/cpu/steady/passes.h is its compiled twin.

A pass visits the levels from coarse to fine. A visit steers by the fill so far, and relaxes.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .pyramid import Pyramid
from .steering import steered_weights
from .stencil import Stencil, isotropic_weights


class _Visit(NamedTuple):
    steps: int
    lowest: float  # the steps damp the spectrum from here to 1
    tension: float  # kappa, on the finest level
    eta: float = 0.0
    blurs: int = 1  # or 2


def visits(dims: int) -> tuple[_Visit, _Visit]:
    """Of the first pass, and of later ones."""
    if dims == 2:  # the first pass has only a rough start to steer by, so it trusts it less
        return _Visit(11, 11**-2, 2.0, 0.25, 1), _Visit(18, 18**-2, 0.75, 0.01, 2)
    # Steps without steering are cheap. Tension suits rough signals, but flattens a volume's holes.
    slack = 1.0 if dims == 1 else 0.03
    return _Visit(16, 11**-2, 2.0 * slack), _Visit(27, 18**-2, 0.75 * slack)


_TENSION_GROWTH, _GROWING_LEVELS = 2.2, 5
_OVERSHOOT = 1.2  # a coarse level's change falls short, as its rim is held still
_TWICE_FROM = 3  # this level's part of a later pass is run twice, for the sake of wide holes
MOVABLE_BELOW = 0.1


def solve(u: Tensor, guess: Tensor | None, pyramid: Pyramid, passes: int) -> Tensor:
    levels = pyramid.levels
    first, later = visits(len(levels[0].grid.axes))

    def relax(u: Tensor, depth: int, visit: _Visit = first) -> Tensor:
        grid, movable, _, _ = levels[depth]
        if len(grid.axes) == len(grid.long_axes) == 2:
            weights = steered_weights(u, movable, grid, visit.eta, visit.blurs)
        else:
            weights = isotropic_weights(grid, u.dtype)
        tension = visit.tension * math.pow(_TENSION_GROWTH, min(depth, _GROWING_LEVELS))
        return Stencil(weights, movable, tension).relax(u, visit.steps, visit.lowest)

    def later_pass(u: Tensor, depth: int) -> Tensor:
        _, movable, _, down = levels[depth]
        if down is None:
            return u
        before = down.average(u)
        after = later_pass(before, depth + 1)
        if depth + 1 == _TWICE_FROM:
            after = later_pass(after, depth + 1)
        return relax(u + movable * down.interpolate(_OVERSHOOT * (after - before)), depth, later)

    u = pyramid.first_pass(u, relax) if guess is None else relax(guess, 0)
    for _ in range(passes - 1):
        u = later_pass(u, 0)
    return u


def constants(dims: int) -> tuple[float, ...]:
    first, later = visits(dims)
    return *first, *later, _TENSION_GROWTH, _GROWING_LEVELS, _TWICE_FROM, _OVERSHOOT
