"""torch.ops.torch_ch.grain. It is tensor code but for the search, and the fills that it calls."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import pictures
from .._core.options import restated
from .._core.pictures import Filled
from .._core.pixels import (
    as_signed,
    clamped,
    from_signed,
    in_dtype_of,
    in_working_dtype,
    known_range,
)
from .._native.host import on_host
from .._native.route import choose_route
from .._steady.arguments import FillInputs, FillSettings
from .._steady.methods import METHODS
from .._steady.operator import fill
from .._textured.arguments import TextureSettings
from .._textured.operator import texture
from .donors import WINDOW, Donors
from .residues import residues


class GrainSettings(NamedTuple):
    """Its own, and the FillSettings of the fill that it is added to."""

    amount: float
    rounds: int  # of the textured preset, or 0
    method: str
    passes: int
    spacing: Sequence[float]
    value_range: Sequence[float] | None
    tone: str
    channels: bool
    backend: str


# Exported programs store this, so it may only grow, at the end and with defaults.
SCHEMA = (
    "Tensor image, Tensor mask, Tensor? ignore, float amount, int rounds, str method, int passes, "
    "float[] spacing, float[]? value_range, str tone, bool channels, str backend"
)


def _grained(inputs: Filled, settings: GrainSettings) -> Tensor:
    if choose_route(settings.backend, inputs.image.device).borrows:
        return on_host(_grained, inputs, settings)
    if min(inputs.image.shape[-2:]) < WINDOW:
        return inputs.image
    each = functools.partial(_picture, settings=settings)
    return pictures.each_picture(each, inputs, settings.channels)


def _picture(pixels: Tensor, damaged: Tensor, ignored: Tensor, settings: GrainSettings) -> Tensor:
    pixels, unusable = pixels.contiguous(), damaged | ignored
    image, has_ignored = in_working_dtype(pixels), bool(ignored.view(torch.uint8).max())
    if has_ignored:
        low, high = known_range(image, ~unusable, 2)
    else:  # where these are the clamp, the fill has kept within them
        low, high = image.amin((1, 2), keepdim=True), image.amax((1, 2), keepdim=True)
    if settings.tone == "auto" and pictures.is_two_valued(image, ~unusable, low, high):
        return pixels
    low, high = torch.where(low > high, 0, low), torch.where(low > high, 0, high)
    guide = _guide(image.where(~ignored, low) if has_ignored else image, low, high)
    donors = Donors(guide, pictures.in_any_channel(unusable), settings.backend)
    refill = functools.partial(_refill, settings=settings)
    found = list(residues(pixels, damaged, ignored, donors, refill))
    if not found:
        return pixels
    places, values = (torch.cat(part) for part in zip(*found, strict=True))
    places, shared = places.unique(return_inverse=True)
    values = values.nan_to_num(0, 0, 0)  # differences near the dtype's limit overflow
    value = image.flatten(1)[:, places].T.index_add(0, shared, values, alpha=settings.amount).T
    if settings.value_range is not None:
        value = clamped(value, *(value.new_tensor(end) for end in settings.value_range))
    elif METHODS[settings.method].clamps:
        value = clamped(value, low[:, 0], high[:, 0])
    result = as_signed(pixels).flatten(1).clone()
    new, old = as_signed(in_dtype_of(pixels, value)), result[:, places]
    result[:, places] = torch.where(damaged.flatten(1)[:, places], new, old)
    return from_signed(result, pixels.dtype).view_as(pixels)


@torch.no_grad()
def _guide(image: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The mean of the channels, each on [0, 1]."""
    guide = torch.zeros_like(image[0], dtype=torch.float32)
    for values, bottom, half in zip(image, low, high / 2 - low / 2, strict=True):
        if half > 0:
            guide.addcdiv_(torch.add(-bottom / 2, values, alpha=0.5), half, value=1 / len(image))
    return guide


def _refill(windows: Tensor, hidden: Tensor, settings: GrainSettings) -> Tensor:
    steady = restated(FillSettings, settings, value_range=None, tone="grey", channels=True)
    filled = fill(FillInputs(windows, hidden, None, None), steady)
    if not settings.rounds:
        return filled
    return texture(
        Filled(filled, hidden, None), restated(TextureSettings, steady, passes=settings.rounds)
    )


grain = pictures.refinement("grain", SCHEMA, GrainSettings, _grained, _grained)
