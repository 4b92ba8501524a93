"""Hot and dead pixels, which stand out alone; and salt and pepper, which is everywhere."""

import functools
import itertools
import math
from collections import defaultdict

import torch
from torch import Tensor
from torch.nn import functional

from .._core.pixels import known_range
from .._core.tiles import in_tiles
from .planes import in_each_plane
from .windows import around, within

Windows = tuple[tuple[int, int, int], ...]  # the height, width and least white of each

_NEAR = 0.03  # of the range: a pixel this close to an extreme may belong to its region
_LEAST_DENSITY = 0.002
_CHANCE = 1e-8  # that noise passes for a saturated region, at one place
_LEAST_JUMP = 0.12  # of the range, by which a hot pixel passes its neighbours
_TEXTURE = 1.3  # and by this many times their spread
_in_tiles = functools.partial(in_tiles, side=512, margin=4)


@in_each_plane
def find(planes: Tensor, caution: float) -> Tensor:
    both = torch.cat([planes, 1 - planes])  # pepper is the salt of the negative
    density, on_darker, on_smooth = _salt_densities(both)
    opposite = density.roll(len(planes))
    # A clipped picture has lone white pixels too, but not on a darker and smooth ground. Where it
    # has no such ground, pepper of the same density gives the salt away.
    noisy = (on_smooth > _LEAST_DENSITY * caution) | (on_darker > 20 * _LEAST_DENSITY * caution)
    noisy |= noisy.roll(len(planes)) & ((density / opposite).log().abs() < 0.5)
    alike = defaultdict(list)
    for k in noisy.nonzero()[:, 0].tolist():
        alike[_windows(float(density[k]), float(opposite[k]), caution)].append(k)
    found = torch.zeros_like(both, dtype=torch.bool)
    for windows, chosen in alike.items():
        found[chosen] = _in_tiles(functools.partial(_salt, windows), both[chosen], margin=36)
    noise = found[: len(planes)] | found[len(planes) :]
    return noise | _outliers(planes.masked_fill(noise, math.nan), caution)


def _windows(salt: float, pepper: float, caution: float) -> Windows:
    """The smallest square and lines that noise of these densities will hardly ever fill."""
    pixels = [math.log(_CHANCE * caution**2, min(x, 0.55)) for x in (salt + pepper, salt)]
    side, peppered, pure = (math.ceil(x) for x in (math.sqrt(pixels[0]), *pixels))
    # Rather more than halfway from the white that a black ground has to that of a white one.
    share = min(1, 0.64 + (salt - pepper) / 2)
    mixed = (side, side), (1, peppered), (peppered, 1)
    return *((*x, math.ceil(share * math.prod(x))) for x in mixed), (1, pure, pure), (pure, 1, pure)


def _neighbours(planes: Tensor, outside: float) -> list[Tensor]:
    """The four at the sides come first."""
    padded, (height, width) = functional.pad(planes, (1,) * 4, value=outside), planes.shape[1:]
    shifts = sorted(itertools.product(range(3), repeat=2), key=lambda s: math.dist(s, (1, 1)))
    return [padded[:, y : y + height, x : x + width] for y, x in shifts[1:]]


def _salt_densities(planes: Tensor) -> list[Tensor]:
    """The share of white among the pixels with none beside them, where noise falls as often as
    anywhere: among all, those with darker neighbours, and those whose neighbours also agree."""

    def places(planes: Tensor) -> Tensor:
        beside = _neighbours(planes, math.nan)[:4]
        high, low = (functools.reduce(pick, beside) for pick in (torch.maximum, torch.minimum))
        darker = high < 0.85
        return ((high < 1).byte() + darker + (darker & (high - low < 0.1))) * ~planes.isnan()

    place, white = _in_tiles(places, planes), planes == 1
    counts = [[x.flatten(1).sum(1) for x in (white & (place > k), place > k)] for k in range(3)]
    few = 1 + counts[0][1] / 20  # places, which must not speak for the whole picture
    return [(alone > 2) * alone / apart.maximum(few) for alone, apart in counts]


def _salt(windows: Windows, planes: Tensor) -> Tensor:
    """White pixels, but for those in a window that has enough of them and no middle tone."""
    white, saturated = planes == 1, torch.zeros_like(planes, dtype=torch.bool)
    votes = white.float() - 100 * ((planes > 0) & (planes < 1 - _NEAR))
    for height, width, needed in windows:
        if height <= planes.shape[1] and width <= planes.shape[2]:
            full = within(votes, height, width, torch.add) >= needed
            margins = (width - 1, width - 1, height - 1, height - 1)
            saturated |= within(functional.pad(full, margins), height, width, torch.logical_or)
    return white & ~saturated


def _second_highest(planes: Tensor) -> Tensor:
    """Of each pixel's neighbours, where NaN counts as 2."""
    first = second = torch.full_like(planes, -1)
    for neighbour in _neighbours(planes.nan_to_num(2), -1):
        first, second = first.maximum(neighbour), second.maximum(first.minimum(neighbour))
    return second


def _above(planes: Tensor, level: Tensor, margin: Tensor) -> Tensor:
    """Without the end of a line, which passes all its neighbours but one."""
    found = planes - level > margin
    others = planes.masked_fill(found | planes.isnan(), -2)
    return found & (planes - around(others, 3, torch.maximum) > margin / 2)


def _outliers(planes: Tensor, caution: float) -> Tensor:
    """Pixels, alone or in pairs, that pass their neighbours by far more than those vary."""
    high = _in_tiles(_second_highest, planes)
    low = 1 - _in_tiles(_second_highest, 1 - planes)
    judged = (high - 0.5).abs() <= 0.5
    # The picture's own range, as one hot pixel may lie far beyond it.
    span = known_range(high, judged, 2)[1] - known_range(low, judged, 2)[0]
    grain = torch.where(judged, high - low, math.nan).nanmean((1, 2), keepdim=True)
    least = (_LEAST_JUMP * span).maximum(1.5 * grain)

    def beyond(planes: Tensor, high: Tensor, low: Tensor, least: Tensor) -> Tensor:
        spread = around((high - low).clamp(0, 1), 5, torch.add) / 25
        margin = caution * (least + _TEXTURE * spread)
        return _above(planes, high, margin) | _above(-planes, -low, margin)

    return judged & _in_tiles(beyond, planes, high, low, least.expand(planes.shape))
