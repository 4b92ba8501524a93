"""Continues texture. With F the windowed Fourier transform, it descends in the damage on

    sum of w |F u|^2,

where a network makes w, from 0 to 1, small for the frequencies that a window and its neighbours
have. That is kriging with a learned local spectrum. F is a tight frame, so the steps need no scale.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from .windows import BINS, SIDE, STEP, Windows, as_planes, in_blocks

_FLOOR = 1e-7  # of the power, for values from 0 to 1


class SpectralSteps(nn.Module):
    def __init__(self, margin: int, width: int = 16, steps: int = 6) -> None:
        super().__init__()
        self.margin = margin  # which also shifts the windows
        last = nn.Linear(width, 1)
        last.weight.data *= 0.1
        self.weigh = nn.Sequential(
            nn.Linear(9, width), nn.ReLU(True), nn.Linear(width, width), nn.ReLU(True), last
        )
        self.step_sizes = nn.Parameter(torch.full((steps,), 2.2))
        self.momenta = nn.Parameter(torch.full((steps - 1,), 0.7))

    def forward(self, fill: Tensor, damaged: Tensor) -> Tensor:
        """Both are (N, H, W), and `damaged` is 0 or 1."""
        height, width, margin = *fill.shape[1:], self.margin
        below, right = (
            max(margin + -(2 * margin + side) % STEP, SIDE - margin - side)
            for side in (height, width)
        )
        rows, columns = _mirrored(height, margin, below), _mirrored(width, margin, right)
        fill = fill.index_select(1, rows.to(fill.device)).index_select(2, columns.to(fill.device))
        movable = in_blocks(functional.pad(damaged, (margin, right, margin, below), value=1))
        windows, blocks = Windows(fill), in_blocks(fill)
        spectra = windows.without_mean(windows.analyse(blocks))
        weights = self._weights(windows, spectra, windows.analyse(movable))[..., None, :]
        slope = windows.synthesise(windows.without_mean(weights * spectra))
        change = -self.step_sizes[0] * (movable * slope)
        blocks = blocks + change
        for size, momentum in zip(self.step_sizes[1:], self.momenta, strict=True):
            slope = slope + windows.synthesise(weights * windows.analyse(change))
            change = momentum * change - size * (movable * slope)
            blocks = blocks + change
        return as_planes(blocks)[:, margin : margin + height, margin : margin + width]

    def _weights(self, windows: Windows, spectra: Tensor, of_damage: Tensor) -> Tensor:
        known = (1 - windows.mean(of_damage)).clamp(min=0)
        power = windows.power(spectra) + _FLOOR
        nearby = _among_neighbours(known * power) / (_among_neighbours(known) + 1e-3) + _FLOOR
        logarithm = power.log()
        level = logarithm.mean((-1, -2), keepdim=True)
        own, smooth, around, smooth_around, total = (
            (x - level) / 2
            for x in (
                logarithm,
                _smoothed(power).log(),
                nearby.log(),
                _smoothed(nearby).log(),
                power.mean((-1, -2), keepdim=True).log() - 3,
            )
        )
        pattern = windows.power(windows.without_mean(of_damage))
        features = torch.broadcast_tensors(
            *(own, smooth, around, smooth_around, total),
            (windows.frequency.square() + 1e-3).log() / 2 + 1.3,
            3 * known - 2,
            (_smoothed(pattern) + 1e-3).log() / 3 + 1,
            6 * pattern.mean((-1, -2), keepdim=True).clamp(max=0.25) - 0.5,
        )
        # Untrained, this is a Wiener filter.
        learned = self.weigh(torch.stack(features).flatten(1).T).view(power.shape)
        return torch.sigmoid(2 * learned - own - smooth_around)


def _mirrored(length: int, before: int, after: int) -> Tensor:
    """Indices that reflect as often as a short axis needs."""
    period = max(1, 2 * length - 2)
    place = torch.arange(-before, length + after) % period
    return torch.minimum(place, period - place)


def _among_neighbours(x: Tensor) -> Tensor:
    """The sum over 3 x 3 windows."""
    x = functional.pad(x, (0, 0, 0, 0, 1, 1, 1, 1))
    x = x[:, :-2] + x[:, 1:-1] + x[:, 2:]
    return x[:, :, :-2] + x[:, :, 1:-1] + x[:, :, 2:]


def _smoothed(power: Tensor) -> Tensor:
    place = torch.arange(SIDE, dtype=power.dtype, device=power.device)
    apart = (place[:, None] - place).abs()
    across, down = (
        (-x.square() / 2).exp() * (x < 5)
        for x in (apart[:BINS, :BINS], apart.minimum(SIDE - apart))
    )
    return across / across.sum(1, keepdim=True) @ power @ (down / down.sum(0))
