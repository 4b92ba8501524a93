"""Where an image's values are placed on the double well.

    phi = (value - middle) / half * amplitude + base

A two-toned image spans both wells. Any other is squeezed into the bottom of one, where the
potential is convex and so cannot separate the image into two levels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .arguments import Settings

_TWO_TONED = 0.75  # most MNIST digits lie above, and nearly all photographs below
_BILEVEL = 0.99
# Amplitude, base and contrast for grey, two-toned and bilevel images. The contrast narrows the
# diffuse interface to about a pixel, without moving it.
_TREATMENTS = ((1 / 16, 1.0, 1.0), (1.0, 0.0, 1.0), (1.0, 0.0, 4.0))


class Survey(NamedTuple):
    """Of each image's known pixels. With none, `low` is inf and `high` is -inf.

    `mean` and `mean_square` are of the values mapped from [low, high] to [-1, 1].
    """

    low: Tensor
    high: Tensor
    mean: Tensor
    mean_square: Tensor


class Scaling(NamedTuple):
    """Per image; csrc/cpu/restore.cpp reads the fields in this order."""

    middle: Tensor
    half: Tensor
    amplitude: Tensor
    base: Tensor
    contrast: Tensor
    low: Tensor
    high: Tensor

    def to_phase(self, value: Tensor) -> Tensor:
        return torch.addcmul(self.base, (value - self.middle) / self.half, self.amplitude)

    def to_value(self, phi: Tensor) -> Tensor:
        unit = (phi - self.base) * (self.contrast / self.amplitude)
        return torch.addcmul(self.middle, unit, self.half)


def middle_and_half(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    low, high = low / 2, high / 2  # halved first, so that no finite range overflows
    half = high - low
    return high + low, half.masked_fill(half < torch.finfo(half.dtype).tiny, 1)


def scaling_for(survey: Survey, settings: Settings) -> Scaling:
    if settings.value_range is None:
        low, high = (x.nan_to_num(0.0, 0.0, 0.0) for x in survey[:2])
    else:
        low, high = (torch.full_like(survey.low, bound) for bound in settings.value_range)
    treatments = low.new_tensor(_TREATMENTS)
    if settings.preset == "auto" and settings.tone == "auto":
        # The variance, as a share of the largest that this mean and range allow.
        squared = survey.mean.square()
        share = (survey.mean_square - squared) / (1 - squared)
        chosen = treatments.index_select(0, (share >= _TWO_TONED).int() + (share >= _BILEVEL))
    else:
        row = {"grey": 0, "auto": 1, "binary": 2}[settings.tone]
        chosen = treatments[row].expand(low.shape[0], -1)
    amplitude, base, contrast = chosen.unbind(1)
    return Scaling(*middle_and_half(low, high), amplitude, base, contrast, low, high)
