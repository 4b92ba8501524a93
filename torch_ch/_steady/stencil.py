"""L as weights on edges, (Lu)[i] = sum over neighbours j of w[i, j] (u[i] - u[j]), and
Chebyshev's relaxation of L(Lu + kappa u) = f."""

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.chebyshev import chebyshev
from .._core.tracing import Number, is_plain, repeated
from .grid import Grid, shifted

Weights = Mapping[tuple[int, ...], Tensor]
"""By a neighbour's offset, the weight of each cell's edge to it."""


def isotropic_weights(grid: Grid, dtype: torch.dtype) -> Weights:
    """A = I, in units of the finest spacing."""
    weights = {}
    for axis in grid.axes:
        ahead = grid.joined[axis].to(dtype) * min(1, grid.finest / grid.spacing[axis]) ** 2
        for step, weight in ((1, ahead), (-1, shifted(ahead, axis, -1))):
            weights[tuple(step * (other == axis) for other in grid.axes)] = weight
    return weights


class Stencil:
    """The operator on the movable cells of one level. One gather fetches all neighbours, which
    keeps the launches on a GPU few."""

    def __init__(self, weights: Weights, movable: Tensor, tension: float) -> None:
        self._dims = dims = len(next(iter(weights)))
        self._space, self._tension = movable.shape[-dims:], tension
        count = math.prod(self._space)
        side_by_side = torch.cat(list(weights.values()), -dims)
        self._weights = side_by_side.reshape(*side_by_side.shape[:-dims], len(weights), count)
        strides = [math.prod(self._space[k + 1 :]) for k in range(dims)]
        jumps = [sum([a * b for a, b in zip(at, strides, strict=True)]) for at in weights]
        # An edge that leaves the image has no weight, so it may lead anywhere.
        cells = [torch.arange(jump, jump + count, device=movable.device) for jump in jumps]
        self._neighbours = torch.cat(cells).clamp(0, count - 1)
        moves = movable.flatten(-dims).to(self._weights.dtype)
        diagonal, sizes = self._weights.sum(-2), self._weights.abs()

        def magnitude(x: Tensor) -> Tensor:
            return diagonal * x + (sizes * _around(x, self._neighbours)).sum(-2)

        # Gershgorin's bound on each row puts the scaled operator's spectrum within [0, 1].
        bound = magnitude(magnitude(moves) + tension * moves)
        self._scale = moves / torch.where(bound > 0, bound, 1.0)

    def apply(self, u: Tensor) -> Tensor:
        """L(Lu + kappa u), on every cell."""
        flat = self._apply(u.flatten(-self._dims), self._weights, self._neighbours)
        return flat.unflatten(-1, self._space)

    def relax(self, u: Tensor, steps: int, lowest: float, source: Tensor | None = None) -> Tensor:
        u = u.flatten(-self._dims)
        source = None if source is None else source.flatten(-self._dims)
        # Autograd would keep every edge's difference of every step.
        frugal = torch.is_grad_enabled() and u.requires_grad and is_plain(u)
        apply = partial(checkpoint, self._apply, use_reentrant=False) if frugal else self._apply

        def step(
            u: Tensor, change: Tensor, momentum: Number, gain: Number, scale: Tensor, *edges: Tensor
        ) -> list[Tensor]:
            excess = apply(u, *edges) if source is None else apply(u, *edges) - source
            if isinstance(gain, Tensor):
                excess, gain = gain * excess, 1.0
            change = torch.addcmul(momentum * change, scale, excess, value=-gain)
            return [u + change, change]

        fixed = self._scale, self._weights, self._neighbours
        u, _ = repeated(step, [u, torch.zeros_like(u)], list(chebyshev(steps, lowest)), fixed)
        return u.unflatten(-1, self._space)

    def _apply(self, u: Tensor, weights: Tensor, neighbours: Tensor) -> Tensor:
        def laplacian(x: Tensor) -> Tensor:
            return (weights * (x.unsqueeze(-2) - _around(x, neighbours))).sum(-2)

        return laplacian(torch.add(laplacian(u), u, alpha=self._tension))


def _around(x: Tensor, neighbours: Tensor) -> Tensor:
    return x.index_select(-1, neighbours).unflatten(-1, (-1, x.shape[-1]))
