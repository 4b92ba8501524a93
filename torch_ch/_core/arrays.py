"""Takes what users pass as arrays to tensors of the operator's rank."""

import numbers
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import fits
from .devices import beside, where_computable
from .options import check_choice

_MOST_CHANNELS = 4


def as_field(name: str, value: Any) -> Tensor:
    """A tensor that shares the array's memory where torch can."""
    if not isinstance(value, Tensor):
        hides_flags = name in ("mask", "ignore") and isinstance(value, np.ma.MaskedArray)
        array = value.filled(0) if hides_flags else np.asarray(value)
        if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
            raise TypeError(f"{name} must hold real numbers of up to 64 bits, not {array.dtype}")
        shareable = array.flags.writeable and array.flags.aligned and array.dtype.isnative
        if not shareable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
            array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
        # NumPy has two types for uint64, and torch knows only one.
        return torch.from_numpy(array.view(np.uint64) if array.dtype.char == "Q" else array)
    if value.is_complex() or value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor of real numbers, not {value.dtype}")
    return value


def as_image(name: str, value: Any, spatial_dims: int) -> Tensor:
    check_choice("spatial_dims", spatial_dims, (1, 2, 3))
    if not isinstance(value, (Tensor, np.ndarray)):
        raise TypeError(
            f"{name} must be a tensor or a NumPy array, not {type(value).__name__}; "
            "convert it with numpy.array"
        )
    image = as_field(name, value)
    if image.ndim < spatial_dims:
        raise ValueError(
            f"{name} of shape {tuple(image.shape)} has fewer axes than spatial_dims={spatial_dims}"
        )
    return where_computable(image)


def with_rank(x: Tensor, rank: int) -> Tensor:
    return x if x.ndim >= rank else x[(None,) * (rank - x.ndim)]


def broadcast_to_rank(name: str, x: Tensor, image: Tensor) -> Tensor:
    aligned = with_rank(x, image.ndim)
    if not fits(aligned, image.shape):
        raise ValueError(
            f"{name} of shape {tuple(x.shape)} does not broadcast to {tuple(image.shape)}"
        )
    return beside(image, aligned)


def channels_first(x: Tensor, channel_axis: int | None, spatial_dims: int) -> Tensor:
    return x if channel_axis is None else x.movedim(channel_axis, -spatial_dims - 1)


def aligned_like_mask(
    name: str, x: Tensor, image: Tensor, spatial_dims: int, channel_axis: int | None
) -> Tensor:
    """`x` with the rank and axis order of channels_first(image). NumPy's rules would be unsafe:
    they would take an (N, H, W) mask for one per channel whenever N equals C."""
    moved = channels_first(image, channel_axis, spatial_dims)
    space = moved.shape[-spatial_dims:]
    aligned, has_channels = None, channel_axis is not None or image.ndim == spatial_dims + 2
    if x.ndim == image.ndim:
        aligned = channels_first(x, channel_axis, spatial_dims)
    elif x.ndim == spatial_dims and x.shape == space:
        aligned = with_rank(x, image.ndim)
    elif has_channels and x.ndim == image.ndim - 1 and x.shape[-spatial_dims:] == space:
        aligned = x.unsqueeze(-spatial_dims - 1)
    if aligned is None or not fits(aligned, moved.shape):
        hint = "; for H x W x C images pass channel_axis=-1" if channel_axis is None else ""
        raise ValueError(
            f"{name} of shape {tuple(x.shape)} does not fit an image of shape "
            f"{tuple(image.shape)}: give it the spatial shape {tuple(space)}, or the image's rank "
            f"with axes of size 1, or its shape less the channel axis, as (N, *space) for an "
            f"(N, C, *space) batch{hint}"
        )
    return beside(image, aligned)


def laid_out_like(image: Tensor, result: Tensor, channel_axis: int | None) -> Tensor:
    """Contiguous, or channels last if the image is: convolutions are faster that way."""
    if channel_axis is not None:
        return result.contiguous()
    # From the strides, as vmap cannot be asked about memory formats.
    if image.ndim in (4, 5) and image.stride(1) == 1 and image.shape[1] == image.stride(-1) > 1:
        return result.movedim(1, -1).contiguous().movedim(-1, 1)
    return result.contiguous()


def hidden_in(image: Any, channel_axis: int | None, spatial_dims: int) -> Tensor | None:
    """A masked array's own mask, with its channels first."""
    if isinstance(image, Tensor) or not isinstance(image, np.ma.MaskedArray):
        return None
    return channels_first(as_field("mask", np.ma.getmaskarray(image)), channel_axis, spatial_dims)


def check_channel_axis(channel_axis: Any, image: Tensor, spatial_dims: int) -> None:
    if channel_axis is None:
        return
    if not isinstance(channel_axis, numbers.Integral):
        raise TypeError(f"channel_axis must be a whole number or None, got {channel_axis!r}")
    if image.ndim <= spatial_dims or not -image.ndim <= int(channel_axis) < image.ndim:
        raise ValueError(
            f"channel_axis={channel_axis} does not fit an image of shape {tuple(image.shape)} "
            f"with {spatial_dims} spatial axes; leave it out for an image without channels"
        )


def warn_of_channels_last(
    image: Tensor, spatial_dims: int, stacklevel: int, remedy: str = "pass channel_axis=-1"
) -> None:
    if image.ndim <= spatial_dims or torch.compiler.is_compiling():
        return
    *others, last = image.shape[-spatial_dims - 1 :]
    if 0 < last <= _MOST_CHANNELS < min(others):
        warnings.warn(
            f"an image of shape {tuple(image.shape)} is taken for a batch of narrow images of "
            f"shape {tuple(image.shape[-spatial_dims:])}. If its last axis holds channels, "
            f"{remedy}. If it is such a batch, say so with a channel axis of its own, as in "
            "images[:, None]",
            stacklevel=stacklevel,
        )
