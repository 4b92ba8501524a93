"""Hot pixels, clusters and cosmic rays in a noisy frame, which are sharper than any star.

Light that a Gaussian of width s has blurred obeys, at every pixel and along each axis,

    before * after >= (exp(-1 / (2 s^2)) * own)^2,

where all three are heights above the ground. That holds for any scene, so for crowded stars too.
Damage arises behind the lens, and breaks the rule by more than the noise can.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.tiles import in_tiles
from ..pieces import Pieces
from ..statistics import block_medians, flat, median
from ..windows import Places, covered, opened, places_of, squares_about, within
from .tuning import TUNING

_BLOCK, _REACH, _AT_ONCE = 16, 4, 30_000
_AXES = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])  # each side comes beside its opposite
_OPPOSITE = [1, 0, 3, 2]


class Peaks(NamedTuple):
    """Pixels that stand above the noise. Heights are in its standard deviations."""

    height: np.ndarray
    sides: np.ndarray  # (peaks, 4), and NaN where unknown
    higher: np.ndarray  # (peaks, 9): which pixels of the 3 x 3 about it are at least as high
    is_solid: np.ndarray  # whether a block of 3 x 3 nearby is nearly as high


def sharp_peaks(
    planes: np.ndarray, sign: int, event: np.ndarray, lowest: np.ndarray, caution: float
) -> np.ndarray:
    """`event` is the size of one count in each plane, and `lowest` the least height to mark."""
    deviation = np.fmax(_deviations(planes), event[:, None, None] / 2).clip(1e-6).astype(np.float32)
    least = TUNING.least_height * caution**0.25
    screen = functools.partial(_thin_height, sign, 5)
    height = in_tiles(screen, torch.from_numpy(planes), side=512, margin=4).numpy()
    above = np.empty(planes.shape, bool)
    for k in range(deviation.shape[1]):
        rows = np.s_[:, k * _BLOCK : (k + 1) * _BLOCK]
        bar = np.maximum(least * (deviation[:, k] + event[:, None]), lowest[:, None])
        above[rows] = height[rows] > bar.repeat(_BLOCK, 1)[:, None, : planes.shape[2]]
    del height
    places, parts = places_of(above), []
    if not len(places[0]):
        return above
    for first in range(0, len(places[0]), _AT_ONCE):
        image, row, column = part = tuple(x[first : first + _AT_ONCE] for x in places)
        own = deviation[image, row // _BLOCK, column // _BLOCK]
        peaks, own = _peaks(sign * squares_about(planes, part, _REACH), own)
        above[part] = kept = peaks.height > least * (1 + event[image] / own)
        parts.append([x[kept] for x in peaks])
    peaks = Peaks(*map(np.concatenate, zip(*parts, strict=True)))
    found, pieces = _damage_among(above, peaks, caution), Pieces(above)
    if sign < 0:  # no ray is dark, and print is
        return found & pieces.mask(pieces.area <= TUNING.largest_cluster)
    if found.any():
        found |= _clumps(planes, found, deviation + event[:, None, None], lowest, caution)
    for extents, line in zip(
        pieces.extents(), ((TUNING.shortest_line, 1), (1, TUNING.shortest_line)), strict=True
    ):
        if (extents >= TUNING.shortest_line).any():
            found &= ~covered(
                within(torch.from_numpy(above), *line, torch.logical_and), *line
            ).numpy()
    return found


def _clumps(
    planes: np.ndarray, found: np.ndarray, noise: np.ndarray, lowest: np.ndarray, caution: float
) -> np.ndarray:
    """Where rays cross they are too wide for the rule. Their rim is high, and a star's fades."""
    screen = functools.partial(_thin_height, 1, 9)
    height = in_tiles(screen, torch.from_numpy(planes), side=512, margin=8).numpy()
    least = np.maximum(TUNING.clump_height * caution**0.25 * noise, lowest[:, None, None])
    height /= least.repeat(_BLOCK, 1).repeat(_BLOCK, 2)[:, : planes.shape[1], : planes.shape[2]]
    pieces = Pieces(above := height > 1)
    high, rim = (
        height[pieces.places] > TUNING.high_rim,
        _on_each_side(above, pieces.places).sum(1) < 4,
    )
    chosen = pieces.sum(rim & high) > TUNING.rim_share * pieces.sum(rim)
    above[pieces.places] = high & (chosen & (pieces.sum(found[pieces.places]) > 0))[pieces.number]
    return above


