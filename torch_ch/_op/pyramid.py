"""The coarse-to-fine start of the default preset. csrc/cpu/pyramid.h is its compiled twin.

A coarse cell holds its children's known share w and the mean m of their known values. It starts
from c * m + (1 - c) * (the level below, interpolated), with c = min(1, CONFIDENCE * w), and moves
if w < MOVABLE_BELOW. A level without wide enough holes has nothing to move, so costs no solve.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

CONFIDENCE = 1.5
MOVABLE_BELOW = 0.24

Relax = Callable[[Tensor, Tensor], Tensor]
"""Takes a level's field and its movable cells to the field after the Cahn-Hilliard stages."""

_POOL = (functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d)
_LINEAR = ("linear", "bilinear", "trilinear")


def smooth_fill(weighted: Tensor, weight: Tensor, relax: Relax) -> Tensor:
    """What the coarser levels make of a level. `weighted` is w * m; both are (images, *space)."""
    space = weight.shape[1:]
    if space.numel() == 1:
        return torch.zeros_like(weighted)
    weighted, weight = _restrict(weighted), _restrict(weight)
    phi = weighted / (weight + (weight == 0))
    confidence = (CONFIDENCE * weight).clamp(max=1)
    if weight[0].numel() > 1 and confidence.min() < 1:
        phi = torch.lerp(smooth_fill(weighted, weight, relax), phi, confidence)
        movable = weight < MOVABLE_BELOW
        if movable.any():
            phi = relax(phi, movable)
    fine = functional.interpolate(phi.unsqueeze(1), scale_factor=2, mode=_LINEAR[len(space) - 1])
    for axis, size in enumerate(space, 2):
        fine = fine.narrow(axis, 0, size)
    return fine.squeeze(1)


def _restrict(x: Tensor) -> Tensor:
    window = [min(2, size) for size in x.shape[1:]]
    return _POOL[len(window) - 1](x.unsqueeze(1), window, ceil_mode=True).squeeze(1)
