"""The paper's scheme, coarse to fine. csrc/cpu/stepping/pyramid.h is its compiled twin.

A two-toned image spans both wells. Any other is squeezed into the bottom of one, where the
potential is convex and so cannot separate the image into two levels.

A coarse cell holds its children's known share w and the mean m of their known values. It starts
from c * m + (1 - c) * (the level below, interpolated), with c = min(1, _CONFIDENCE * w), and moves
if w < _MOVABLE_BELOW. A level without wide enough holes has nothing to move, so costs no solve.

Among thin samples, where a cell and all around it would move, w is taken relative to the largest of
theirs. Otherwise no level would keep its own values, and the fill would drift to the image's mean.
The cells of a two-toned image still move there, as one sample says little about a cell's tone.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.grid import Grid, Transfer, grid_of
from .._core.pixels import clamped, keep_known
from .arguments import Inputs, Settings
from .checks import warn_of_blow_up
from .fused import ChRestore
from .march import Marcher
from .phase import Phase, WellMapping, middle_and_half

_CONFIDENCE = 1.5
_MOVABLE_BELOW = 0.24
_BLOWN_UP = 2.25  # times as far from the middle of the range as the fill started

_TWO_TONED = 0.75  # most MNIST digits lie above, and nearly all photographs below
_BILEVEL = 0.99
# For grey, two-toned and bilevel images. The contrast narrows the diffuse interface to about a
# pixel, without moving it.
_GREY, _BINARY = WellMapping(1 / 16, 1.0), WellMapping(contrast=4.0)
_MAPPINGS = {
    "auto": (_GREY._replace(holds_samples=1.0), WellMapping(), _BINARY),
    "grey": (_GREY._replace(holds_samples=1.0), _GREY, _GREY),
    "binary": (_BINARY._replace(holds_samples=1.0), _BINARY, _BINARY),
}


def run(chunk: Inputs, settings: Settings, marcher: Marcher, only_gradient: bool) -> Tensor:
    def relax(phi: Tensor, movable: Tensor) -> Tensor:
        return marcher(phase.problem._replace(start=phi, movable=movable))

    phase = Phase(chunk, settings)
    mapping = _mapping(phase, settings.tone)
    data, guess = phase.data(mapping), phase.guess(mapping)
    holds_samples = torch.as_tensor(mapping.holds_samples)
    grid = grid_of(phase.damaged.new_ones(data.shape[1:]), settings.dx)
    start = _smooth_fill(data, phase.kept, grid, holds_samples, relax) if guess is None else guess
    problem = phase.finest(data, start)
    phi = marcher(problem)
    if not only_gradient:
        space, given = list(range(1, phi.ndim)), phase.kept if guess is None else 1
        before = ((problem.start - mapping.base) * given / mapping.amplitude).abs().amax(space)
        after = ((phi - mapping.base) * phase.holes / mapping.amplitude).abs().amax(space)
        some_known = phase.known_range[0].flatten() < torch.inf
        if ((after > _BLOWN_UP * before.clamp(min=1)) & some_known).any():
            warn_of_blow_up(chunk, settings)
    value = clamped(phase.to_value(phi, mapping), phase.low, phase.high)
    return keep_known(chunk.image, value, phase.damaged)


@torch.no_grad()
def _mapping(phase: Phase, tone: str) -> WellMapping:
    """By the known pixels' variance, as a share of the largest that their mean and range allow."""
    middle, half = middle_and_half(*phase.known_range)
    unit = ((phase.image - middle) / half).masked_fill(phase.damaged, 0).flatten(1)
    count = unit.shape[1] - phase.damaged.flatten(1).sum(1)
    squared = (unit.sum(1) / count).square()
    share = (unit.square().sum(1) / count - squared) / (1 - squared)
    rows = (share >= _TWO_TONED).int() + (share >= _BILEVEL)
    chosen = unit.new_tensor(_MAPPINGS[tone]).index_select(0, rows)
    return WellMapping._make(column.reshape(middle.shape) for column in chosen.unbind(1))


def _smooth_fill(
    weighted: Tensor,
    weight: Tensor,
    grid: Grid,
    holds_samples: Tensor,
    relax: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """What the coarser levels make of a level. `weighted` is w * m; both are (images, *space)."""
    if not grid.long_axes:
        return torch.zeros_like(weighted)
    down = Transfer(grid, weight.dtype)
    weighted, weight = down.restrict(weighted), down.restrict(weight)
    phi, largest = weighted / (weight + (weight == 0)), down.coarse.largest_around(weight)
    relative = torch.where((largest > 0) & (largest < _MOVABLE_BELOW), weight / largest, weight)
    confidence = (_CONFIDENCE * relative).clamp(max=1)
    if down.coarse.long_axes and confidence.min() < 1:
        below = _smooth_fill(weighted, weight, down.coarse, holds_samples, relax)
        phi = torch.lerp(below, phi, confidence)
        movable = torch.where(holds_samples > 0, relative, weight) < _MOVABLE_BELOW
        if movable.any():
            phi = relax(phi, movable)
    return down.prolong(phi)


def compiled(settings: Settings) -> ChRestore:
    mappings = tuple(map(tuple, _MAPPINGS[settings.tone]))
    return ChRestore(True, _CONFIDENCE, _MOVABLE_BELOW, _BLOWN_UP, (_TWO_TONED, _BILEVEL), mappings)
