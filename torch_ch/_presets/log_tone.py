"""tone="log", for linear light and counts: any preset fills asinh(x / s) instead of x.

That is a logarithm above s, and still takes zero and negative values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._call import Fields, Info, Plan
from .._core.options import restated
from .._core.pixels import as_truth, damage_of, in_working_dtype, keep_known, known_range

# s is the mean of this lowest share of the positive known values. That is about their 5 % quantile,
# whose whole gradient would fall on one pixel.
_DARKEST = 0.1
_SAMPLES = 1 << 14
_WIDEST = 2.0**60  # the largest value over s, whose square must be finite


class LogTone(NamedTuple):
    grey: Plan
    value_range: Sequence[float] | None
    spatial_dims: int
    has_channels: bool

    @property
    def takes_walls(self) -> bool:
        return self.grey.takes_walls

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]:
        image, mask, ignore, guess = fields.image, fields.mask, fields.ignore, fields.initial_guess
        if image.numel() == 0:
            return self.grey.solve(fields)
        damaged = damage_of(image, mask, ignore)
        unread = damaged if ignore is None else damaged | as_truth(ignore)
        known = torch.where(unread, 0, in_working_dtype(image))
        scale = _scale(known, self.spatial_dims + self.has_channels)
        # A line after the asinh leaves the ends of value_range where `grey` expects them.
        low, high = self.value_range or (0.0, 1.0)
        first, last = ((x / scale).clamp(-_WIDEST, _WIDEST).asinh() for x in (low, high))
        gain = (high - low) / (last - first)

        def warped(x: Tensor) -> Tensor:
            y = (x / scale).asinh()
            return y if self.value_range is None else low + gain * (y - first)

        if guess is not None:
            guess = warped(torch.where(damaged, guess.to(known.dtype), 0))
        marks = damaged if mask is None else mask
        own = restated(Fields, fields, image=warped(known), mask=marks, initial_guess=guess)
        fill, info = self.grey.solve(own)
        if self.value_range is None:
            limit = torch.finfo(image.dtype if image.is_floating_point() else known.dtype).max
            value = (scale * _sinh(fill)).clamp(-limit, limit)
            ends = known_range(known.detach(), ~unread, self.spatial_dims)
            inside = (fill >= warped(ends[0])) & (fill <= warped(ends[1]))
            rounding = torch.where(inside, value.clamp(*ends) - value, 0)
        else:
            value = scale * _sinh(first + (fill - low) / gain)
            rounding = value.clamp(low, high) - value
        # The way there and back must not carry a value out of the range that it was clamped to.
        return keep_known(image, value + rounding.detach(), damaged), info


def _sinh(x: Tensor) -> Tensor:
    """In older versions, torch's own rounds by a value's place in the batch."""
    return x.expm1() / 2 - (-x).expm1() / 2


def _scale(known: Tensor, dims: int) -> Tensor:
    """For each picture, which is zero where it is not known. It samples the first
    positive value in each of many runs of pixels, as sorting all would outlast the fill."""
    values = known.flatten(-dims)
    largest = values.abs().amax(-1, keepdim=True).nan_to_num(1, 1)  # the fill refuses those
    run = -(-values.shape[-1] // _SAMPLES)
    runs = functional.pad(values, (0, -values.shape[-1] % run)).unflatten(-1, (-1, run))
    samples = runs.gather(-1, (runs > 0).to(torch.uint8).argmax(-1, keepdim=True))[..., 0]
    count = ((samples > 0).sum(-1, keepdim=True) * _DARKEST).long() + 1
    rising = torch.where(samples > 0, samples, largest).sort(-1).values
    scale = (rising / count).cumsum(-1).gather(-1, count - 1)
    scale = torch.where(largest > 0, scale.clamp(largest / _WIDEST, largest), 1)
    return scale.view(*scale.shape[:-1], *(1,) * dims)
