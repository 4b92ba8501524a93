"""Makes a photograph look as if it had been scanned from film or a print."""

import io

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage
from torch import Tensor

from .._crops import random_crop
from .defects import SHARPEST_FINE, log_uniform, smooth_noise

_SCALES = (0.55, SHARPEST_FINE, 4.5)
_SHARP = 0.62  # the share of sharp pictures


def scale_at(rank: float) -> float:
    """`rank` is from 0 to 1."""
    return float(np.exp(np.interp(rank, (0, _SHARP, 1), np.log(_SCALES))))


def developed(image: Tensor, side: int, scale: float, random: Generator) -> np.ndarray:
    """A square of it with another exposure, sharpness and grain, and half the time a negative.

    Wide dust comes with a scan that is finer than the picture on it. On a sharp picture it could
    not be told from the highlights.
    """
    is_fine = scale > SHARPEST_FINE or random.random() < 0.15
    reduction = (
        log_uniform(random, 0.45, 1.7) / scale if is_fine else max(1, random.uniform(0, 2.4))
    )
    plane = _busy_crop(image, side, reduction, random) ** log_uniform(random, 0.55, 1.4)
    if random.random() < 0.3:
        blur = ndimage.gaussian_filter(plane, random.uniform(0.6, 1.5))
        plane = plane + random.uniform(-0.7, 1.2) * (plane - blur)
    if random.random() < 0.6:
        # An orange mask leaves a negative little contrast, and a dull picture is stretched.
        gain, middle = log_uniform(random, 0.35 if is_fine else 0.6, 1.8), plane.mean()
        plane = (plane - middle) * gain + (middle + random.uniform(0.2, 0.8)) / 2
    if random.random() < 0.45:
        grain = smooth_noise(side, max(1, random.uniform(0, 3.5)), random)
        plane = plane + log_uniform(random, 0.003, 0.05) * grain
    return (plane if random.random() < 0.5 else 1 - plane).clip(0, 1)


def ruled(plane: np.ndarray, scale: float, random: Generator) -> np.ndarray:
    """With the joints of masonry, planks or a fence, which photographs have too few of."""
    side, lines = len(plane), np.zeros_like(plane)
    y, x = np.indices(plane.shape) + [scale * smooth_noise(side, 40, random) / 2 for _ in "yx"]
    heading, course = random.uniform(0, np.pi), np.zeros_like(plane)
    for _ in range(random.integers(1, 3)):
        width, gap = scale * log_uniform(random, 0.7, 4), scale * log_uniform(random, 10, 50)
        across = (x * np.cos(heading) + y * np.sin(heading)) / gap + random.random() + course / 2
        lines, course = np.maximum(lines, across % 1 < width / gap), np.floor(across)
        heading += random.uniform(0.7, 2.4)
    lines = ndimage.gaussian_filter(lines, scale * random.uniform(0.3, 0.9))
    lines = lines * (1 + random.uniform(0, 0.5) * smooth_noise(side, 15 * scale, random))
    ground = plane.mean() + (plane - plane.mean()) * log_uniform(random, 0.1, 1)
    return (ground + random.choice([-1, 1, 1]) * log_uniform(random, 0.04, 0.4) * lines).clip(0, 1)


def _busy_crop(image: Tensor, side: int, reduction: float, random: Generator) -> np.ndarray:
    """The busiest of a few, as false marks fall on detail."""
    channel = image[random.integers(len(image)), None]
    crops = [random_crop(channel, side, reduction, random) for _ in range(random.integers(1, 3))]
    return max(crops, key=lambda crop: float(crop.diff().square().sum()))[0].numpy()


def scanned(plane: np.ndarray, scale: float, random: Generator) -> np.ndarray:
    """With a scanner's sharpening and noise, in 8 bits, and at times in few tones or as a JPEG."""
    if random.random() < 0.08:
        plane = plane + random.uniform(0.3, 1) * (plane - ndimage.gaussian_filter(plane, 1))
    if scale > SHARPEST_FINE and random.random() < 0.8:  # its noise lies over the dust too
        noise = smooth_noise(len(plane), random.uniform(1, 2.5), random)
        plane = plane + log_uniform(random, 0.004, 0.04) * noise
    if random.random() < 0.3:
        plane = plane + log_uniform(random, 0.002, 0.025) * random.standard_normal(
            plane.shape, np.float32
        )
    if random.random() < 0.15:
        tones, dither = log_uniform(random, 16, 64), random.choice(2) * random.random(plane.shape)
        plane = np.floor(tones * plane + dither) / tones
    pixels = (255 * plane.clip(0, 1)).round().astype(np.uint8)
    if random.random() < 0.25:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=int(random.integers(50, 96)))
        pixels = np.asarray(Image.open(file))
    return pixels / 255
