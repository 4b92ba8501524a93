"""From pixels to pixels in tensor code, for any device and for the gradient.

csrc/cpu/textured/texture.cpp and region.h are its twins.
"""

import functools
import itertools

import torch
from torch import Tensor
from torch.nn import functional

from .._core import progress
from .._core.autograd import recomputed
from .._core.pictures import Filled, each_picture, is_two_valued
from .._core.pixels import clamped, in_working_dtype, keep_known, known_range
from .arguments import TextureSettings
from .constants import PATCHES, Round, rounds_for
from .energy import change_of
from .search import Region


def tensor_texture(inputs: Filled, settings: TextureSettings) -> Tensor:
    return each_picture(functools.partial(_picture, settings=settings), inputs, settings.channels)


def _picture(pixels: Tensor, damaged: Tensor, ignored: Tensor, settings: TextureSettings) -> Tensor:
    image, known = in_working_dtype(pixels), ~(damaged | ignored)
    damaged = damaged.expand(image.shape)
    low, high = known_range(image, known, 2)
    if settings.tone == "auto" and is_two_valued(image, known, low, high):
        return pixels
    low, high = torch.where(low > high, 0, low), torch.where(low > high, 0, high)
    half = high / 2 - low / 2
    image = torch.where(ignored, 0, image)
    varies, half = half > 0, torch.where(half > 0, half, 1)
    start = torch.where(varies, image, 0) / half * (PATCHES.span / 2)

    flags = torch.where(ignored.any(0), torch.inf, damaged.any(0).to(image))
    tiles = functional.max_pool2d(damaged.any(0)[None].to(image), PATCHES.tile, ceil_mode=True)[0]
    corners = (tiles.nonzero() * PATCHES.tile).tolist()
    rounds, change = rounds_for(settings.passes, *flags.shape), torch.zeros_like(image)
    for done, (round, (top, left)) in enumerate(itertools.product(rounds, corners)):
        if done % len(corners) == 0:
            current = start + change
        own = (..., slice(top, top + PATCHES.tile), slice(left, left + PATCHES.tile))
        change[own] += recomputed(_tile_change, current, damaged, flags, top, left, round)
        progress.report(done + 1, len(rounds) * len(corners))

    if settings.value_range is not None:
        low, high = (torch.full_like(low, end) for end in settings.value_range)
    value = image + torch.where(varies, change, 0) / (PATCHES.span / 2) * half
    return keep_known(pixels, clamped(value, low, high), damaged)


def _tile_change(
    values: Tensor, damaged: Tensor, flags: Tensor, top: int, left: int, round: Round
) -> Tensor:
    """`flags` are 1 where a channel is damaged, and infinite where one is ignored."""
    side, margin = round.side, PATCHES.halo + round.side - 1 + PATCHES.radius
    rows, columns = (
        range(first, min(first + PATCHES.tile, size))
        for first, size in zip((top, left), flags.shape, strict=True)
    )

    def around(x: Tensor, outside: float) -> Tensor:
        above, before = min(top, margin), min(left, margin)
        x = x[..., top - above : rows.stop + margin, left - before : columns.stop + margin]
        below, after = above + len(rows) - x.shape[-2], before + len(columns) - x.shape[-1]
        pads = margin - before, margin + after, margin - above, margin + below
        return functional.pad(x, pads, value=outside)

    padded = functional.pad(around(flags, torch.inf), (0, side - 1) * 2, value=torch.inf)
    shares = functional.avg_pool2d(padded[None], side, 1)[0].clamp_max(2)
    tops, lefts = (
        torch.tensor(_lattice(span, size, round), device=flags.device) - span.start + margin
        for span, size in zip((rows, columns), flags.shape, strict=True)
    )
    starts = (tops[:, None] * shares.shape[1] + lefts).flatten()
    starts = starts[(shares.flatten()[starts] > 0) & (shares.flatten()[starts] <= 1)]
    region = Region(around(values, 0), shares, side)
    change = change_of(region, around(damaged, 0), starts, round) if len(starts) else 0 * region[0]
    return change[..., margin:-margin, margin:-margin]


def _lattice(tile: range, size: int, round: Round) -> list[int]:
    """Where patches start along one axis, if they touch the tile or its halo."""
    last = size - round.side
    near = range(tile.start - PATCHES.halo - round.side + 1, tile.stop + PATCHES.halo)
    return [k for k in near if k in (0, last) or (0 < k < last and k % round.stride == round.shift)]
