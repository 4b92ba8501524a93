"""Salt and pepper: pixels at an end of the range, which fall anywhere whatever the picture is."""

import functools
import math
from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from ..._core.tiles import in_tiles
from ..noise import Noise
from ..statistics import flat, pairs, sampled, share_of
from ..windows import covered, within
from .tuning import TUNING

Windows = tuple[tuple[int, int, int], ...]  # the height, width and least white of each


def salt_and_pepper(planes: np.ndarray, noise: Noise, caution: float) -> dict[int, np.ndarray]:
    """The salt under 1 and the pepper under -1, if any plane has them."""
    count, sample = len(planes), sampled(planes)
    both = np.concatenate([sample, 1 - sample])  # pepper is the salt of the negative
    step = np.tile(noise.step, 2)
    density, on_darker, on_smooth = _densities(both, step)
    opposite = np.roll(density, count)
    # A clipped picture has lone white pixels too, but not on a darker and smooth ground. Where it
    # has no such ground, pepper of the same density gives the salt away.
    noisy = (on_smooth > TUNING.least_density * caution) | (
        on_darker > TUNING.busy_density * TUNING.least_density * caution
    )
    noisy &= (density < TUNING.most_density) & _is_beyond_noise(both, step)
    noisy |= (
        np.roll(noisy, count)
        & (density < TUNING.like_density * opposite)
        & (opposite < TUNING.like_density * density)
    )
    alike = defaultdict(list)
    for k in np.flatnonzero(noisy):
        alike[bool(k < count), _windows(density[k], opposite[k], caution)].append(k % count)
    found: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(planes.shape, bool))
    for (is_salt, windows), chosen in alike.items():
        find = functools.partial(_salt, windows, is_salt)
        marks = in_tiles(find, torch.from_numpy(planes[chosen]), side=512, margin=36)
        found[1 if is_salt else -1][chosen] = marks.numpy()
    return found


def _is_beyond_noise(sample: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Whether the other pixels lie far further from white than from each other. The zeros among
    small counts do not."""
    first, second = pairs(sample)
    close = (
        np.maximum(np.abs(first - second), step[:, None])
        < (1 - np.maximum(first, second)) / TUNING.apart
    )
    return share_of(close, (first < 1) & (second < 1)) > TUNING.apart_share


def _windows(salt: float, pepper: float, caution: float) -> Windows:
    """The smallest square and lines that noise of these densities will hardly ever fill."""
    pixels = [math.log(TUNING.chance * caution**2, min(x, 0.55)) for x in (salt + pepper, salt)]
    side, peppered, pure = (math.ceil(x) for x in (math.sqrt(pixels[0]), *pixels))
    share = min(1, TUNING.saturated_share + (salt - pepper) / 2)
    mixed = (side, side), (1, peppered), (peppered, 1)
    return *((*x, math.ceil(share * math.prod(x))) for x in mixed), (1, pure, pure), (pure, 1, pure)


def _densities(sample: np.ndarray, step: np.ndarray) -> list[np.ndarray]:
    """The share of white among the pixels with none beside them, where noise falls as often as
    anywhere: among all, those with darker neighbours, and those whose neighbours also agree."""
    middle = sample[..., 1:-1, 1:-1]
    beside = (
        sample[..., :-2, 1:-1],
        sample[..., 2:, 1:-1],
        sample[..., 1:-1, :-2],
        sample[..., 1:-1, 2:],
    )
    high, low = (functools.reduce(pick, beside) for pick in (np.maximum, np.minimum))
    darker = high < TUNING.darker
    places = [
        x & ~np.isnan(middle) for x in (high < 1, darker, darker & (high - low < TUNING.smooth))
    ]
    white = middle == 1
    nearly = ~white & (
        np.abs(middle - 1) < 1.5 * step.clip(0.003, TUNING.near_white)[:, None, None, None]
    )
    counts = [[flat(x & place).sum(1) for x in (white, nearly, place)] for place in places]
    few = 1 + counts[0][2] / 20  # places, which must not speak for the whole picture
    # Noise is exactly white. The picture's own lightest tone is no commoner than the next.
    return [
        (alone > 2) * (k == 0 or alone > TUNING.commoner * near) * alone / np.maximum(apart, few)
        for k, (alone, near, apart) in enumerate(counts)
    ]


def _salt(windows: Windows, is_salt: bool, planes: Tensor) -> Tensor:
    """White pixels, but for those in a window that has enough of them and no middle tone."""
    planes = planes if is_salt else 1 - planes
    white, saturated = planes == 1, torch.zeros_like(planes, dtype=torch.bool)
    votes = white.short() - 100 * ((planes > 0) & (planes < 1 - TUNING.near_white)).short()
    for height, width, needed in windows:
        if height <= planes.shape[1] and width <= planes.shape[2]:
            full = within(votes, height, width, torch.add) >= needed
            if full.any():
                saturated |= covered(full, height, width)
    return white & ~saturated
