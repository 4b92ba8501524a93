"""The default: the steady state L(Lu + kappa u) = 0 of a Cahn-Hilliard flow whose mobility and
surface energy both follow the image's own edges. csrc/cpu/steady/passes.h is its compiled twin.

A pass visits the levels from coarse to fine. A visit steers by the fill so far, and relaxes.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .._call import Info
from .._core import options as _options
from .._core.options import Options
from .._steady import plan as steady
from .._steady.arguments import METHODS, Method
from .._steady.pyramid import Pyramid
from .._steady.steering import steered_weights
from .._steady.stencil import Stencil, isotropic_weights

OPTIONS = (*steady.OPTIONS, "passes", "initial_guess")
TONES = ("auto", "binary", "grey", "labels")


class _Visit(NamedTuple):
    steps: int
    lowest: float  # the steps damp the spectrum from here to 1
    tension: float  # kappa, on the finest level
    eta: float = 0.0
    blurs: int = 1  # or 2


def _visits(dims: int) -> tuple[_Visit, _Visit]:
    """Of the first pass, and of later ones."""
    if dims == 2:  # the first pass has only a rough start to steer by, so it trusts it less
        return _Visit(11, 11**-2, 2.0, 0.25, 1), _Visit(18, 18**-2, 0.75, 0.01, 2)
    # Steps without steering are cheap. Tension suits rough signals, but flattens a volume's holes.
    slack = 1.0 if dims == 1 else 0.03
    return _Visit(16, 11**-2, 2.0 * slack), _Visit(27, 18**-2, 0.75 * slack)


_TENSION_GROWTH, _GROWING_LEVELS = 2.2, 5
_OVERSHOOT = 1.2  # a coarse level's change falls short, as its rim is held still
_TWICE_FROM = 3  # this level's part of a later pass is run twice, for the sake of wide holes
_MOVABLE_BELOW = 0.1
_PASSES, _MOST_PASSES = 2, 1000


class SteeredInfo(Info):
    preset = "steered"


def plan(options: Options, spatial_dims: int) -> steady.Steady:
    passes = _options.count("passes", options.get("passes", _PASSES), 1, _MOST_PASSES)
    if options["tone"] == "labels" and "initial_guess" in options:
        raise ValueError("tone='labels' fills each class from its own start; drop initial_guess")
    first, later = _visits(spatial_dims)
    steps = first.steps, (passes - 1) * later.steps
    return steady.plan("steered", options, spatial_dims, passes, steps, SteeredInfo)


def _solve(u: Tensor, guess: Tensor | None, pyramid: Pyramid, passes: int) -> Tensor:
    levels = pyramid.levels
    first, later = _visits(len(levels[0].grid.axes))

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


def _constants(dims: int) -> tuple[float, ...]:
    first, later = _visits(dims)
    return *first, *later, _TENSION_GROWTH, _GROWING_LEVELS, _TWICE_FROM, _OVERSHOOT


METHODS["steered"] = Method(
    _solve,
    _MOVABLE_BELOW,
    clamps=True,
    has_fixed_steps=True,
    kernel="ch_steered",
    constants=_constants,
)
