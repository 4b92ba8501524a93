"""Columns that still follow the scene, but with a wrong offset, gain or noise.

A band of them departs from the straight line between the columns on its two sides. It is no edge,
as those sides agree with each other. It is no spectral line, as they show nothing of it.
"""

import numpy as np

from ..search import Search
from ..statistics import median, quantiles
from .tuning import TUNING

SMALLEST = 48  # rows of an image
_SEGMENT = 32  # rows, which is also the shortest stripe in a frame
_AT_ONCE = 2**19  # pixels of a column


def stripes(
    planes: np.ndarray, frames: np.ndarray, event: np.ndarray, search: Search, found: np.ndarray
) -> None:
    """Marks bad columns in `found`. `event` is the size of one count in each plane."""
    height, width = planes.shape[1:]
    if height < SMALLEST or width < 9:
        return
    # A photograph has thin straight lines of its own, but they seldom cross all of it.
    shortest = np.where(frames, _SEGMENT, TUNING.crossing * height) * search.caution**0.25
    shortest = shortest.clip(max=height)
    sizes = _step_sizes(planes)
    # Only a band that begins and ends with a sudden step is worth a closer look.
    sudden = np.where(frames, TUNING.sudden_in_a_frame, TUNING.sudden_in_a_photograph)[
        :, None, None
    ] * np.fmax(sizes, 0.6 * event[:, None, None] ** 0.5)
    begins, ends = sizes[..., 1:-1] > sudden[..., :-2], sizes[..., 1:-1] > sudden[..., 2:]
    for thickness in range(1, TUNING.widest + 1):
        rows = _SEGMENT * (begins[..., :-thickness] & ends[..., thickness:]).sum(1)
        starts = (rows >= 0.5 * shortest[:, None]) & (frames | (thickness <= 2))[:, None]
        bands = np.argwhere(starts) + np.array([0, 1])
        for first in range(0, len(bands), together := 1 + _AT_ONCE // height):
            image, start = bands[first : first + together].T
            columns = start[:, None] + np.arange(-3, thickness + 3)
            values = planes[image[:, None], :, columns.clip(0, width - 1)]
            values[(columns < 0) | (columns >= width)] = np.nan
            bad = _bad_rows(values, frames[image], event[image], shortest[image], search)
            for k in range(thickness):
                found[image, :, start + k] |= bad[:, k]


def _step_sizes(planes: np.ndarray) -> np.ndarray:
    """(N, segments, W + 1): how large the step before each column is, beyond the slope there."""
    sizes = []
    for top in range(0, planes.shape[1] - _SEGMENT // 2, _SEGMENT):
        steps, mean = np.diff(planes[:, top : top + _SEGMENT]), _mean
        if np.isnan(slopes := mean(steps)).any():
            slopes = (mean := _mean_of_known)(steps)
        wide = np.concatenate([slopes[:, 4:8], slopes, slopes[:, -8:-4]], 1)
        before, after = wide[:, :-8], wide[:, 8:]
        steps -= np.clip(slopes, np.fmin(before, after), np.fmax(before, after))[:, None]
        sizes.append(mean(np.sqrt(np.abs(steps, out=steps), out=steps)))  # a star counts for little
    return np.pad(np.stack(sizes, 1), ((0, 0), (0, 0), (1, 1)))


def _mean(steps: np.ndarray) -> np.ndarray:
    return np.einsum("nrc->nc", steps) / steps.shape[1]  # which is quick in either layout


def _mean_of_known(steps: np.ndarray) -> np.ndarray:
    unknown = np.isnan(steps)
    return _mean(np.where(unknown, 0, steps)) / (1 - _mean(unknown.astype(np.float32))).clip(1e-3)


def _bad_rows(
    values: np.ndarray, frames: np.ndarray, event: np.ndarray, shortest: np.ndarray, search: Search
) -> np.ndarray:
    """(bands, thickness, H), from the bands' columns with three more on each side."""
    thickness, height = values.shape[1] - 6, values.shape[2]
    left, right = values[:, 2, None], values[:, -3, None]
    places = (np.arange(1, thickness + 1, dtype=np.float32) / (thickness + 1))[:, None]
    departure = values[:, 3:-3] - left - places * (right - left)
    size, own = np.abs(departure).min(1), _deviation(values)
    deviation = np.fmax(own, 0.5 * event[:, None]).clip(1e-6)
    usual = quantiles(size, 1 - shortest / height / 2)[0]
    # A row in which the stripe would drown in the noise or the detail speaks for neither side.
    expected, seen = (usual[:, None] / deviation).clip(0, 3.5), size / deviation
    odds = np.log(np.cosh((expected * seen).clip(0, 20))) - expected**2 / 2
    bad = _likeliest(np.nan_to_num(odds).clip(-4, 4) + 0.05)

    def typical(x: np.ndarray) -> np.ndarray:
        return median(np.where(bad, x, np.nan))

    size, chance = typical(size), 1 / np.sqrt(bad.sum(1).clip(1))
    # Where a slanted line of the picture enters and leaves, the signs differ and would cancel.
    lean = np.where(median(np.where(bad[:, None], departure, np.nan)) > 0, 1, -1)
    alike = bad & (departure * lean[..., None] > 0).all(1)
    sides = _sides(values, lean[..., None])
    gap, before, after = (median(np.where(alike, x, np.nan)) for x in sides)
    error = typical(deviation) / np.sqrt(alike.sum(1).clip(1))
    if thickness == 1:  # another bad column may spoil one side
        shoulder = np.where(
            frames, np.fmin(abs(before), abs(after)), np.fmax(abs(before), abs(after))
        )
        is_stripe = shoulder + abs(gap) / 5 < TUNING.shoulders[0] * size + frames * error
    else:
        is_stripe = (
            abs(np.nan_to_num(before) + np.nan_to_num(after)) / 2
            < TUNING.shoulders[1] * size - error
        )
        is_stripe &= typical(np.abs(departure).max(1)) < TUNING.evenness * size
    is_stripe &= (abs(gap) < TUNING.edge * size) & (bad.sum(1) >= shortest)
    is_stripe &= typical(abs(sides[0]) - 1.5 * deviation) < TUNING.edge_in_a_row * size
    is_stripe &= typical(seen) > (TUNING.least_departure + 6 * chance) * search.caution**0.5
    # Print is ragged along its rows, and a drawn rule has a ground without any noise.
    ragged = (
        typical(np.abs(departure[:, 0] - np.roll(departure[:, 0], 3, 1))) > TUNING.ragged * size
    )
    is_stripe &= frames | (~ragged & (typical(own) > 0))
    wanted = is_stripe[:, None] & np.isin(lean, search.signs)
    return bad[:, None] & wanted[..., None]


def _sides(values: np.ndarray, sign: np.ndarray) -> list[np.ndarray]:
    """Each is (bands, H), and counts in the band's own direction: how far its two sides differ, and
    how far each has begun to follow it. The picture's slope is taken out."""
    steps = np.diff(values, axis=1)[:, [0, 1, -2, -1]]
    slope = sum(quantiles(steps.swapaxes(1, 2), 0.4, 0.6)) / 2
    gap = values[:, -3] - values[:, 2] - (values.shape[1] - 5) * slope
    return [
        gap * sign[:, 0],
        (steps[:, 1] - slope) * sign[:, 0],
        (slope - steps[:, 2]) * sign[:, -1],
    ]


def _deviation(values: np.ndarray) -> np.ndarray:
    """(bands, H): how far a good column lies from the mean of its neighbours, as a deviation."""
    count, height = len(values), values.shape[2]
    bends = np.stack([values[:, k] - (values[:, k - 1] + values[:, k + 1]) / 2 for k in (1, -2)], 2)
    bends = np.pad(np.abs(bends), ((0, 0), (0, -height % _SEGMENT), (0, 0)), "reflect")
    return 1.48 * median(bends.reshape(count, -1, 2 * _SEGMENT)).repeat(_SEGMENT, 1)[:, :height]


def _likeliest(odds: np.ndarray) -> np.ndarray:
    """The likeliest split into good and bad rows, from each row's log odds of being bad."""
    turns = np.stack([odds.T, odds.T[::-1]], 1)
    before = np.zeros_like(turns)
    for row in range(1, len(turns)):
        np.minimum(
            np.maximum(before[row - 1] + turns[row - 1], -TUNING.switch),
            TUNING.switch,
            out=before[row],
        )
    return (before[:, 0] + before[::-1, 1]).T + odds > 0
