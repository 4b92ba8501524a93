"""Fits arcs to light curves, and measures the ground on their two sides."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from ..windows import Places

_ALONG = np.linspace(-24, 24, 13)  # pixels
_DIRECTIONS, _CURVATURES = 40, (0, -0.009, 0.009, -0.02, 0.02)
_ACROSS = np.array([-1, 0, 1, -3, 3, -7, -10, -14, 7, 10, 14])  # the crest, shoulders and ground
_MARGIN, _AT_ONCE = 40, 1000


class Arcs(NamedTuple):
    shape: np.ndarray  # an index into the shapes that are tried
    crest: np.ndarray  # the height that it keeps, in the plane of heights
    level: np.ndarray


class Ground(NamedTuple):
    rise: np.ndarray  # the height that an arc keeps above the ground on its two sides
    unrest: np.ndarray  # of that ground, on the busier side
    shoulder: np.ndarray  # from 0 for a thin curve to 1 for a wide or soft one


@functools.cache
def _shapes() -> tuple[np.ndarray, np.ndarray]:
    """Their points and their normals as complex numbers, each (shapes, points)."""
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)[:, None, None]
    angles = np.array(_CURVATURES)[:, None] * _ALONG
    points = _ALONG * np.sinc(angles / 2 / np.pi) * np.exp(0.5j * angles) * turns
    normals = 1j * np.exp(1j * angles) * turns
    return points.reshape(-1, len(_ALONG)), normals.reshape(-1, len(_ALONG))


class Fitter:
    """Of (N, H, W) in bytes: the picture, and how far thin things rise in it."""

    def __init__(self, levels: np.ndarray, heights: np.ndarray) -> None:
        margins = (0, 0), (_MARGIN, _MARGIN), (_MARGIN, _MARGIN)
        self._levels, self._heights = (np.pad(x, margins, "reflect") for x in (levels, heights))
        points, normals = _shapes()
        self._lines = self._offsets(points)
        # The search takes every other point. Many shapes share one, which is then read once.
        self._points, shared = np.unique(self._lines[:, ::2], return_inverse=True)
        self._searched = shared.reshape(len(points), -1).T
        self._strips = self._offsets(points[:, None] + _ACROSS[:, None] * normals[:, None])

    def fit(self, places: Places) -> Arcs:
        """The best arc through each place."""
        return Arcs(*_in_parts(self._fit, self._middles(places)))

    def ground_beside(self, places: Places, shapes: np.ndarray) -> Ground:
        return Ground(*_in_parts(self._ground_beside, self._middles(places), shapes))

    def _middles(self, places: Places) -> np.ndarray:
        (image, row, column), (height, width) = places, self._levels.shape[1:]
        return (image * height + row + _MARGIN) * width + column + _MARGIN

    def _fit(self, middles: np.ndarray) -> Arcs:
        heights = self._heights.take(middles[:, None] + self._points).T
        heights = np.minimum(heights, self._heights.take(middles), order="C")
        shape = heights[self._searched].sum(0, np.uint16).argmax(0)
        crests = self._heights.take(middles[:, None] + self._lines[shape]).astype(np.float32)
        own = self._levels.take(middles[:, None, None] + self._strips[shape, :3]).max(1)
        return Arcs(shape, np.sort(crests)[:, 1], own.mean(1, np.float32))

    def _ground_beside(self, middles: np.ndarray, shapes: np.ndarray) -> Ground:
        strip = self._levels.take(middles[:, None, None] + self._strips[shapes]).astype(np.float32)
        own, sides = strip[:, :3].max(1), strip[:, 5:]
        # The ground may brighten along the arc.
        ground = np.sort(sides.swapaxes(1, 2))[..., 2:4].mean(2)
        before, after = np.roll(ground, 1, 1), np.roll(ground, -1, 1)
        ground = ground.clip(np.minimum(before, after), np.maximum(before, after))
        apart = np.sort(np.abs(sides - ground[:, None]).reshape(len(shapes), 2, 3 * len(_ALONG)))
        rises = np.sort(own - ground)
        shoulder = (strip[:, 3:5].mean(1) - ground).mean(1) / rises.mean(1).clip(1)
        unrest = apart[..., 3 * apart.shape[2] // 4].max(1)
        return Ground(rises[:, 1], unrest, shoulder.clip(0, 1))

    def _offsets(self, points: np.ndarray) -> np.ndarray:
        return (np.rint(points.imag) * self._levels.shape[2] + np.rint(points.real)).astype(int)


def _in_parts(function: Callable[..., tuple], *fields: np.ndarray) -> list[np.ndarray]:
    """Parts fit into the cache, and are shared out, since NumPy keeps to one thread."""
    parts = [np.array_split(x, 1 + len(x) // _AT_ONCE) for x in fields]
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return [np.concatenate(x) for x in zip(*pool.map(function, *parts), strict=True)]


def drawn(places: Places, shapes: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """The arcs' points, on cells of 2 x 2 pixels. `size` counts cells."""
    image, row, column = (x[:, None] for x in places)
    points = (_shapes()[0][shapes] + column + 1j * row) / 2
    rows, columns = (
        x.astype(int).clip(0, n - 1)
        for x, n in zip((points.imag, points.real), size[1:], strict=True)
    )
    marks = np.zeros(size, bool)
    marks[image, rows, columns] = True
    return marks
