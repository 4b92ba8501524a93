"""What the dust detector is trained on: photographs that are made to look like dusty scans."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch import Tensor

from crops import CropsDataModule, Example, random_crop
from dust_defects import defects, log_uniform, sheet, smooth_noise
from torch_ch.training import _pictures

_LAYERS = 12_000  # of defects, which are kept: to draw one takes a third of the time to learn it
_SCALES = (0.55, 1.7, 4.5)  # the least, the most on a sharp picture, and the most
_CLEAR = 0.01  # an opacity that counts as none
_NOTICED = 0.05  # a change of tone that costs as much as a needless mark


class DustyCrops(CropsDataModule):
    """Gives a scan, where its light defects are, and what a mistake costs at each pixel.

    Args:
        traced: A folder of masks of real dust, white on black. Without it, all defects are drawn.
    """

    def __init__(self, folder: str, traced: str | None = None, **kwargs: Any) -> None:
        super().__init__(folder, **kwargs)
        self._traced = [] if traced is None else _pictures.image_paths(Path(traced).expanduser())
        if traced is not None and not self._traced:
            raise ValueError(f"{traced} holds no masks; name a folder that does, or leave it out")
        self._sheets: list[Image.Image] = []
        self._layers: dict[int, np.ndarray] = {}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._sheets = self._sheets or _pictures.read_each(
            self._traced, lambda path: sheet(_pictures.read(path)[0].numpy() > 127)
        )

    def example(self, image: Tensor, random: Generator) -> Example:
        rank = random.random()
        scale = _scale(rank)
        # Wide defects come with a scan that is finer than the picture on it. On a sharp picture
        # they could not be told from its highlights.
        reduction = log_uniform(random, 0.7, 1.7) / scale
        if scale < _SCALES[1] and random.random() < 0.85:
            reduction = max(1, random.uniform(0, 2.4))
        clean = _developed(_busy_crop(image, self.crop, reduction, random), random)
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
        cost = np.where(damaged, missed * (0.5 + missed / 4), needless) / max(1, scale)
        scan = _scanned(clean + change, random)
        return tuple(torch.from_numpy(x.astype(np.float32)) for x in (scan, damaged, cost))

    def _opacity(self, rank: float, random: Generator) -> np.ndarray:
        """Of defects whose scale has about this rank, from 0 to 1."""
        number = int(_LAYERS * (1 - abs(1 - abs(random.normal(rank, 0.02)))))
        if number not in self._layers:
            own = np.random.default_rng(number)
            opacity = defects(self.crop, _scale(number / _LAYERS), self._sheets, own)
            self._layers[number] = (255 * opacity).round().astype(np.uint8)
        layer = self._layers[number] if random.random() < 0.5 else self._layers[number].T
        strength = random.uniform(0.7, 1.1) if random.random() < 0.75 else random.uniform(0.25, 0.7)
        return (np.rot90(layer, int(random.integers(4))) * np.float32(strength / 255)).clip(0, 1)


def _scale(rank: float) -> float:
    return float(np.exp(np.interp(rank, (0, 0.85, 1), np.log(_SCALES))))


def _busy_crop(image: Tensor, side: int, reduction: float, random: Generator) -> np.ndarray:
    """The busiest of a few, as false marks fall on detail."""
    channel = image[random.integers(len(image)), None]
    crops = [random_crop(channel, side, reduction, random) for _ in range(random.integers(1, 3))]
    return max(crops, key=lambda crop: float(crop.diff().square().sum()))[0].numpy()


def _developed(plane: np.ndarray, random: Generator) -> np.ndarray:
    """With another exposure, sharpness and grain, and half the time as a negative."""
    plane = plane ** log_uniform(random, 0.55, 1.4)
    if random.random() < 0.3:
        blur = ndimage.gaussian_filter(plane, random.uniform(0.6, 1.5))
        plane = plane + random.uniform(-0.7, 1.2) * (plane - blur)
    if random.random() < 0.5:
        middle = plane.mean()
        plane = (plane - middle) * log_uniform(random, 0.6, 1.6) + middle + random.normal(0, 0.1)
    if random.random() < 0.5:
        grain = smooth_noise(len(plane), max(1, random.uniform(0, 3.5)), random)
        plane = plane + log_uniform(random, 0.003, 0.05) * grain
    return (plane if random.random() < 0.5 else 1 - plane).clip(0, 1)


def _scanned(plane: np.ndarray, random: Generator) -> np.ndarray:
    """With a scanner's sharpening and noise, in 8 bits, and at times as a JPEG."""
    if random.random() < 0.08:
        plane = plane + random.uniform(0.3, 1) * (plane - ndimage.gaussian_filter(plane, 1))
    if random.random() < 0.3:
        plane = plane + log_uniform(random, 0.002, 0.025) * random.standard_normal(
            plane.shape, np.float32
        )
    pixels = (255 * plane.clip(0, 1)).round().astype(np.uint8)
    if random.random() < 0.25:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=int(random.integers(50, 96)))
        pixels = np.asarray(Image.open(file))
    return pixels / 255