def _thin_height(sign: int, side: int, planes: Tensor) -> Tensor:
    planes = sign * planes
    return planes - opened(planes.nan_to_num(torch.inf), side)


def _deviations(planes: np.ndarray) -> np.ndarray:
    """Of the noise in each block, from the steps along every other row."""
    steps = np.abs(planes[:, ::2, 1::2] - planes[:, ::2, :-1:2])
    own = 1.05 * block_medians(
        np.pad(steps, ((0, 0), (0, 0), (0, planes.shape[2] % 2)), "edge"), _BLOCK // 2
    )
    # So few steps may by chance all be small.
    return np.fmax(own, np.minimum(median(flat(own))[:, None, None], 1.4 * own))


def _peaks(squares: np.ndarray, deviation: np.ndarray) -> tuple[Peaks, np.ndarray]:
    squares = squares - median(flat(squares))[:, None, None]
    deviation = np.fmax(deviation, 1.48 * median(np.abs(flat(squares))))
    squares /= deviation[:, None, None]
    height = squares[:, _REACH, _REACH]
    near, *further = (squares[:, _REACH + k * _AXES[0], _REACH + k * _AXES[1]] for k in (1, 2, 3))
    # On the flank of something wide the ground falls further, beyond the neighbour.
    sides = near - np.fmin(0, np.fmin(*further) + TUNING.slack)
    high = squares[:, 1:-1, 1:-1] > TUNING.solid * height[:, None, None]
    high = high[:, :-2] & high[:, 1:-1] & high[:, 2:]
    is_solid = (high[..., :-2] & high[..., 1:-1] & high[..., 2:]).any((1, 2))
    return Peaks(height, sides, flat(squares[:, 3:6, 3:6]) >= height[:, None], is_solid), deviation


def _damage_among(above: np.ndarray, peaks: Peaks, caution: float) -> np.ndarray:
    places, found = places_of(above), np.zeros(above.shape, bool)
    height, slack = peaks.height[:, None], TUNING.slack * caution**0.5
    sides = np.where(np.isnan(peaks.sides), 3 * height, peaks.sides).clip(0) + slack
    sharp = (sides * sides[:, _OPPOSITE] < (TUNING.margin * TUNING.sharpest * height) ** 2).any(1)
    found[places] = sharp & ~peaks.is_solid
    for _ in range(TUNING.rounds):
        # Beside what is found, the rule has lost a neighbour, so a fall to the ground must do.
        beside = _on_each_side(found, places)
        falls = (sides < TUNING.fall * height + slack) & ~beside
        below = (flat(squares_about(found, places, 1)) & peaks.higher).any(1)
        between = (beside & beside[:, _OPPOSITE]).any(1)
        found[places] |= between | (below & falls.any(1))
    left = ~found[places]
    return found | _faint_clusters(above, found, Peaks(*(x[left] for x in peaks)), slack)


def _faint_clusters(above: np.ndarray, found: np.ndarray, peaks: Peaks, slack: float) -> np.ndarray:
    """Pieces of about one height, whose whole rim is lower than the rule allows."""
    pieces, height = Pieces(above & ~found), peaks.height[:, None]
    inner = _on_each_side(above, pieces.places) | np.isnan(peaks.sides)
    opposite = np.where(np.isnan(peaks.sides), height, peaks.sides)[:, _OPPOSITE]
    owed = (TUNING.sharpest * height) ** 2 / np.maximum(opposite, TUNING.sharpest * height)
    owed, given = (pieces.sum(np.where(inner, 0, x).sum(1)) for x in (owed, peaks.sides))
    short = (
        owed - given > TUNING.cluster_significance * slack * np.sqrt(pieces.sum((~inner).sum(1)))
    ) & (given < owed / 2)
    even = pieces.most(peaks.height) < -TUNING.cluster_evenness * pieces.most(-peaks.height)
    compact = pieces.area <= TUNING.largest_cluster
    thin = pieces.sum(peaks.is_solid) == 0
    return pieces.mask(even & (compact | thin) & short)


def _on_each_side(flags: np.ndarray, places: Places) -> np.ndarray:
    return squares_about(flags, places, 1)[:, 1 + _AXES[0], 1 + _AXES[1]]
