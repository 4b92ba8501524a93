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
from .._core.choices import Kind, Polarity
from .._core.pixels import as_truth, in_working_dtype
from .._core.tracing import is_plain
from .._core.types import Array, Kinds
from .planes import SAMPLES_AT_ONCE
from .search import SIGNS, Search

# Each kind has a subpackage of its name, whose `find` sees the image without what was found before.
_FINDERS = {kind: import_module(f".{kind}", __package__).find for kind in get_args(Kind)}
DEFAULT_SENSITIVITY = 0.5


@overload
def detect(
    image: Tensor,
    kind: Kinds,
    *,
    sensitivity: float = ...,
    polarity: Polarity = ...,
    channel_axis: int | None = None,
) -> Tensor: ...
@overload
def detect(
    image: np.ndarray,
    kind: Kinds,
    *,
    sensitivity: float = ...,
    polarity: Polarity = ...,
    channel_axis: int | None = None,
) -> np.ndarray: ...


def detect(
    image: Array,
    kind: Kinds,
    *,
    sensitivity: float = DEFAULT_SENSITIVITY,
    polarity: Polarity = "both",
    channel_axis: int | None = None,
) -> Array:
    """Finds damage, and returns a mask for `inpaint`.

    Args:
        image: A tensor or NumPy array of any real dtype and range, with the shape
            `(*batch, height, width)`.
        kind: "pixels" for hot and dead pixels, cosmic rays and salt and pepper; "lines" for dead or
            striped rows and columns; "dust" for specks and short fibres on a scan; "hair" for long
            thin curves, however many; or a list of several.
        sensitivity: From 0 to 1. A higher one misses less damage, and marks more good pixels.
        polarity: "light" or "dark" if you know that the damage is lighter or darker than what
            surrounds it, and else "both".
        channel_axis: The axis of colour, such as -1 for H x W x C or 1 for N x C x H x W. Dust and
            hair are then found once for all channels. Without it, each plane is an image.

    Returns:
        A bool array of the image's kind, shape and device, True where damaged. NaN and infinity
        are always marked, and what a masked array hides never is.

    >>> image = torch.rand(40, 60)
    >>> image[7] = 0.25
    >>> detect(image, "lines").any(1).nonzero()
    tensor([[7]])
    """
    settings = checked(kind, sensitivity, polarity)
    tensor = arrays.as_image("image", image, 2)
    arrays.check_channel_axis(channel_axis, tensor, 2)
    if channel_axis is None:
        arrays.warn_of_channels_last(tensor, 2, stacklevel=3)
    hidden = arrays.hidden_in(image, channel_axis, 2)
    moved = arrays.channels_first(tensor, channel_axis, 2)
    mask = damage_in(settings, channel_axis is not None, moved, None, hidden)
    mask = mask if channel_axis is None else mask.movedim(-3, channel_axis).contiguous()
    return mask.to(image.device) if isinstance(image, Tensor) else mask.numpy()


def checked(kind: Any, sensitivity: Any, polarity: Any) -> tuple[str, float, str]:
    """The operator's settings. It takes the kinds as one text, such as "lines,dust"."""
    kinds = list(kind) if isinstance(kind, (list, tuple, set, frozenset)) else [kind]
    for one in kinds or [kind]:
        _options.check_choice("the kind of damage", one, tuple(_FINDERS))
    _options.check_choice("polarity", polarity, get_args(Polarity))
    if _options.number("sensitivity", sensitivity, zero_allowed=True) > 1:
        raise ValueError(f"sensitivity must be from 0 to 1, got {sensitivity}")
    return ",".join([name for name in _FINDERS if name in kinds]), float(sensitivity), polarity


def upgraded(kinds: str, sensitivity: float, polarity: str = "both") -> tuple[str, float, str]:
    """Earlier programs and pickles store the polarity with each kind, as "dark lines,dark dust"."""
    stored, space, _ = kinds.partition(" ")
    return kinds.replace(f"{stored} ", ""), sensitivity, stored if space else polarity


def damage_in(
    settings: tuple[str, float, str],
    has_channels: bool,
    image: Tensor,
    mask: Tensor | None,
    ignore: Tensor | None,
) -> Tensor:
    """`mask` with what is found beside it. Nothing under either mask is read."""
    values = image.detach()
    for name, hidden in (("mask", mask), ("ignore", ignore)):
        if hidden is not None and is_plain(hidden):
            check_mask(hidden, name)
        if hidden is not None:
            values = torch.where(as_truth(hidden), math.nan, in_working_dtype(values))
    found = _operator(values if has_channels else values.unsqueeze(-3), *settings)
    found = found if has_channels else found.squeeze(-3)
    found = found if ignore is None else found & ~as_truth(ignore)
    return found if mask is None else found | as_truth(mask)


def _detect(images: Tensor, *settings: Any) -> Tensor:
    """`images` are (*batch, channels, height, width)."""
    mask = _new_mask(images).zero_()
    if not images.numel():
        return mask
    kinds, sensitivity, polarity = upgraded(*settings)
    shape, search = images.shape[-3:], Search(4 ** (1 - 2 * sensitivity), SIGNS[polarity])
    together = max(1, SAMPLES_AT_ONCE // shape.numel())
    batches = [x.reshape(-1, *shape).split(together) for x in (images, mask)]
    with torch.no_grad(), torch.autocast(images.device.type, enabled=False):
        for batch, marked in zip(*batches, strict=True):
            if batch.is_floating_point() and not batch.sum().isfinite():
                marked.copy_(~batch.isfinite())
            for kind in kinds.split(","):
                unread = marked if marked.view(torch.uint8).max() else None
                marked |= _FINDERS[kind](batch, unread, search)
    return mask


def _new_mask(images: Tensor, *_: Any) -> Tensor:
    return images.new_empty(images.shape, dtype=torch.bool)


_operator = registration.define(
    "detect",
    '(Tensor images, str kinds, float sensitivity, str polarity="both") -> Tensor',
    _detect,
    _new_mask,
)
