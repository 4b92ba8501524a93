"""Which cells of a level are joined, and how values pass between levels.

Fields are (*batch, *space), so spatial axes are counted from the end. Axes are halved one at a
time. Two cells merge unless a wall runs between them; their parent is then dead, like an ignored
pixel. So a wall stays closed on every level, and is never more than a cell thick.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_ALIKE = 2**0.5  # axes are halved together if their spacings are within this ratio


def shifted(x: Tensor, axis: int, offset: int) -> Tensor:
    """Entry i is x[i + offset], and zero beyond the ends."""
    # Here and in the steering, negative padding crops, as a slice is a dozen nodes to ONNX.
    if abs(offset) >= x.shape[axis]:  # older ONNX runtimes would leave the padding unwritten
        return torch.zeros_like(x)
    return functional.pad(x, (0, 0) * (-1 - axis) + (-offset, offset))


def _resized(x: Tensor, axis: int, size: int) -> Tensor:
    more = size - x.shape[axis]
    return functional.pad(x, (0, 0) * (-1 - axis) + (0, more)) if more else x


def _paired(x: Tensor, axis: int) -> Tensor:
    """The axis becomes one of parents, and in its own place one of their two children."""
    count = (x.shape[axis] + 1) // 2
    return _resized(x, axis, 2 * count).unflatten(axis, (count, 2))


def _pairs(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    paired = _paired(x, axis)
    return paired.select(axis, 0), paired.select(axis, 1)


def _woven(first: Tensor, second: Tensor, axis: int, size: int) -> Tensor:
    return _resized(torch.stack([first, second], axis).flatten(axis - 1, axis), axis, size)


def finest_spacing(shape: Sequence[int], spacing: Sequence[float]) -> float:
    """The smallest of an axis that has more than one cell."""
    return min([spacing[axis] for axis in range(-len(spacing), 0) if shape[axis] > 1] or [1.0])


def axes_to_halve(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    limit = _ALIKE * finest_spacing(shape, spacing)
    return [axis for axis in range(-len(spacing), 0) if shape[axis] > 1 and spacing[axis] < limit]


@dataclass(frozen=True)  # torch 2.9 cannot compile the properties of a named tuple
class Grid:
    live: Tensor
    joined: tuple[Tensor, ...]  # for each axis: whether a cell is joined to the next
    spacing: tuple[float, ...]

    @property
    def axes(self) -> range:
        return range(-len(self.spacing), 0)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis in self.axes if self.live.shape[axis] > 1]

    @property
    def finest(self) -> float:
        return finest_spacing(self.live.shape, self.spacing)

    def largest_around(self, x: Tensor) -> Tensor:
        """Of each cell and those that touch it, but not across a wall. `x` is not negative."""
        for axis in self.long_axes:
            joined = self.joined[axis]
            x = x.maximum(shifted(x, axis, 1) * joined).maximum(shifted(x * joined, axis, -1))
        return x


def grid_of(live: Tensor, spacing: Sequence[float]) -> Grid:
    joined = tuple(live & shifted(live, axis, 1) for axis in range(-len(spacing), 0))
    return Grid(live, joined, tuple(spacing))


class _Halving(NamedTuple):
    """Along one axis. Each pair has an entry for the first child and one for the second."""

    axis: int
    size: int
    share: Tensor  # of the child in its parent's mean, paired
    near: tuple[Tensor, Tensor]  # whether the child starts from its parent
    far: tuple[Tensor, Tensor]  # the weight of the parent's neighbour on its side


def _halve(fine: Grid, axis: int, dtype: torch.dtype) -> tuple[Grid, _Halving]:
    children = _pairs(fine.live, axis)
    within, onwards = _pairs(fine.joined[axis], axis)
    live = within | (children[0] ^ children[1])
    joined = []
    for other in fine.axes:
        touching = onwards if other == axis else torch.logical_or(*_pairs(fine.joined[other], axis))
        joined.append(touching & live & shifted(live, other, 1))
    whole = live.to(dtype)
    near = [child * whole for child in children]
    count, far_weight = within.to(dtype) + 1.0, whole * -0.75 + 1.0
    # The child of a dead parent takes after the neighbour that it is joined to.
    reaches = shifted(onwards & live, axis, -1), onwards & shifted(live, axis, 1)
    share, far = torch.stack(near, axis) / count.unsqueeze(axis), [x * far_weight for x in reaches]
    spacing = tuple(fine.spacing[a] * (2 if a == axis else 1) for a in fine.axes)
    halving = _Halving(axis, fine.live.shape[axis], share, (near[0], near[1]), (far[0], far[1]))
    return Grid(live, tuple(joined), spacing), halving


class Transfer:
    """From a level to the next coarser one, `coarse`, and back."""

    def __init__(self, fine: Grid, dtype: torch.dtype) -> None:
        self.coarse = fine
        self._halvings = []
        for axis in axes_to_halve(fine.live.shape, fine.spacing):
            self.coarse, halving = _halve(self.coarse, axis, dtype)
            self._halvings.append(halving)
        self.children = 2 ** len(self._halvings)

    def restrict(self, x: Tensor) -> Tensor:
        for axis, _, share, _, _ in self._halvings:
            x = (share * _paired(x, axis)).sum(axis)
        return x

    def prolong(self, x: Tensor) -> Tensor:
        for axis, size, _, near, far in self._halvings[::-1]:
            own = near[0] * x, near[1] * x
            first = own[0] + far[0] * (shifted(x, axis, -1) - own[0])
            second = own[1] + far[1] * (shifted(x, axis, 1) - own[1])
            x = _woven(first, second, axis, size)
        return x

    def repeat(self, x: Tensor) -> Tensor:
        """Each child takes its parent's value."""
        for axis, size, *_ in self._halvings[::-1]:
            x = _woven(x, x, axis, size)
        return x

    def prolong_adjoint(self, x: Tensor) -> Tensor:
        for axis, _, _, near, far in self._halvings:
            first, second = _pairs(x, axis)
            own = near[0] * (1 - far[0]) * first + near[1] * (1 - far[1]) * second
            x = own + shifted(far[0] * first, axis, 1) + shifted(far[1] * second, axis, -1)
        return x


def peel(u: Tensor, damaged: Tensor, grid: Grid) -> Tensor:
    """An onion-peel fill, which crosses no wall.

    Layer by layer from the known pixels, each cell takes the mean of its neighbours so far. `u`
    is zero where it is not known.
    """

    def around(x: Tensor) -> Tensor:
        return torch.stack([shifted(x, a, step) for a in grid.axes for step in (-1, 1)]).sum(0)

    while True:
        count = around(grid.live & ~damaged)
        layer = damaged & (count > 0)
        if not layer.any():
            return u
        u = torch.where(layer, around(u) / count.clamp(min=1), u)
        damaged = damaged & ~layer
