"""What the fill loses on each donor, and its place in the picture."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .._core import progress
from .._core.pictures import in_any_channel
from .._core.pixels import as_signed, from_signed, in_working_dtype
from .donors import WINDOW, Donors
from .matching import squares_at

Refill = Callable[[Tensor, Tensor], Tensor]
_PITCH, _FADE = 24, 8  # cells stand so far apart, and overlap by so much
_FAINTEST = 0.4  # a cell that fades below this on all its damage is left to its neighbours
_BLUR = 2.5  # pixels; what is coarser is left to the fill
_LEAST_KNOWN = 0.05  # of a window; with less, its donor is filled from its own border too
_ROUGHER = 1.5  # how much more contrast a donor may lend than the hole has around it
_BOOST = 1.08  # the best match is a little smoother than the truth
_CAP = 4.0  # of a residue, in the donor's contrast
_QUANTILE = 0.75  # of the third differences; an edge or two leave it as it is
_FEWEST = 10  # known differences that make a contrast
_TOGETHER = 128  # windows


def residues(
    pixels: Tensor, damaged: Tensor, ignored: Tensor, donors: Donors, refill: Refill
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields flat places in the picture's plane, and what to add there as (places, channels)."""
    last = torch.tensor(pixels.shape[1:], device=pixels.device) - WINDOW
    cells = _cells(in_any_channel(damaged))
    for done, some in enumerate(cells.split(_TOGETHER)):
        progress.report(done * _TOGETHER, len(cells))
        corners = (some * _PITCH - (WINDOW - _PITCH) // 2).clamp_min(0).minimum(last)
        holes, fades = squares_at(damaged, corners, WINDOW), _fades(some, corners)
        fades *= in_any_channel(holes.transpose(0, 1))
        matter = fades.amax((1, 2)) > _FAINTEST
        corners, holes, fades = corners[matter], holes[matter], fades[matter]
        if not len(corners):
            continue
        sources, found = donors.find(corners, fades)
        corners, sources, holes, fades = (x[found] for x in (corners, sources, holes, fades))
        if not len(corners):
            continue
        own, lent = (_Windows(pixels, damaged, ignored, places) for places in (corners, sources))
        with progress.watched_by(None):
            lost = _lost(lent, holes, refill)
        cell, y, x = fades.nonzero().unbind(1)
        contrast, around = lent.contrast().nan_to_num(0), own.contrast()
        is_rougher = contrast > _ROUGHER * around  # never, if nothing is known around
        gain = _ROUGHER * around.nan_to_num(0) / torch.where(is_rougher, contrast, 1)
        gain, cap = _BOOST * torch.where(is_rougher, gain, 1)[cell], _CAP * contrast[cell]
        values = lost[cell, :, y, x].clamp(-cap, cap) * gain * fades[cell, y, x, None]
        places = (corners[cell, 0] + y) * pixels.shape[2] + corners[cell, 1] + x
        yield places, values.masked_fill(lent.unusable[cell, :, y, x], 0)


class _Windows:
    def __init__(self, pixels: Tensor, damaged: Tensor, ignored: Tensor, corners: Tensor) -> None:
        self.ignored = squares_at(ignored, corners, WINDOW)
        self.unusable = squares_at(damaged, corners, WINDOW) | self.ignored
        own = from_signed(squares_at(as_signed(pixels), corners, WINDOW), pixels.dtype)
        values = in_working_dtype(own)
        self.values = values.masked_fill(self.ignored, 0) if self.ignored.any() else values

    def contrast(self) -> Tensor:
        """(cells, channels). It is 0 on any quadratic, and NaN if too little is known."""
        sizes = []
        for x, bad in ((self.values, self.unusable), (self.values.mT, self.unusable.mT)):
            a, b, c, d = x[..., 3::7, :].unflatten(-1, (-1, 4)).unbind(-1)
            touched = bad[..., 3::7, :].unflatten(-1, (-1, 4)).any(-1)
            sizes.append((a - d + 3 * (c - b)).abs().masked_fill(touched, torch.inf).flatten(2))
        ordered = torch.cat(sizes, 2).sort().values
        count = (ordered < torch.inf).sum(2, keepdim=True)
        quantile = ordered.gather(2, (count * _QUANTILE).long())
        return quantile.masked_fill(count < _FEWEST, torch.nan)[..., 0]


def _cells(damaged: Tensor) -> Tensor:
    """The row and column of each cell that has damage."""
    for _ in range(2):
        padded = functional.pad(damaged, (0, 0, _FADE // 2, _PITCH + _FADE // 2 + _FADE // 2))
        damaged = padded.view(torch.uint8).unfold(0, _PITCH + _FADE, _PITCH).amax(-1).T
    return damaged.nonzero()


def _fades(cells: Tensor, corners: Tensor) -> Tensor:
    """Their squares sum to 1 where cells overlap, so that the overlaps keep their contrast."""
    along = torch.arange(WINDOW, device=cells.device) + (corners - cells * _PITCH)[..., None] + 0.5
    rise = torch.where(cells[..., None] > 0, along, _PITCH)
    inside = (torch.minimum(rise, _PITCH - along) / _FADE + 0.5).clamp(0, 1)
    rows, columns = (inside.float() * (torch.pi / 2)).sin().unbind(1)
    return rows[:, :, None] * columns[:, None]


def _lost(lent: _Windows, holes: Tensor, refill: Refill) -> Tensor:
    hidden = holes | lent.ignored
    is_blind = hidden.sum((2, 3), keepdim=True) > (1 - _LEAST_KNOWN) * WINDOW**2
    if is_blind.any():
        border = functional.pad(holes.new_zeros(WINDOW - 2, WINDOW - 2), (1,) * 4, value=True)
        hidden = hidden & ~(is_blind & border & ~lent.ignored)
        # A channel that is ignored all over lends nothing, and is not filled.
        hidden = hidden & ~hidden.all((2, 3), keepdim=True)
    lost = (lent.values - refill(lent.values, hidden)) * ~lent.unusable
    along = torch.arange(WINDOW).to(lost)
    blur = ((along[:, None] - along).square() / (-2 * _BLUR**2)).clamp_min(-20).softmax(1)
    # One small product for each window, as a large one rounds differently on more threads.
    planes = lost.flatten(0, 1)
    blur = blur.expand_as(planes)
    return lost - blur.bmm(planes).bmm(blur.mT).view_as(lost)
