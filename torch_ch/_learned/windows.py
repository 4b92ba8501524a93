"""Fourier transforms of 32 x 32 sine windows that overlap by half.

The transform is a tight frame: `synthesise` is its adjoint and, away from the border, its inverse.
It is written as convolutions over 16 x 16 blocks, so no window is ever copied out.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

SIDE, STEP = 32, 16
BINS = STEP + 1


def in_blocks(planes: Tensor) -> Tensor:
    """(N, H, W) to (N, rows, columns, 16, 16)."""
    return planes.unflatten(2, (-1, STEP)).unflatten(1, (-1, STEP)).transpose(2, 3).contiguous()


def as_planes(blocks: Tensor) -> Tensor:
    return blocks.transpose(2, 3).flatten(3).flatten(1, 2)


class Windows:
    """Spectra are (N, rows - 1, columns - 1, 17 across, real and imaginary, 32 down)."""

    def __init__(self, like: Tensor) -> None:
        place = torch.arange(SIDE, dtype=like.dtype, device=like.device)
        taper = torch.sin((place + 0.5) * math.pi / SIDE) / math.sqrt(SIDE)
        phase = place[:, None] * place % SIDE * (2 * math.pi / SIDE)
        cos, sin = phase.cos() * taper, phase.sin() * taper
        # Each of these frequencies stands for its negative too.
        paired = (1 + (place[:BINS] % STEP > 0).to(like.dtype)).sqrt()[:, None]
        across = torch.cat([cos[:BINS] * paired, -sin[:BINS] * paired])
        down = torch.cat([torch.stack([cos, sin], -1), torch.stack([-sin, cos], -1)])
        self._across, self._down = (
            matrix.reshape(len(matrix), 2, -1).transpose(1, 2)[..., None]
            for matrix in (across, down)
        )
        self._paired = paired
        self._flat = self.analyse(like.new_ones(1, 2, 2, STEP, STEP)).flatten() / STEP
        self.frequency = torch.hypot(place[:BINS, None], torch.minimum(place, SIDE - place)) / SIDE

    def analyse(self, blocks: Tensor) -> Tensor:
        count, rows, columns = blocks.shape[:3]
        x = _between_blocks(functional.conv2d, blocks.flatten(0, 1), self._across)
        x = x.reshape(-1, 2 * STEP, BINS).transpose(1, 2).reshape(count, rows, -1, 2 * STEP)
        x = _between_blocks(functional.conv2d, x, self._down)
        return x.reshape(count, rows - 1, columns - 1, BINS, 2, SIDE)

    def synthesise(self, spectra: Tensor) -> Tensor:
        count, rows, columns = spectra.shape[:3]
        x = spectra.reshape(count, rows, -1, 2 * SIDE)
        x = _between_blocks(functional.conv_transpose2d, x, self._down)
        x = x.reshape(-1, BINS, 2 * STEP).transpose(1, 2).reshape(-1, columns, STEP, 2 * BINS)
        x = _between_blocks(functional.conv_transpose2d, x, self._across)
        return x.reshape(count, rows + 1, columns + 1, STEP, STEP)

    def mean(self, spectra: Tensor) -> Tensor:
        """Of each window, weighted by the taper's square."""
        return (spectra.flatten(3) @ self._flat / STEP)[..., None, None]

    def without_mean(self, spectra: Tensor) -> Tensor:
        return spectra - self.mean(spectra)[..., None] * (STEP * self._flat.view(BINS, 2, SIDE))

    def power(self, spectra: Tensor) -> Tensor:
        return spectra.square().sum(-2) / self._paired.square()


def _between_blocks(convolve: Callable[..., Tensor], x: Tensor, kernel: Tensor) -> Tensor:
    """Along axis 1, with the last for channels."""
    return convolve(x.permute(0, 3, 1, 2), kernel).permute(0, 2, 3, 1)
