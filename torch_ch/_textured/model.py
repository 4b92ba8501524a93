"""The Gaussian of each patch's neighbours, as a part of the energy.

csrc/cpu/textured/model.h and factor.h are its twins.
"""

import torch
from torch import Tensor

from .._core.autograd import damped
from .constants import PATCHES, Round
from .search import Neighbours, Region

# The variance of a ripple of one grey level in 255. The model of a fainter patch swings with
# changes that nobody can see, so its derivative is damped.
_FAINTEST = (PATCHES.span / 255) ** 2


def quadratics(region: Region, found: Neighbours, round: Round) -> tuple[Tensor, Tensor]:
    """w C^-1 as (patches, pixels, pixels); that times u - mu, as (patches, pixels, channels)."""
    flat = region.flattened(found.starts)
    confidence = PATCHES.confidence - region.shares.flatten()[found.starts]
    weights = _weights(flat, confidence, found.factors, round)
    deviations = flat - (weights[..., None] * flat).sum(2, keepdim=True)
    lent = deviations.gather(0, found.channels[None, ..., None].expand(1, *flat.shape[1:]))[0]
    scatter = (weights[..., None] * lent).mT @ lent
    variance = scatter.diagonal(0, 1, 2).mean(1)[:, None, None] + PATCHES.floor
    ridge = round.ridge * torch.eye(flat.shape[-1]).to(flat)
    inverse = torch.linalg.inv(scatter / variance + PATCHES.level + ridge)
    squares, others = flat.detach().square().sum((0, 3)), weights[:, 1:]
    is_odd = squares[:, 0] * others.sum(1) > PATCHES.outlier_ratio * (others * squares[:, 1:]).sum(
        1
    )
    precision = inverse * ((confidence[:, 0] * ~is_odd)[:, None, None] * variance.rsqrt())
    precision = damped(precision, (variance / _FAINTEST).clamp(max=1))
    return precision, precision @ deviations[:, :, 0].permute(1, 2, 0)


def _weights(flat: Tensor, confidence: Tensor, factors: Tensor, round: Round) -> Tensor:
    """They fall to 0 at the last neighbour, so the result is the same whichever of two that tie
    is chosen."""
    costs = (flat - flat[:, :, :1]).square().sum((0, 3)) * factors
    bound = costs.amax(1, keepdim=True)
    left = (bound - costs) / bound.clamp_min(PATCHES.floor)
    others = left * (PATCHES.slope + (1 - PATCHES.slope) * left.square()) * confidence
    own = torch.full_like(bound, round.own_weight)
    weights = torch.cat([own, (others * (factors > 0))[:, 1:]], 1)
    damping = (bound / (_FAINTEST * flat.shape[-1])).clamp(max=1)
    return damped(weights / weights.sum(1, keepdim=True), damping)
