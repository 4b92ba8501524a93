"""L as weights on edges, (Lu)[i] = sum over neighbours j of w[i, j] (u[i] - u[j]), and
Chebyshev's relaxation of L(Lu + kappa u) = f."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.chebyshev import chebyshev
from .._core.tracing import is_plain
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
        self._weights = torch.stack([w.flatten(-dims) for w in weights.values()], -2)
        cells = torch.arange(math.prod(self._space), device=movable.device)
        strides = [math.prod(self._space[k + 1 :]) for k in range(dims)]
        jumps = [sum([a * b for a, b in zip(at, strides, strict=True)]) for at in weights]
        # An edge that leaves the image has no weight, so it may lead anywhere.
        self._neighbours = torch.cat([cells + jump for jump in jumps]).clamp(0, len(cells) - 1)
        self._movable = movable.flatten(-dims).to(self._weights.dtype)
        # Gershgorin's bound on each row puts the scaled operator's spectrum within [0, 1].
        bound = self._magnitude(self._magnitude(self._movable) + tension * self._movable)
        self._scale = self._movable / torch.where(bound > 0, bound, 1)

    def apply(self, u: Tensor) -> Tensor:
        """L(Lu + kappa u), on every cell."""
        return self._apply(u.flatten(-self._dims)).unflatten(-1, self._space)

    def relax(self, u: Tensor, steps: int, lowest: float, source: Tensor | None = None) -> Tensor:
        u = u.flatten(-self._dims)
        source = None if source is None else source.flatten(-self._dims)
        # Autograd would keep every edge's difference of every step.
        frugal = torch.is_grad_enabled() and u.requires_grad and is_plain(u)
        change = torch.zeros_like(u)
        for momentum, gain in chebyshev(steps, lowest):
            excess = checkpoint(self._apply, u, use_reentrant=False) if frugal else self._apply(u)
            excess = excess if source is None else excess - source
            change = torch.addcmul(momentum * change, self._scale, excess, value=-gain)
            u = u + change
        return u.unflatten(-1, self._space)

    def _around(self, u: Tensor) -> Tensor:
        return u.index_select(-1, self._neighbours).unflatten(-1, self._weights.shape[-2:])

    def _laplacian(self, u: Tensor) -> Tensor:
        return (self._weights * (u.unsqueeze(-2) - self._around(u))).sum(-2)

    def _apply(self, u: Tensor) -> Tensor:
        return self._laplacian(torch.add(self._laplacian(u), u, alpha=self._tension))

    def _magnitude(self, x: Tensor) -> Tensor:
        return self._weights.sum(-2) * x + (self._weights.abs() * self._around(x)).sum(-2)
