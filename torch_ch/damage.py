"""Finds damage with `detect`, picks its thin parts with `narrow`, and makes it from a seed.

Each function that makes damage returns a bool mask of the given `shape`, True where damaged. The
`shape` is `(*batch, height, width)`, and each image gets a mask of its own.

With a `seed`, an image's mask depends only on that seed and on the image's number. The images are
numbered from `index`, or `index` lists their numbers. So a data set has the same damage under any
batch size or number of processes. Without a seed, torch's global generator supplies one.

>>> masks = random_rows((4, 28, 28), 8, seed=0)
>>> torch.equal(masks[3], random_rows((28, 28), 8, seed=0, index=3))
True
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._core import options as _options
from ._detect.function import detect
from ._gaps import narrow

if TYPE_CHECKING:
    from ._transform import Inpaint, RandomDamage

__all__ = [
    "Inpaint",
    "RandomDamage",
    "box",
    "detect",
    "narrow",
    "random_pixels",
    "random_rows",
    "scratches",
    "stripes",
]

_Index = int | Sequence[int] | Tensor
_STRIPES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "A": lambda row, column: (row % 5 == 1) | (row % 5 == 2),
    "B": lambda row, column: (row >= 12) & (row <= 15),
    "C": lambda row, column: (row >= 12) & (row <= 16),
    "D": lambda row, column: (column == 13) | (column == 14),
}


def random_rows(
    shape: Sequence[int], count: int, *, seed: int | None = None, index: _Index = 0
) -> Tensor:
    """Damages `count` different rows, chosen at random."""
    batch, height, width = _split(shape)
    count = _options.count("count", count, 0, height)
    rows = _smallest(_uniform(batch, height, seed, index), count)
    return rows[:, :, None].repeat(1, 1, width).reshape(*shape)


def random_pixels(
    shape: Sequence[int], fraction: float, *, seed: int | None = None, index: _Index = 0
) -> Tensor:
    """Damages a `fraction` of the pixels, from 0 to 1, rounded to a whole number of them."""
    batch, height, width = _split(shape)
    if _options.number("fraction", fraction, zero_allowed=True) > 1:
        raise ValueError(f"fraction must be from 0 to 1, got {fraction}; for 30 % pass 0.3")
    draws = _uniform(batch, height * width, seed, index)
    return _smallest(draws, round(fraction * height * width)).reshape(*shape)


def stripes(shape: Sequence[int], pattern: str) -> Tensor:
    """Makes our stand-ins for the paper's four fixed damages on 28 x 28 digits.

    Counting from 0, the `pattern` "A" is the rows whose number leaves 1 or 2 when divided by 5.
    "B" is rows 12 to 15, "C" is rows 12 to 16, and "D" is columns 13 and 14.
    """
    _, height, width = _split(shape)
    _options.check_choice("pattern", pattern, tuple(_STRIPES))
    return (
        _STRIPES[pattern](torch.arange(height)[:, None], torch.arange(width)).expand(*shape).clone()
    )


def box(
    shape: Sequence[int], size: int | tuple[int, int], *, seed: int | None = None, index: _Index = 0
) -> Tensor:
    """Damages a box at a random place inside the image. `size` is a side, or (height, width)."""
    batch, *extents = _split(shape)
    draws = torch.from_numpy(_uniform(batch, 2, seed, index))
    inside = []
    for axis, side in enumerate(size if isinstance(size, (tuple, list)) else (size, size)):
        side = _options.count("size", side, 0, extents[axis])
        first = (draws[:, axis, None] * (extents[axis] - side + 1)).long()
        offset = torch.arange(extents[axis], device="cpu") - first
        inside.append((offset >= 0) & (offset < side))
    return (inside[0][:, :, None] & inside[1][:, None, :]).reshape(*shape)


def scratches(
    shape: Sequence[int],
    count: int = 1,
    width: float | tuple[float, float] = 3,
    *,
    seed: int | None = None,
    index: _Index = 0,
) -> Tensor:
    """Draws `count` straight lines between random points. `width` is in pixels, or a range."""
    batch, rows, columns = _split(shape)
    count = _options.count("count", count, 0)
    thinnest, thickest = (
        _options.number("width", w)
        for w in (width if isinstance(width, (tuple, list)) else (width, width))
    )
    masks = np.zeros((batch, rows, columns), dtype=bool)
    draws = _uniform(batch, 5 * count, seed, index).reshape(batch, count, 5)
    for mask, lines in zip(masks, draws, strict=True):
        for line in lines:
            start, end = line[:4].reshape(2, 2) * (rows - 1, columns - 1)
            _draw_line(mask, start, end, (thinnest + line[4] * (thickest - thinnest)) / 2)
    return torch.from_numpy(masks).reshape(*shape)


def _draw_line(mask: np.ndarray, start: np.ndarray, end: np.ndarray, radius: float) -> None:
    """In short pieces, so that the cost follows the line's length and not its bounding box."""
    points = np.linspace(start, end, 2 + int(np.hypot(*(end - start)) / 64))
    for a, b in itertools.pairwise(points):
        top, left = np.maximum(np.minimum(a, b) - radius, 0).astype(int)
        bottom, right = np.minimum(np.maximum(a, b) + radius + 1, mask.shape).astype(int)
        y, x = np.arange(top, bottom)[:, None] - a[0], np.arange(left, right) - a[1]
        dy, dx = b - a
        along = np.clip((y * dy + x * dx) / max(dy * dy + dx * dx, 1e-12), 0, 1)
        mask[top:bottom, left:right] |= np.hypot(y - along * dy, x - along * dx) <= radius


def _split(shape: Sequence[int]) -> tuple[int, int, int]:
    if not _options.is_sequence(shape) or len(shape) < 2 or min(shape) < 0:
        raise ValueError(f"shape must be (*batch, height, width), got {shape!r}")
    return math.prod(shape[:-2]), shape[-2], shape[-1]


def _smallest(draws: np.ndarray, count: int) -> Tensor:
    chosen = np.zeros(draws.shape, dtype=bool)
    if count:
        np.put_along_axis(chosen, draws.argpartition(count - 1, axis=1)[:, :count], True, axis=1)
    return torch.from_numpy(chosen)


def _uniform(images: int, draws: int, seed: int | None, index: _Index) -> np.ndarray:
    """(images, draws) numbers in [0, 1), hashed from the seed, the image and the draw's number."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    seeds = np.array([_options.count("seed", seed, 0, 2**64 - 1)], dtype=np.uint64)
    numbers = np.asarray(index.cpu() if isinstance(index, Tensor) else index)
    numbers = numbers + np.arange(images) if numbers.ndim == 0 else numbers.ravel()
    if len(numbers) != images or (images and numbers.dtype.kind not in "iu"):
        raise ValueError(f"index must be one whole number, or {images}: one for each image")
    streams = _mix(_mix(seeds, np.zeros(1, np.uint64)), numbers.astype(np.uint64))
    return (_mix(streams[:, None], np.arange(draws, dtype=np.uint64)) >> np.uint64(11)) * 2.0**-53


def _mix(state: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Output number `counter` of the SplitMix64 generator that starts at `state`."""
    x = state + (counter + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def __getattr__(name: str) -> Any:
    # Importing torchvision takes seconds, and only the transforms need it.
    if name in ("Inpaint", "RandomDamage"):
        from . import _transform

        return getattr(_transform, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
