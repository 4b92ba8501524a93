"""What the dust detector is trained on: photographs that are made to look like dusty scans."""

from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor

from .._crops import CropsDataModule, Example
from .defects import SHARPEST_FINE, defects, sheets_in
from .film import developed, scale_at, scanned

_LAYERS = 12_000  # of defects, which are kept: to draw one takes a third of the time to learn it
_CLEAR = 0.01  # an opacity that counts as none
_NOTICED = 0.05  # a change of tone that costs as much as a needless mark


class DustyCrops(CropsDataModule):
    """Gives a scan, where its light defects are, and what a mistake costs at each pixel.

    Args:
        traced: A folder of masks of real dust, white on black. Without it, all defects are drawn.
    """

    def __init__(self, folder: str, traced: str | None = None, **kwargs: Any) -> None:
        super().__init__(folder, **kwargs)
        self._sheets = sheets_in(traced)
        self._layers: dict[int, np.ndarray] = {}

    def example(self, image: Tensor, random: Generator) -> Example:
        rank = random.random()
        scale = scale_at(rank)
        clean = developed(image, self.crop, scale, random)
        if random.random() < 0.08:  # dark defects are for the negative to show
            clean = clean * (1 - self._opacity(rank, random))
        clear = np.ones_like(clean)
        for _ in range(random.choice(3, p=(0.12, 0.63, 0.25))):
            clear *= 1 - self._opacity(rank, random)
        white = min(1, random.uniform(0.75, 2))
        change = (1 - clear) * (white - clean).clip(0)
        damaged = clear < 1 - _CLEAR
        highlight = np.abs(clean - ndimage.uniform_filter(clean, 7))
        needless = np.where(ndimage.maximum_filter(damaged, 5), 1, 2 + 2 * highlight / _NOTICED)
        missed = (change / _NOTICED).clip(0, 7)
        needless = needless / max(1, scale / SHARPEST_FINE)  # a fine scan has little that is thin
        cost = np.where(damaged, missed * (0.5 + missed / 4), needless) / max(1, scale)
        scan = scanned(clean + change, scale, random)
        return tuple(torch.from_numpy(x.astype(np.float32)) for x in (scan, damaged, cost))

    def _opacity(self, rank: float, random: Generator) -> np.ndarray:
        """Of defects whose scale has about this rank, from 0 to 1."""
        number = int(_LAYERS * (1 - abs(1 - abs(random.normal(rank, 0.02)))))
        if number not in self._layers:
            own = np.random.default_rng(number)
            opacity = defects(self.crop, scale_at(number / _LAYERS), self._sheets, own)
            self._layers[number] = (255 * opacity).round().astype(np.uint8)
        layer = self._layers[number] if random.random() < 0.5 else self._layers[number].T
        strength = random.uniform(0.7, 1.1) if random.random() < 0.7 else random.uniform(0.2, 0.7)
        return (np.rot90(layer, int(random.integers(4))) * np.float32(strength / 255)).clip(0, 1)
