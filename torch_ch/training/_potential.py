"""A potential to learn, which starts as the paper's double well."""

import math

import torch
from torch import Tensor, nn

_KNOTS, _FIRST_BEND = 7, 0.05


class LearnedPotential(nn.Module):
    """Each part is the double well's own, and smooth bends at fixed knots. Their weights are stored
    as logarithms, so the first part stays convex and the second concave."""

    def __init__(self) -> None:
        super().__init__()
        start = torch.tensor([0.0] + [math.log(_FIRST_BEND)] * _KNOTS)
        self.log_convex, self.log_concave = nn.Parameter(start), nn.Parameter(start.clone())

    def convex(self, u: Tensor) -> Tensor:
        return _weighted(self.log_convex.exp(), u.square().square() / 4, u)

    def concave(self, u: Tensor) -> Tensor:
        return 1 / 4 - _weighted(self.log_concave.exp(), u.square() / 2, u)


def _weighted(weights: Tensor, power: Tensor, u: Tensor) -> Tensor:
    knots, width = torch.linspace(-1, 1, _KNOTS, dtype=u.dtype, device=u.device), 1 / (_KNOTS - 1)
    bends = ((u[..., None] - knots).square() + width**2).sqrt()
    return weights[0] * power + bends @ weights[1:]
