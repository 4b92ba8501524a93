"""Hot and dead pixels in a photograph: alone or in pairs, and far beyond the detail about them."""

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._core.tiles import in_tiles
from ..statistics import flat, median, pairs, quantiles, sampled
from ..windows import Places, places_of, squares_about
from .tuning import TUNING

_AT_ONCE = 100_000


def spikes(
    planes: np.ndarray, sign: int, event: np.ndarray, frames: np.ndarray, caution: float
) -> np.ndarray:
    """`event` is the size of one count in each plane. `frames` says which are full of noise."""
    sample = sampled(planes)
    low, high = quantiles(flat(sample), 0.005, 0.995)
    grain = median(np.abs(np.subtract(*pairs(sample))))
    least = np.fmax(
        np.fmax(TUNING.jump * (high - low), TUNING.jump_in_grains * grain),
        TUNING.jump_in_counts * event,
    )
    least *= 1 + frames / 2
    bar = torch.from_numpy(caution * least).float()[:, None, None].expand(planes.shape)
    screen = functools.partial(_passes_three_sides, sign)
    found = in_tiles(screen, torch.from_numpy(planes), bar, side=512, margin=1).numpy()
    places = places_of(found)
    for first in range(0, len(places[0]), _AT_ONCE):
        part = tuple(x[first : first + _AT_ONCE] for x in places)
        found[part] = _stands_out(planes, part, sign, least[part[0]], grain[part[0]], caution)
    # The end of a line passes all its neighbours but one, which is then not found with it.
    places = places_of(found)
    near = flat(sign * squares_about(planes, places, 1))
    others = np.where(flat(squares_about(found, places, 1)), np.nan, near)
    highest, usual = quantiles(others, 1, 0.8)
    found[places] = highest - usual < TUNING.line_end * (near[:, 4] - usual)
    return found


def _passes_three_sides(sign: int, planes: Tensor, bar: Tensor) -> Tensor:
    planes = planes if sign > 0 else -planes
    padded = functional.pad(planes, (1,) * 4, value=-torch.inf).nan_to_num_(torch.inf)
    left, right, up, down = (
        padded[:, 1:-1, :-2],
        padded[:, 1:-1, 2:],
        padded[:, :-2, 1:-1],
        padded[:, 2:, 1:-1],
    )
    second = left.maximum(right).clamp_(max=up.maximum(down))
    second.clamp_(min=left.minimum(right)).clamp_(min=up.minimum(down))
    return second.add_(bar) < planes


def _stands_out(
    planes: np.ndarray,
    places: Places,
    sign: int,
    least: np.ndarray,
    grain: np.ndarray,
    caution: float,
) -> np.ndarray:
    near = flat(sign * squares_about(planes, places, 1))
    value, near[:, 4] = near[:, 4].copy(), np.nan
    jump = value - quantiles(near, 0.86)[0]  # over the second highest of eight
    passed = jump > caution * least
    squares = sign * squares_about(planes, tuple(x[passed] for x in places), 2)
    squares[:, 2, 2] = np.nan
    low, ground, high = quantiles(flat(squares), 0.1, 0.5, 0.9)
    left = (near[passed] - ground[:, None]).clip(0) + TUNING.star_slack * grain[passed, None]
    left /= (value[passed] - ground).clip(1e-9)[:, None]
    is_star = np.fmin(left[:, 1] * left[:, 7], left[:, 3] * left[:, 5]) > TUNING.star**2
    passed[passed] = (
        jump[passed] > caution * (least[passed] + TUNING.jump_in_texture * (high - low))
    ) & ~is_star
    return passed
