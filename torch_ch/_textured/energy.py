"""One round on one tile: gathers the patches' energy, and lowers it.

csrc/cpu/textured/energy.h is its twin.
"""

import torch
from torch import Tensor

from .._core.autograd import recomputed
from .._core.chebyshev import chebyshev
from .constants import Round
from .model import quadratics
from .search import Region, neighbours

_TOGETHER = 128  # patches times channels, which keeps their neighbours in the cache


def change_of(region: Region, damaged: Tensor, starts: Tensor, round: Round) -> Tensor:
    """What to add to the region's values. `damaged` has their shape."""
    with torch.no_grad():
        squares = region.squares()
    parts = [
        recomputed(quadratics, region, neighbours(region, squares, some, round.neighbours), round)
        for some in starts.split(max(1, _TOGETHER // len(damaged)))
    ]
    precisions, slopes = (torch.cat(part) for part in zip(*parts, strict=True))
    pixels, damaged = region.pixels(starts), damaged.flatten(1).T

    def summed(by_patch: Tensor) -> Tensor:
        nothing = by_patch.new_zeros(len(damaged), by_patch.shape[-1])
        return nothing.index_add(0, pixels.flatten(), by_patch.flatten(0, 1))

    # Scaled by the sums of its rows' magnitudes, the matrix has no eigenvalue above 1.
    bounds = summed(precisions.abs() @ damaged.any(1, keepdim=True)[pixels].to(precisions))
    scales = damaged / torch.where(bounds > 0, bounds, torch.inf)
    solution = step = torch.zeros_like(scales)
    for momentum, gain in chebyshev(round.steps, round.lowest):
        own = solution.index_select(0, pixels.flatten()).view(slopes.shape)
        step = momentum * step - gain * scales * summed(slopes + precisions @ own)
        solution = solution + step
    return round.gain * solution.T.reshape(region.values.shape)
