"""L as weights on edges, (Lu)[i] = sum over neighbours j of w[i, j] (u[i] - u[j]), and
Chebyshev's relaxation of L(Lu + kappa u) = f."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from .._core.autograd import recomputed
from .._core.chebyshev import chebyshev
from .._core.grid import Grid, shifted
from .._core.tracing import Number, is_plain, is_recorded, repeated

Weights = Mapping[tuple[int, ...], Tensor]
"""By the offset of a neighbour that comes later in memory, the weight of each cell's edge to it."""


def isotropic_weights(grid: Grid, dtype: torch.dtype) -> Weights:
    """A = I, in units of the finest spacing."""
    return {
        tuple(int(other == axis) for other in grid.axes): grid.joined[axis].to(dtype)
        * min(1, grid.finest / grid.spacing[axis]) ** 2
        for axis in grid.axes
    }


class Stencil:
    """The operator on the movable cells of one level.

    The cells are laid out in one row, so a neighbour is a fixed jump away. An edge that leaves the
    image has no weight, so it may lead anywhere.
    """

    def __init__(self, weights: Weights, movable: Tensor, kappa: float) -> None:
        self._dims = dims = len(next(iter(weights)))
        self._space, self._kappa = movable.shape[-dims:], kappa
        strides = [math.prod(self._space[k + 1 :]) for k in range(dims)]
        self._jumps = [sum([a * b for a, b in zip(at, strides, strict=True)]) for at in weights]
        self._weights = ahead = tuple(x.flatten(-dims) for x in weights.values())
        behind = [shifted(x, -1, -jump) for x, jump in zip(ahead, self._jumps, strict=True)]
        moves, around = movable.flatten(-dims).to(ahead[0].dtype), _stacked([*ahead, *behind])
        diagonal, sizes = around.sum(-2), around.abs()

        def magnitude(x: Tensor) -> Tensor:
            neighbours = [shifted(x, -1, sign * jump) for sign in (1, -1) for jump in self._jumps]
            return diagonal * x + (sizes * _stacked(neighbours)).sum(-2)

        # Gershgorin's bound on each row puts the scaled operator's spectrum within [0, 1].
        bound = magnitude(magnitude(moves) + kappa * moves)
        self._scale = moves / torch.where(bound > 0, bound, 1.0)

    def apply(self, u: Tensor) -> Tensor:
        """L(Lu + kappa u), on every cell."""
        return self._apply(u.flatten(-self._dims), *self._weights).unflatten(-1, self._space)

    def relax(self, u: Tensor, steps: int, lowest: float, source: Tensor | None = None) -> Tensor:
        u = u.flatten(-self._dims)
        source = None if source is None else source.flatten(-self._dims)
        # Autograd would keep every edge's difference of every step.
        apply = partial(recomputed, self._apply) if is_plain(u) else self._apply

        def step(
            u: Tensor, change: Tensor, momentum: Number, gain: Number, scale: Tensor, *edges: Tensor
        ) -> list[Tensor]:
            residual = apply(u, *edges) if source is None else apply(u, *edges) - source
            if isinstance(gain, Tensor):
                change = momentum * change - gain * scale * residual
            else:
                change = torch.addcmul(momentum * change, scale, residual, value=-gain)
            return [u + change, change]

        fixed = self._scale, *self._weights
        u, _ = repeated(step, [u, torch.zeros_like(u)], list(chebyshev(steps, lowest)), fixed)
        return u.unflatten(-1, self._space)

    def _apply(self, u: Tensor, *weights: Tensor) -> Tensor:
        in_place = not any(is_recorded(x) for x in (u, *weights))
        add_laplacian = self._add_in_place if in_place else self._added
        potential = add_laplacian(self._kappa * u, u, weights)
        return add_laplacian(torch.zeros_like(u), potential, weights)

    def _added(self, total: Tensor, x: Tensor, weights: Sequence[Tensor]) -> Tensor:
        """total + Lx. What flows out of one end of an edge flows into the other."""
        for weight, jump in zip(weights, self._jumps, strict=True):
            flux = weight * (x - shifted(x, -1, jump))
            total = total + flux - shifted(flux, -1, -jump)
        return total

    def _add_in_place(self, total: Tensor, x: Tensor, weights: Sequence[Tensor]) -> Tensor:
        """The same with fewer copies, where nothing records the operations."""
        for weight, jump in zip(weights, self._jumps, strict=True):
            difference, own = x[..., :-jump] - x[..., jump:], weight[..., :-jump]
            total[..., :-jump].addcmul_(own, difference)
            total[..., jump:].addcmul_(own, difference, value=-1)
        return total


def _stacked(rows: list[Tensor]) -> Tensor:
    """On the last axis but one. To ONNX, torch.stack is two more nodes for each."""
    return torch.cat(rows, -1).unflatten(-1, (len(rows), -1))
