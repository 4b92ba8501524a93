"""The one plane in which dust and hair are looked for."""

import torch
from torch import Tensor

from .._core.pixels import as_truth, known_range, working_dtype
from .._inpaint import inpaint
from .planes import usual_range


def grey_of(images: Tensor, unread: Tensor | None) -> Tensor:
    """(N, H, W) in float32 within 0 to 1, where a flat picture's grain is not stretched to dust."""
    grey = images.new_zeros(images[:, 0].shape, dtype=working_dtype(images.dtype))
    weight = 0.25 / images.shape[1]  # a quarter of the mean, whose range cannot overflow
    for rows in (slice(top, top + 128) for top in range(0, grey.shape[1], 128)):
        for channel in images[:, :, rows].unbind(1):
            channel = as_truth(channel) if channel.dtype == torch.bool else channel
            grey[:, rows].add_(channel.to(grey.dtype), alpha=weight)
    if unread is None:
        low, high = grey.amin((1, 2), True), grey.amax((1, 2), True)
    else:
        low, high = known_range(grey, ~(unread := unread.any(1)), 2)
        grey.masked_fill_(unread, torch.nan)
    # A few pixels far beyond all others must not flatten the picture.
    lower, upper = usual_range(grey)
    reach = 2 * (upper - lower).maximum(upper.maximum(-lower) / 2)
    low, high = low.maximum(lower - reach), high.minimum(upper + reach)
    span = (high - low).maximum(high.maximum(-low) / 2)
    grey = grey.sub_(low / 2 + high / 2).div_(span).add_(0.5).nan_to_num_(0.5).clamp_(0, 1).float()
    return grey if unread is None else filled(grey, unread)


def filled(planes: Tensor, mask: Tensor, passes: int | None = None) -> Tensor:
    mask = mask & (mask.view(torch.uint8).amin((1, 2), True) == 0)  # unless nothing is known
    return inpaint(planes[:, None], mask[:, None], tone="grey", passes=passes)[:, 0]
