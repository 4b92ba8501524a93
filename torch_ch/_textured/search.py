"""Finds each patch's neighbours. csrc/cpu/textured/search.h is its twin."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .constants import PATCHES


class Region(NamedTuple):
    """A part of a picture, with a margin as wide as the search.

    Attributes:
        values: (channels, height, width).
        shares: how much is damaged of the patch that starts at each pixel; over 1 if it has an
            ignored pixel or leaves the picture.
    """

    values: Tensor
    shares: Tensor
    side: int

    def pixels(self, starts: Tensor, side: int | None = None) -> Tensor:
        """Those of the squares that start there, on a new last axis; all are flat indices."""
        along = torch.arange(side or self.side, device=starts.device)
        return starts[..., None] + (along[:, None] * self.values.shape[-1] + along).flatten()

    def flattened(self, starts: Tensor) -> Tensor:
        """(channels, ..., pixels): the patches less their own means."""
        pixels = self.pixels(starts)
        patches = self.values.flatten(1).index_select(1, pixels.flatten()).view(-1, *pixels.shape)
        return patches - patches.mean(-1, keepdim=True)

    def squares(self) -> Tensor:
        """The squared length of each flattened patch, over all the channels."""
        side, values = self.side, functional.pad(self.values, (0, self.side - 1) * 2)
        return values.unfold(1, side, 1).unfold(2, side, 1).var((3, 4), False).sum(0) * side**2


class Neighbours(NamedTuple):
    """Each is (patches, neighbours), from the cheapest up."""

    starts: Tensor
    factors: Tensor  # of the squared distance in the cost; 0 where there were too few candidates
    channels: Tensor  # the one that it lends to the covariance


@torch.no_grad()
def neighbours(region: Region, squares: Tensor, starts: Tensor, count: int) -> Neighbours:
    """The patch itself comes first, then `count` others, and one more that sets their scale."""
    radius, side, (channels, _, width) = PATCHES.radius, region.side, region.values.shape
    reach, corners = 2 * radius + 1, starts - radius * width - radius
    windows = region.values.flatten(1)[:, region.pixels(corners, reach + side - 1)]
    windows = windows.transpose(0, 1).unflatten(-1, (reach + side - 1, -1))
    own = (..., *[slice(radius, radius + side)] * 2)
    windows = windows - windows[own].mean((-2, -1), keepdim=True)
    products = functional.conv2d(windows.flatten(0, 1), windows[own], groups=len(starts))

    candidates = region.pixels(corners, reach)
    distances = squares.flatten()[candidates] - 2 * products.flatten(1)
    distances = (distances + squares.flatten()[starts, None]).clamp_min(0)
    offsets = torch.arange(-radius, radius + 1).to(distances).square() / radius**2
    shares = region.shares.flatten()[candidates]
    factors = 1 + PATCHES.distance_cost * (offsets[:, None] + offsets).flatten()
    factors = factors * (1 + PATCHES.damage_cost * shares) * (shares <= 1)
    costs = torch.where(factors > 0, distances * factors, torch.inf)
    costs[:, reach**2 // 2] = -1
    chosen = costs.topk(count + 2, largest=False).indices
    return Neighbours(candidates.gather(1, chosen), factors.gather(1, chosen), chosen % channels)
