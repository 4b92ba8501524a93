"""The steered fill: the steady state L(Lu + kappa u) = 0 of a Cahn-Hilliard flow whose mobility
and surface energy both follow the image's own edges. csrc/cpu/steady/multigrid/ is its twin,
and gpu/multigrid.py runs these passes too.

A pass visits the levels from coarse to fine. On each it steers by the fill so far, and relaxes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from .._core.grid import shifted
from .._core.options import restated
from .pyramid import DirichletRule, Level, Pyramid
from .steering import STEERING, Coupling, Steering, blocks_of, steered_weights
from .stencil import Stencil, isotropic_weights


class Relaxation(NamedTuple):
    steps: int
    lowest: float  # the steps damp the spectrum from here to 1
    kappa: float  # on the finest level
    eta: float = 0.0
    blurs: int = 1  # or 2


class PerPass(NamedTuple):
    first: Relaxation
    later: Relaxation


class Steered(NamedTuple):
    finest: PerPass
    coarser: PerPass
    joint: int = False  # whether the channels steer together, and the first coarse level is thinned
    kappa_growth: float = 2.2  # from one level to the next coarser
    growing_levels: int = 5
    twice_from: int = 3  # this level's part of a later pass is run twice, for wide holes
    overshoot: float = 1.2  # a coarse level's change falls short, as its rim is held still
    steering: Steering = STEERING


def _unsteered(slack: float) -> Steered:
    """Steps without steering are cheap."""
    per_pass = PerPass(Relaxation(16, 11**-2, 2.0 * slack), Relaxation(27, 18**-2, 0.75 * slack))
    return Steered(per_pass, per_pass)


# The first pass has only a rough start to steer by, so it trusts it less.
_PLANE = PerPass(Relaxation(11, 11**-2, 2.0, 0.25, 1), Relaxation(18, 18**-2, 0.75, 0.01, 2))
_FINEST_JOINT = PerPass(Relaxation(5, 7**-2, 2.0, 0.15, 1), Relaxation(14, 14**-2, 0.75, 0.01, 2))

# By the number of dimensions. A high kappa suits rough signals, but flattens a volume's holes.
CONSTANTS = {1: _unsteered(1.0), 2: Steered(_PLANE, _PLANE), 3: _unsteered(0.03)}
JOINT = Steered(_FINEST_JOINT, _PLANE, joint=True)
DIRICHLET_RULE = DirichletRule(10.0)


class Multigrid(Protocol):
    """What the passes ask of the levels. Depth 0 is the finest."""

    coarsest: int

    def first_pass(self, relax: Callable[[Tensor, int], Tensor]) -> Tensor: ...
    def restricted(self, u: Tensor, depth: int) -> Tensor: ...
    def corrected(self, u: Tensor, change: Tensor, overshoot: float, depth: int) -> Tensor: ...
    def relaxed(self, u: Tensor, depth: int, relaxation: Relaxation) -> Tensor: ...


def run(multigrid: Multigrid, constants: Steered, guess: Tensor | None, passes: int) -> Tensor:
    def relax(u: Tensor, depth: int, *, later: bool = False) -> Tensor:
        per_pass = constants.coarser if depth else constants.finest
        relaxation = per_pass.later if later else per_pass.first
        growth = math.pow(constants.kappa_growth, min(depth, constants.growing_levels))
        return multigrid.relaxed(
            u, depth, restated(Relaxation, relaxation, kappa=relaxation.kappa * growth)
        )

    def later_pass(u: Tensor, depth: int) -> Tensor:
        if depth + 1 < multigrid.coarsest:  # which is never relaxed, and so has no change to give
            before = multigrid.restricted(u, depth)
            after = later_pass(before, depth + 1)
            if depth + 1 == constants.twice_from:
                after = later_pass(after, depth + 1)
            u = multigrid.corrected(u, after - before, constants.overshoot, depth)
        return relax(u, depth, later=True)

    u = multigrid.first_pass(relax) if guess is None else relax(guess, 0)
    for _ in range(passes - 1 if multigrid.coarsest else 0):
        u = later_pass(u, 0)
    return u


def solve(
    u: Tensor, guess: Tensor | None, pyramid: Pyramid, passes: int, coupling: Coupling
) -> Tensor:
    constants = CONSTANTS[len(pyramid.levels[0].grid.axes)] if coupling.scales is None else JOINT
    return run(_TensorMultigrid(u, pyramid, coupling), constants, guess, passes)


class _TensorMultigrid:
    def __init__(self, u: Tensor, pyramid: Pyramid, coupling: Coupling) -> None:
        self._u, self._pyramid, self._coupling = u, pyramid, coupling
        levels = pyramid.levels
        self.coarsest = len(levels) - 1
        self._transfers = [level.down for level in levels if level.down is not None]
        self._blocks = {
            depth: blocks_of(grid, movable, walled=pyramid.walled)
            for depth, (grid, movable, _, _) in enumerate(levels)
            if len(grid.axes) == len(grid.long_axes) == 2
        }
        self._moving = [level.movable for level in levels]
        if coupling.scales is not None and len(levels) > 2:
            self._moving[1] = _thinned(levels[1], levels[2])

    def first_pass(self, relax: Callable[[Tensor, int], Tensor]) -> Tensor:
        return self._pyramid.first_pass(self._u, relax)

    def restricted(self, u: Tensor, depth: int) -> Tensor:
        return self._transfers[depth].restrict(u)

    def corrected(self, u: Tensor, change: Tensor, overshoot: float, depth: int) -> Tensor:
        return u + self._moving[depth] * self._transfers[depth].prolong(overshoot * change)

    def relaxed(self, u: Tensor, depth: int, relaxation: Relaxation) -> Tensor:
        if depth in self._blocks:
            blocks = self._blocks[depth]
            weights = steered_weights(u, blocks, relaxation.eta, relaxation.blurs, self._coupling)
        else:
            weights = isotropic_weights(self._pyramid.levels[depth].grid, u.dtype)
        stencil = Stencil(weights, self._moving[depth], relaxation.kappa)
        return stencil.relax(u, relaxation.steps, relaxation.lowest)


def _thinned(level: Level, coarse: Level) -> Tensor:
    """Thin damage needs no coarse level. So a cell moves only if its parent is within one cell of
    a movable one, or of a dead one, which cannot say."""
    assert level.down is not None
    near = coarse.movable | ~coarse.grid.live
    for axis in coarse.grid.axes:
        near = near | shifted(near, axis, 1) | shifted(near, axis, -1)
    return level.movable & level.down.repeat(near)
