"""The steered fill: the steady state L(Lu + kappa u) = 0 of a Cahn-Hilliard flow whose mobility
and surface energy both follow the image's own edges. csrc/cpu/steady/passes.h is its compiled twin.

A pass visits the levels from coarse to fine. A visit steers by the fill so far, and relaxes.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .pyramid import Holding, Pyramid
from .steering import STEERING, Steering, blocks_of, steered_weights
from .stencil import Stencil, isotropic_weights


class Visit(NamedTuple):
    steps: int
    lowest: float  # the steps damp the spectrum from here to 1
    tension: float  # kappa, on the finest level
    eta: float = 0.0
    blurs: int = 1  # or 2


class Steered(NamedTuple):
    first: Visit
    later: Visit
    tension_growth: float = 2.2  # from one level to the next coarser
    growing_levels: int = 5
    twice_from: int = 3  # this level's part of a later pass is run twice, for wide holes
    overshoot: float = 1.2  # a coarse level's change falls short, as its rim is held still
    steering: Steering = STEERING


def _unsteered(slack: float) -> Steered:
    """Steps without steering are cheap."""
    return Steered(Visit(16, 11**-2, 2.0 * slack), Visit(27, 18**-2, 0.75 * slack))


# By the number of dimensions. Tension suits rough signals, but flattens a volume's holes. In a
# plane, the first pass has only a rough start to steer by, so it trusts it less.
CONSTANTS = {
    1: _unsteered(1.0),
    2: Steered(Visit(11, 11**-2, 2.0, 0.25, 1), Visit(18, 18**-2, 0.75, 0.01, 2)),
    3: _unsteered(0.03),
}
HOLDING = Holding(10.0)


def solve(u: Tensor, guess: Tensor | None, pyramid: Pyramid, passes: int) -> Tensor:
    levels = pyramid.levels
    constants = CONSTANTS[len(levels[0].grid.axes)]
    blocks = {
        depth: blocks_of(grid, movable, walled=pyramid.walled)
        for depth, (grid, movable, _, _) in enumerate(levels)
        if len(grid.axes) == len(grid.long_axes) == 2
    }

    def relax(u: Tensor, depth: int, visit: Visit = constants.first) -> Tensor:
        grid, movable, _, _ = levels[depth]
        if depth in blocks:
            weights = steered_weights(u, blocks[depth], visit.eta, visit.blurs)
        else:
            weights = isotropic_weights(grid, u.dtype)
        growth = math.pow(constants.tension_growth, min(depth, constants.growing_levels))
        return Stencil(weights, movable, visit.tension * growth).relax(u, visit.steps, visit.lowest)

    def later_pass(u: Tensor, depth: int) -> Tensor:
        _, movable, _, down = levels[depth]
        if down is None:
            return u
        before = down.average(u)
        after = later_pass(before, depth + 1)
        if depth + 1 == constants.twice_from:
            after = later_pass(after, depth + 1)
        change = down.interpolate(constants.overshoot * (after - before))
        return relax(u + movable * change, depth, constants.later)

    u = pyramid.first_pass(u, relax) if guess is None else relax(guess, 0)
    for _ in range(passes - 1):
        u = later_pass(u, 0)
    return u
