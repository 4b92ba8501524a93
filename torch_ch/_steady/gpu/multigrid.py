"""The levels of a batch, and the launches for each thing that ../passes.py asks of them.

What is launched depends on the shapes and the settings alone, and nothing waits for the host.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.chebyshev import chebyshev
from ..._core.grid import axes_to_halve, finest_spacing
from ..passes import Relaxation
from . import launch, smoother, steering, transfer


class Coupling(NamedTuple):
    """How the planes make structure tensors."""

    channels: int  # of a picture, which steer together if they share their damage
    group: int  # the planes of a system
    shared: Tensor  # for each picture, whether they do
    scales: Tensor  # of each plane's slopes


class _Level(NamedTuple):
    sums: Tensor  # the known pixels' part of each cell's mean, and then each system's known share
    movable: Tensor
    along: tuple[float, float]  # the finest spacing over that of each axis
    shifts: tuple[int, int]  # to the next level; both are 0 on the last, which is a point


class Multigrid:
    def __init__(
        self,
        sums: Tensor,
        damaged: Tensor,
        spacing: Sequence[float],
        coupling: Coupling,
        thins: bool,
    ) -> None:
        self._coupling, self._planes = coupling, len(coupling.scales)
        self._levels: list[_Level] = []
        movable = damaged
        while True:
            space = sums.shape[1:]
            finest, halved = finest_spacing(space, spacing), axes_to_halve(space, spacing)
            along = min(1, finest / spacing[0]), min(1, finest / spacing[1])
            shifts = int(-2 in halved), int(-1 in halved)
            self._levels.append(_Level(sums, movable, along, shifts))
            if not halved:
                break
            sums = self.restricted(sums, len(self._levels) - 1)
            spacing = [size * (1 + shift) for size, shift in zip(spacing, shifts, strict=True)]
            known = sums[self._planes :]
            movable = torch.empty_like(known, dtype=torch.bool)
            _for_each_cell(transfer.find_movable, known, known, movable)
        self.coarsest = len(self._levels) - 1
        self._moving = [level.movable for level in self._levels]
        if thins and self.coarsest > 1:
            (_, movable, _, shifts), coarse = self._levels[1:3]
            self._moving[1] = moving = torch.empty_like(movable)
            _for_each_cell(transfer.thin, moving, movable, coarse.movable, moving, *shifts)

    def first_pass(self, relax: Callable[[Tensor, int], Tensor]) -> Tensor:
        u = self._levels[-1].sums[: self._planes]
        for depth, (sums, movable, _, shifts) in reversed(list(enumerate(self._levels))):
            weighted, known = sums[: self._planes], sums[self._planes :]
            coarse, u = u, torch.empty_like(weighted)
            arrays = coarse, weighted, known, movable, u
            _for_each_cell(transfer.start_level, u, *arrays, self._coupling.group, *shifts)
            if depth < self.coarsest:
                u = relax(u, depth)
        return u

    def restricted(self, u: Tensor, depth: int) -> Tensor:
        shifts = self._levels[depth].shifts
        space = [(size + shift) >> shift for size, shift in zip(u.shape[1:], shifts, strict=True)]
        coarse = u.new_empty(len(u), *space)
        launch.launch(transfer.restrict, coarse.numel(), u, coarse, *shifts, *u.shape[1:])
        return coarse

    def corrected(self, u: Tensor, change: Tensor, overshoot: float, depth: int) -> Tensor:
        result, shifts = torch.empty_like(u), self._levels[depth].shifts
        arrays = u, change, self._moving[depth], result
        _for_each_cell(transfer.correct, u, *arrays, overshoot, self._coupling.group, *shifts)
        return result

    def relaxed(self, u: Tensor, depth: int, relaxation: Relaxation) -> Tensor:
        weights, moving = self._weights(u, self._levels[depth], relaxation), self._moving[depth]
        kappa, group = relaxation.kappa, self._coupling.group
        scale = torch.empty_like(moving, dtype=u.dtype)
        source, correction, previous, spare = (torch.empty_like(u) for _ in range(4))
        (_, gain), *later = chebyshev(relaxation.steps, relaxation.lowest)
        arrays = u, weights, moving, scale, source, correction, previous
        _for_each_cell(smoother.first_step, scale, *arrays, kappa, gain, group)
        for momentum, gain in later:
            inputs = correction, previous, source, weights, scale
            _for_each_cell(smoother.step, scale, *inputs, spare, kappa, momentum, gain, group)
            correction, previous, spare = spare, correction, previous
        return u + correction

    def _weights(self, u: Tensor, level: _Level, relaxation: Relaxation) -> Tensor:
        channels, group, shared, scales = self._coupling
        systems, *space = level.movable.shape
        structure = u.new_empty(3 * systems, *space, dtype=torch.float64)
        arrays = u, level.movable, scales, shared, structure
        _for_each_cell(
            steering.structure_tensor, u[::channels], *arrays, *level.along, channels, group
        )
        for _ in range(relaxation.blurs):
            sharp, structure = structure, torch.empty_like(structure)
            _for_each_cell(steering.blur, sharp, sharp, structure)
        weights = u.new_empty(4 * systems, *space)
        _for_each_cell(
            steering.edge_weights, level.movable, structure, weights, relaxation.eta, *level.along
        )
        return weights


def _for_each_cell(kernel: object, stack: Tensor, *arguments: Tensor | float) -> None:
    launch.launch(kernel, stack.numel(), *arguments, *stack.shape[1:])
