"""`detect`, and the operator torch.ops.torch_ch.detect behind it."""

from __future__ import annotations

import math
from importlib import import_module
from typing import Any, get_args, overload

import numpy as np
import torch
from torch import Tensor

from .._core import arrays, registration
from .._core import options as _options
from .._core.checks import check_mask
from .._core.choices import Kind
from .._core.pixels import as_truth, in_working_dtype
from .._core.tracing import is_plain
from .._core.types import Array, Kinds
from .planes import SAMPLES_AT_ONCE

# Each kind has a module of its name, whose `find` sees the image without what was found before.
_FINDERS = {kind: import_module(f".{kind}", __package__).find for kind in get_args(Kind)}
DEFAULT_SENSITIVITY = 0.5


@overload
def detect(
    image: Tensor, kind: Kinds, *, sensitivity: float = ..., channel_axis: int | None = None
) -> Tensor: ...
@overload
def detect(
    image: np.ndarray, kind: Kinds, *, sensitivity: float = ..., channel_axis: int | None = None
) -> np.ndarray: ...


def detect(
    image: Array,
    kind: Kinds,
    *,
    sensitivity: float = DEFAULT_SENSITIVITY,
    channel_axis: int | None = None,
) -> Array:
    """Finds damage, and returns a mask for `inpaint`.

    Args:
        image: (*batch, height, width), a tensor or NumPy array of any real dtype and range.
        kind: "lines" for dead or stuck rows and columns, "pixels" for hot and dead pixels and salt
            and pepper, "dust" for specks, hairs and thin scratches; or a list of several.
        sensitivity: from 0 to 1. More misses less damage, and marks more that is none.
        channel_axis: the axis of colour, such as -1 for H x W x C or 1 for N x C x H x W. Dust is
            then found once for all channels. Without it, each plane is an image of its own.

    Returns:
        A bool array of the image's kind, shape and device, True where damaged. NaN and infinity
        are always marked, and what a masked array hides never is.

    >>> image = torch.rand(40, 60)
    >>> image[7] = 0.25
    >>> detect(image, "lines").any(1).nonzero()
    tensor([[7]])
    """
    kinds, sensitivity = checked(kind, sensitivity)
    tensor = arrays.as_image("image", image, 2)
    arrays.check_channel_axis(channel_axis, tensor, 2)
    if channel_axis is None:
        arrays.warn_of_channels_last(tensor, 2, stacklevel=3)
    hidden = arrays.hidden_in(image, channel_axis, 2)
    moved = arrays.channels_first(tensor, channel_axis, 2)
    mask = damage_in(kinds, sensitivity, channel_axis is not None, moved, None, hidden)
    mask = mask if channel_axis is None else mask.movedim(-3, channel_axis).contiguous()
    return mask if isinstance(image, Tensor) else mask.numpy()


def checked(kind: Any, sensitivity: Any) -> tuple[str, float]:
    """The kinds as the operator takes them, and the sensitivity."""
    kinds = list(kind) if isinstance(kind, (list, tuple, set, frozenset)) else [kind]
    for one in kinds or [kind]:
        _options.check_choice("the kind of damage", one, tuple(_FINDERS))
    if _options.number("sensitivity", sensitivity, zero_allowed=True) > 1:
        raise ValueError(f"sensitivity must be from 0 to 1, got {sensitivity}")
    return ",".join([name for name in _FINDERS if name in kinds]), float(sensitivity)


def damage_in(
    kinds: str,
    sensitivity: float,
    has_channels: bool,
    image: Tensor,
    mask: Tensor | None,
    ignore: Tensor | None,
) -> Tensor:
    """`mask` with what is found beside it. Nothing under either mask is read."""
    values = in_working_dtype(image.detach())
    for name, hidden in (("mask", mask), ("ignore", ignore)):
        if hidden is not None and is_plain(hidden):
            check_mask(hidden, name)
        values = values if hidden is None else torch.where(as_truth(hidden), math.nan, values)
    found = _operator(values if has_channels else values.unsqueeze(-3), kinds, sensitivity)
    found = found if has_channels else found.squeeze(-3)
    found = found if ignore is None else found & ~as_truth(ignore)
    return found if mask is None else found | as_truth(mask)


def _detect(images: Tensor, kinds: str, sensitivity: float) -> Tensor:
    """`images` are (*batch, channels, height, width), in floating point."""
    mask = _new_mask(images).zero_()
    if not images.numel():
        return mask
    shape, caution = images.shape[-3:], 4 ** (1 - 2 * sensitivity)
    together = max(1, SAMPLES_AT_ONCE // shape.numel())
    batches = [x.reshape(-1, *shape).split(together) for x in (images, mask)]
    with torch.no_grad(), torch.autocast(images.device.type, enabled=False):
        for batch, marked in zip(*batches, strict=True):
            if not batch.sum().isfinite():
                marked.copy_(~batch.isfinite())
            for kind in kinds.split(","):
                known = batch.masked_fill(marked, math.nan) if marked.any() else batch
                marked |= _FINDERS[kind](known, caution)
    return mask


def _new_mask(images: Tensor, *_: Any) -> Tensor:
    return images.new_empty(images.shape, dtype=torch.bool)


_operator = registration.define(
    "detect", "(Tensor images, str kinds, float sensitivity) -> Tensor", _detect, _new_mask
)
