"""The one plane in which dust and hair are looked for."""

import torch
from torch import Tensor
from torch.nn import functional

from .._core.pixels import as_truth, known_range, working_dtype
from .._inpaint import inpaint
from .planes import usual_range
from .statistics import flat, quantiles, sampled

_GRAINS = 20  # the range spans at least so many of the usual steps in a calm part of the picture
_REACH = 2  # ranges; a few pixels far beyond all others must not flatten the picture
_RUN, _CALM = 32, 0.25  # pixels whose steps are averaged, and the quantile of those means


def grey_of(images: Tensor, unread: Tensor | None) -> Tensor:
    """(N, H, W) in float32 within 0 to 1, where a flat picture's grain is not stretched to dust."""
    grey = images.new_zeros(images[:, 0].shape, dtype=working_dtype(images.dtype))
    weight = 0.25 / 2 ** (images.shape[1] - 1).bit_length()  # exact, and no range can overflow
    for rows in (slice(top, top + 128) for top in range(0, grey.shape[1], 128)):
        for channel in images[:, :, rows].unbind(1):
            channel = as_truth(channel) if channel.dtype == torch.bool else channel
            grey[:, rows].add_(channel.to(grey.dtype), alpha=weight)
    if unread is None:
        low, high = grey.amin((1, 2), True), grey.amax((1, 2), True)
    else:
        low, high = known_range(grey, ~(unread := unread.any(1)), 2)
        grey.masked_fill_(unread, torch.nan)
    (lower, upper), least = usual_range(grey), _GRAINS * _grain_of(grey)
    reach = _REACH * (upper - lower).maximum(least)
    low, high = low.maximum(lower - reach), high.minimum(upper + reach)
    span = (high - low).maximum(least)
    grey = grey.sub_(low / 2 + high / 2).div_(span).add_(0.5).nan_to_num_(0.5).clamp_(0, 1).float()
    return grey if unread is None else filled(grey, unread)


def _grain_of(grey: Tensor) -> Tensor:
    rows = torch.from_numpy(sampled(grey.numpy(force=True))).flatten(1, 2)
    steps = functional.pad(rows.diff().abs_(), (0, 1))
    calm = quantiles(flat(functional.avg_pool1d(steps / _RUN, _RUN, ceil_mode=True).numpy()), _CALM)
    grain = _RUN * grey.new_tensor(calm[0]).nan_to_num(0)[:, None, None]
    return grain.clamp(max=torch.finfo(grey.dtype).max / (4 * _REACH * _GRAINS))


def filled(planes: Tensor, mask: Tensor, passes: int | None = None) -> Tensor:
    mask = mask & (mask.view(torch.uint8).amin((1, 2), True) == 0)  # unless nothing is known
    return inpaint(planes[:, None], mask[:, None], tone="grey", passes=passes)[:, 0]
