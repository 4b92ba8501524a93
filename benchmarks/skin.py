"""Drawn skin and hairs."""

from collections.abc import Iterable

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw
from scipy import spatial


def strokes(side: int, paths: Iterable[np.ndarray], widths: Iterable[float]) -> np.ndarray:
    """The opacity of lines through these points."""
    canvas = Image.new("L", (4 * side, 4 * side))
    for path, width in zip(paths, widths, strict=True):
        ImageDraw.Draw(canvas).line((4 * path).ravel().tolist(), 255, round(4 * width))
    return np.asarray(canvas.reduce(4)) / 255


def lesion(random: Generator, side: int, pattern: float) -> tuple[np.ndarray, np.ndarray]:
    """Skin with a dark spot, whose network of lines is `pattern` levels deep; and where it is."""
    places = np.indices((side, side)).reshape(2, -1).T
    inside = 1 / (1 + np.exp(50 * (np.hypot(*(places / side - 0.5).T) - 0.28)))
    near = spatial.KDTree(random.uniform(0, side, (side**2 // 110, 2))).query(places, 2)[0]
    network = np.exp(-((np.diff(near)[:, 0] / 1.8) ** 2))
    skin = 200 - inside * (70 + pattern * network) + random.normal(0, 2, side**2)
    return skin.reshape(side, side), inside.reshape(side, side) > 0.5


def hairs(random: Generator, side: int, count: int, width: float) -> np.ndarray:
    """Their opacity."""
    along = np.linspace(0, 1, 80)[:, None]
    weights = np.hstack([(1 - along) ** 2, 2 * along * (1 - along), along**2])
    paths = weights @ random.uniform(0.03 * side, 0.97 * side, (count, 3, 2))
    return strokes(side, paths, width * random.uniform(0.7, 1.3, count))
