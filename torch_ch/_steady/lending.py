"""Channels of a picture that differ in damage lend each other their detail.

For a channel c with the damage m, all the channels are filled jointly as if they had that damage.
What that fill F misses can be seen in the others, and predicts what it misses in c:

    u_c = F_c + sum of a_k (u_k - F_k)   in m,

where the slopes a come from regression.py.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.pixels import (
    as_truth,
    damage_of,
    in_dtype_of,
    in_working_dtype,
    known_range,
    working_dtype,
)
from .._core.regions import reached
from .._core.tracing import any_of
from . import regression
from .arguments import FillInputs, FillSettings
from .tensor_fill import toned
from .windows import BLOCK, Windows, any_in_plane, grown, windows_around

Fill = Callable[[FillInputs, FillSettings], Tensor]


class Lending(NamedTuple):
    most_lenders: int = 5
    turns: int = 3  # in a round; the channels of one turn borrow at once
    rounds: int = 3
    relaxation: float = 1.3  # of the change that a later round makes
    repeated_above: float = 0.05  # the share of a lender, around the damage, that is itself a fill


LENDING = Lending()
_PIXELS_AT_ONCE = 1 << 17
_HEADROOM = 2.0**8  # so that sums of the largest values stay finite


def differs_by_channel(damaged: Tensor) -> bool:
    return any_of(damaged != damaged[..., :1, :, :])


def lend(
    start: Tensor,
    inputs: FillInputs,
    settings: FillSettings,
    fill: Fill,
    known_ranges: Tensor | None = None,
) -> Tensor:
    """`start` has each channel filled alone, and is overwritten. `known_ranges` has each channel's
    lowest and highest known value, along a last axis."""
    with torch.autocast(start.device.type, enabled=False):
        pictures = _Pictures(start, inputs, settings, fill, known_ranges)
        pending, turns = pictures.windows(), pictures.turns()
        for count in range(LENDING.rounds):
            repeated = []
            for turn in range(LENDING.turns):
                own = [x.only(turns[x.pictures, x.channels] == turn) for x in pending]
                repeated += pictures.borrow([x for x in own if len(x.tiles)], count)
            pending = repeated
    return pictures.values.view(start.shape)


def _rows(rows: slice) -> Callable[[Tensor], Tensor]:
    return lambda x: x[:, :, rows]


def _share(flags: Tensor, region: Tensor) -> Tensor:
    """Of the region, for each window and channel."""
    both = flags & region
    if not any_in_plane(both).any():  # which is far quicker than counting
        return both.new_zeros(both.shape[:2], dtype=torch.float32)
    part, whole = (x.sum((-2, -1), dtype=torch.int32) for x in (both, region))
    return part.float() / whole.clamp(min=1)


class _Pictures:
    """Its tensors are (pictures, channels, H, W). Only a gradient needs another of that size."""

    def __init__(
        self,
        start: Tensor,
        inputs: FillInputs,
        settings: FillSettings,
        fill: Fill,
        known_ranges: Tensor | None,
    ) -> None:
        shape = -1, *start.shape[-3:]
        self.values, self._settings, self._fill = start.reshape(shape), settings, fill
        self._inputs = FillInputs._make(
            x if x is None else x.detach().expand(start.shape).reshape(shape) for x in inputs
        )
        if known_ranges is None:
            known = self._marks(lambda x: x)[1]
            known_ranges = torch.cat(known_range(in_working_dtype(self.values), known, 2), -1)
        self._ranges = known_ranges.reshape(*self.values.shape[:2], 2)
        self._two_valued, self._stacks = self._find_two_valued(), self._choose_lenders()
        limit = torch.finfo(working_dtype(start.dtype)).max
        self._unclamped = settings._replace(value_range=(-limit, limit), tone="grey")

    def _marks(self, part: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """What is damaged and what is known in a part of the pictures."""
        image, mask, ignore, _ = self._inputs
        ignore = None if ignore is None else as_truth(part(ignore))
        damaged = damage_of(part(image), None, ignore) if mask is None else as_truth(part(mask))
        return damaged.contiguous(), (
            ~damaged if ignore is None else ~(damaged | ignore)
        ).contiguous()

    def _bands(self) -> Iterator[Callable[[Tensor], Tensor]]:
        height = self.values.shape[2]
        rows = BLOCK * max(1, 2 * _PIXELS_AT_ONCE * height // self.values.numel())
        return (_rows(slice(y, y + rows)) for y in range(0, height, rows))

    def windows(self) -> list[Windows]:
        """Around the damage at which some other channel is known. A flat channel needs none."""
        marks = map(self._marks, self._bands())
        bands = (
            (damaged & (known.view(torch.uint8).amax(1, keepdim=True) != 0), damaged, known)
            for damaged, known in marks
        )
        varies, found = (
            self._ranges[..., 0] < self._ranges[..., 1],
            windows_around(bands, self.values.shape[-2:]),
        )
        return [x.only(varies[x.pictures, x.channels]) for x in found]

    def turns(self) -> Tensor:
        """The least damaged channel of a picture borrows first."""
        step = self.values.shape[2] // 64 | 1  # odd, to meet both rows of a mosaic
        damage = self._marks(_rows(slice(None, None, step)))[0].sum((-2, -1))
        return damage.argsort(dim=1, stable=True).argsort(1) % LENDING.turns

    def _find_two_valued(self) -> Tensor:
        found = self.values.new_full(
            self.values.shape[:1], self._settings.tone == "auto", dtype=torch.bool
        )
        for part in (_rows(slice(1)), *self._bands()):
            if found.any():  # most pictures show a third value in their first row
                values = in_working_dtype(part(self.values))
                low, high = self._ranges.to(values.dtype)[..., None, None].unbind(2)
                found &= ~(self._marks(part)[1] & (values > low) & (values < high)).any((1, 2, 3))
        return found

    def _choose_lenders(self) -> Tensor:
        """For each channel, itself and then its lenders."""
        count, channels = self.values.shape[:2]
        scores = 2 * torch.eye(channels, device=self.values.device).expand(count, -1, -1)
        if channels > 1 + LENDING.most_lenders:
            blocks = in_working_dtype(regression.sampled_blocks(self.values.detach())) / _HEADROOM
            scores = scores + regression.likeness(blocks, self._marks(regression.sampled_blocks)[1])
        return scores.argsort(dim=-1, descending=True, stable=True)[..., : 1 + LENDING.most_lenders]

    def borrow(self, groups: list[Windows], round: int) -> list[Windows]:
        """Returns the windows whose lenders may yet change. All is read before any is written."""
        if not self.values.requires_grad:  # a gradient would keep all the parts anyway
            groups = [part for group in groups for part in group.split(_PIXELS_AT_ONCE)]
        found = [self._borrowed(windows, round) for windows in groups]
        for windows, (values, hole, _) in zip(groups, found, strict=True):
            windows.write(self.values, values, hole)
        return [windows.only(again) for windows, (*_, again) in zip(groups, found, strict=True)]

    def _borrowed(self, windows: Windows, round: int) -> tuple[Tensor, Tensor, Tensor]:
        read = functools.partial(
            windows.read, channels=self._stacks[windows.pictures, windows.channels]
        )
        values, (damaged, known) = (
            in_working_dtype(read(self.values)) / _HEADROOM,
            self._marks(read),
        )
        hole, walls = damaged[:, :1], None
        if self._inputs.ignore is not None:
            values, walls = self._within_walls(values, damaged, known)
            hole = hole & ~walls
        guess = None if self._inputs.guess is None else values
        joint = self._fill(FillInputs(values, hole, walls, guess), self._unclamped)
        filled_shares = _share(~known[:, 1:], known[:, :1]).to(values.dtype)
        missed = values[:, 1:] - joint[:, 1:]
        value = joint[:, 0] + regression.predicted(values, known[:, :1], missed, filled_shares)
        if round:
            value = values[:, 0] + LENDING.relaxation * (value - values[:, 0])
        again = _share(damaged[:, 1:], grown(hole)).amax(1) > LENDING.repeated_above
        again &= round + 1 < LENDING.rounds
        ranges = self._ranges[windows.pictures, windows.channels, :, None, None].to(value.dtype)
        two_valued = self._two_valued[windows.pictures, None, None]
        # Sharpened in every round, a value would multiply its gradient each time.
        value = toned(
            value * _HEADROOM,
            two_valued,
            ranges[:, 0],
            ranges[:, 1],
            self._settings,
            ~again[:, None, None],
        )
        return in_dtype_of(self.values, value), hole[:, 0].clone(), again

    def _within_walls(
        self, values: Tensor, damaged: Tensor, known: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The values with nothing that is ignored, and the borrower's walls. Where only a lender
        lacks data it gets a smooth fill, which has no detail to lend."""
        space, lacking = (-2, -1), ~(known | reached(damaged, known, 2))
        values, walls = values.masked_fill(lacking, 0), lacking[:, :1]
        gaps = (
            lacking & (lacking & ~walls).any(space, keepdim=True) & known.any(space, keepdim=True)
        )
        if gaps.any():
            alone = self._unclamped._replace(method="steered")
            values = self._fill(FillInputs(values, gaps, None, None), alone)
        return values, walls
