"""Connected regions of a mask."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from . import registration


def connected(region: np.ndarray, seeds: np.ndarray, space: Iterable[int]) -> np.ndarray:
    """The parts of `region` that hold a seed. `space` has the spatial axes, from the end."""
    from scipy import ndimage  # which `import torch_ch` does without

    sides = np.zeros((3,) * region.ndim, bool)
    for axis in space:
        sides[tuple(slice(None) if k == axis else 1 for k in range(-region.ndim, 0))] = True
    parts, count = ndimage.label(region, sides)
    seeded = np.zeros(count + 1, bool)
    seeded[parts[seeds & region]] = True
    return seeded[parts]


def reached(damaged: Tensor, known: Tensor, dims: int) -> Tensor:
    """The damage that a known pixel reaches without crossing one that is neither. Both masks have
    the whole spatial shape."""
    return _operator(*torch.broadcast_tensors(damaged, known), dims)


def _reached(damaged: Tensor, known: Tensor, dims: int) -> Tensor:
    holes, seeds = damaged.numpy(force=True), known.numpy(force=True)
    found = holes & connected(holes | seeds, seeds, range(-dims, 0))
    return torch.from_numpy(found).contiguous().to(damaged.device)


_operator = registration.define(
    "reached",
    "(Tensor damaged, Tensor known, int dims) -> Tensor",
    _reached,
    lambda damaged, *_: damaged.new_empty(damaged.shape),
)
