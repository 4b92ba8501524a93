"""Hands images to a finder that looks at each channel alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.pixels import known_range

SAMPLES_AT_ONCE = 2**20
Finder = Callable[[Tensor, float], Tensor]


def in_each_plane(find: Finder) -> Finder:
    """`find` gets (N, H, W), with each plane's extremes at exactly 0 and 1. NaN stays."""

    def find_in_images(images: Tensor, caution: float) -> Tensor:
        found = []
        for given in images.flatten(0, 1).split(
            max(1, SAMPLES_AT_ONCE // images.shape[2:].numel())
        ):
            planes = given / 2  # or the range might overflow
            low, high = known_range(planes, ~planes.isnan(), 2)
            found.append(
                find(planes.sub_(low).div_(torch.where(high > low, high - low, 1)), caution)
            )
        return torch.cat(found).view(images.shape)

    return find_in_images
