"""Where an image's values are placed on the double well.

    phi = (value - middle) / half * amplitude + base

A two-toned image spans both wells. Any other is squeezed into the bottom of one, where the
potential is convex and so cannot separate the image into two levels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .arguments import Settings

_TWO_TONED = 0.75  # photographs stay below 0.6, and MNIST digits are near 0.85
_BILEVEL = 0.99
_BILEVEL_CONTRAST = 4.0  # narrows the diffuse interface to about a pixel, without moving it
_GREY_AMPLITUDE = 1 / 16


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
    one = torch.ones_like(low)
    amplitude, base, contrast = one, torch.zeros_like(low), one
    if settings.preset == "auto":
        # The variance, as a share of the largest that this mean and range allow.
        squared = survey.mean.square()
        share = (survey.mean_square - squared) / (1 - squared)
        if settings.tone != "auto":
            share = one if settings.tone == "binary" else base
        two_toned = share >= _TWO_TONED
        amplitude = one.where(two_toned, _GREY_AMPLITUDE)
        base = base.where(two_toned, 1)
        contrast = one.masked_fill(share >= _BILEVEL, _BILEVEL_CONTRAST)
    return Scaling(*middle_and_half(low, high), amplitude, base, contrast, low, high)
