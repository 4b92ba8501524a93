"""Brings images of any dtype and units to one scale, which no single pixel decides."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.pixels import as_truth, known_range, working_dtype
from .search import Search
from .statistics import flat, quantiles, sampled

SAMPLES_AT_ONCE = 2**20
_RARE = 0.001  # the share of pixels that may lie beyond each end of the range
_FEWEST_COUNTS = 8  # pixels; fewer equal spikes on a flat ground are damage
_FARTHEST = 1e9  # ranges, which keeps sums and squares finite

Finder = Callable[[Tensor, Tensor | None, Search], Tensor]


def in_each_plane(find: Callable[[np.ndarray, np.ndarray, Search], np.ndarray]) -> Finder:
    """For a kind that looks at each channel alone. `find` gets (N, H, W) in float32, with NaN where
    it must not read. The ends of the range are at exactly 0 and 1, and rare pixels lie beyond.
    It also gets what one whole number is on that scale, for `noise_of`."""

    def find_in_images(images: Tensor, unread: Tensor | None, search: Search) -> Tensor:
        found = torch.empty(images.shape, dtype=torch.bool)
        together = max(1, SAMPLES_AT_ONCE // images[:, 0].numel())
        for first in range(0, images.shape[1], together):
            chosen = np.s_[:, first : first + together]
            planes = _halved(images[chosen], None if unread is None else unread[chosen])
            marks = find(*_scaled(planes.flatten(0, 1)), search)
            found[chosen] = torch.from_numpy(marks).view(planes.shape)
        return found.to(images.device)

    return find_in_images


def _halved(images: Tensor, unread: Tensor | None) -> Tensor:
    """A copy in floating point, whose range cannot overflow."""
    values = images.new_empty(images.shape, dtype=working_dtype(images.dtype))
    values.copy_(as_truth(images) if images.dtype == torch.bool else images)
    values.mul_(0.5)
    return values if unread is None else values.masked_fill_(unread, torch.nan)


def usual_range(planes: Tensor) -> tuple[Tensor, Tensor]:
    """Of (N, H, W), each as (N, 1, 1). A plane that is nearly all one value has its whole range."""
    sample = flat(sampled(planes.numpy(force=True)))
    rare = max(_RARE, min(2 / sample.shape[1], 0.01))
    low, high = (planes.new_tensor(x)[:, None, None] for x in quantiles(sample, rare, 1 - rare))
    if not (spread := (high > low).flatten()).all():
        others = planes[~spread]
        low[~spread], high[~spread] = known_range(others, ~others.isnan(), 2)
    return low, high


def _scaled(halves: Tensor) -> tuple[np.ndarray, np.ndarray]:
    halves = halves.cpu()
    low, high = usual_range(halves)
    span = torch.where(high > low, high - low, 1)
    sample = flat(sampled(halves.numpy())) - low.numpy()[:, 0]
    whole = ~(np.floor(2 * sample) < 2 * sample).any(1)
    may_be_counts = (sample > 0).sum(1) > _FEWEST_COUNTS
    one = 0.5 / span.flatten().numpy().clip(0.5)
    unit = np.where(whole, one, np.where(may_be_counts, np.nan, 0))
    return halves.sub_(low).div_(span).clamp_(-_FARTHEST, _FARTHEST).float().numpy(), unit
