"""What an image's finest detail is: the noise of a sensor, counts of events, or the picture."""

from typing import NamedTuple

import numpy as np

from .statistics import block_medians, flat, median, pairs, quantiles, sampled, share_of

_BLURRED, _WHITE = 0.65, 0.88  # the bend over one pixel, as a share of that over two
_EVEN = 3.8  # the bend in a busy part, against that in a calm one
_FAINT = 0.025  # of the range
_COARSE = 1 / 12  # of the range: a step that leaves only a few levels
_TWO_LEVELS = 0.9  # the share of pixels at the ends of the range
_DENSEST_NOISE, _CHANCE = 0.55, 4  # the second is in standard deviations
_SQUARED = np.square(np.mgrid[-2:3, -2:3]).sum(0)
_NEIGHBOURS = [(_SQUARED > 0) & (reach >= _SQUARED) for reach in (1, 2, 8)]  # 4, 8 and 24


class Noise(NamedTuple):
    """One value for each plane."""

    step: np.ndarray  # between one level and the next, or 0 in a drawing
    event: np.ndarray  # what one count adds: the step, or more where counts differ in size

    def one_count(self, frames: np.ndarray) -> np.ndarray:
        """Only in a frame can a count be more than the step."""
        return np.where(frames, self.event, self.step)


def noise_of(planes: np.ndarray, unit: np.ndarray) -> Noise:
    """`planes` run from about 0 to 1. `unit` is the step to assume if one cannot show its own."""
    first, second = pairs(sampled(planes))
    steps = np.abs(first - second)
    ties = share_of(steps == 0, steps >= 0)
    # Noise that rests on a floor has a longer tail than its usual steps suggest.
    floored = share_of((first == 0) | (second == 0) | (first == 1) | (second == 1), steps > 0)
    step, event = quantiles(
        np.where(steps > 0, steps, np.nan), 0.02, (1.5 * floored).clip(0.02, 0.9)
    )
    once, twice = (
        share_of(np.abs(steps - k * step[:, None]) < step[:, None] / 50, steps > 0) for k in (1, 2)
    )
    event = np.where(once > 0.25, step, event)
    middle = [(x != 0) & (x != 1) & ~np.isnan(x) for x in (first, second)]
    two_levels = middle[0].sum(1) < 3
    # A few equal spikes on a flat ground might be counts or damage, and only the units can tell.
    mute = (two_levels | ((ties > 0.99) & (twice == 0)) | np.isnan(step)) & ~np.isnan(unit)
    step, event = (np.nan_to_num(np.where(mute, unit, x)) for x in (step, event))
    # Counts lie scattered, and the few levels of a drawing lie in solid regions.
    rarer = (share_of(first == 1, first >= 0) < 0.5)[:, None]
    ink = [
        np.where(two_levels[:, None], x == rarer, toned)
        for x, toned in zip((first, second), middle, strict=True)
    ]
    solid = (share_of(ink[1], ink[0]) > 0.2) & (share_of(steps == 0, ink[0] & ink[1]) > 0.9)
    drawn = (step > _COARSE) & solid
    return Noise(step * ~drawn, event * ~drawn)


def is_frame(planes: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Whether the finest detail of each plane is noise, as in a sensor's frame. Noise bends the
    image as much over one pixel as over two, and a photograph's own detail does not."""
    sample = sampled(planes)
    if min(sample.shape[2:]) < 5:
        return np.zeros(len(planes), bool)
    turns = sample, sample.swapaxes(2, 3)
    bends = [np.abs(np.diff(x, 2)).reshape(len(planes), -1, x.shape[3] - 2) for x in turns]
    calm, busy, busiest = np.stack(
        [quantiles(flat(block_medians(x, 16)), 0.2, 0.9, 0.97) for x in bends], 1
    )
    most = 2 * np.fmax(busiest, [median(flat(np.where(x > 0, x, np.nan))) for x in bends])
    whiteness, is_even = np.array(list(map(_whiteness, turns, most))), busy < _EVEN * calm
    # Under a bright scene, or slightly blurred, noise still shows by being faint and even.
    faint = (whiteness.max(0) > _BLURRED) & (calm[0] > 2.5 * step) & (busy[0] < _FAINT)
    # A spectrum shows its noise only along its lines.
    along_one_axis = (is_even & (whiteness > (1 + _WHITE) / 2)).any(0)
    return (whiteness > _WHITE).all(0) | (is_even[0] & faint) | along_one_axis


def has_own_dots(planes: np.ndarray) -> np.ndarray:
    """Whether each plane has two levels, and lone pixels that are no noise, as in a halftone.

    Noise falls on a plain square as often, however wide that is. Dots keep their distance, and
    a drawing's crowd together.
    """
    sample, result = sampled(planes), np.zeros(len(planes), bool)
    chosen = share_of((sample == 0) | (sample == 1), ~np.isnan(sample)) > _TWO_LEVELS
    if not chosen.any():
        return result
    from scipy import ndimage  # which `import torch_ch` does without

    for level in (0, 1):
        ink, counts = sample[chosen] == level, []
        for others in _NEIGHBOURS:
            plain = ndimage.binary_erosion(~ink, others[None, None])
            counts.append((flat(plain & ink).sum(1), flat(plain).sum(1)))
        (dots, places), *wider = counts
        result[chosen] |= dots > _DENSEST_NOISE * places + _CHANCE * np.sqrt(places)
        for found, among in wider:
            expected = dots * among / places.clip(1)
            result[chosen] |= abs(found - expected) > expected / 2 + _CHANCE * np.sqrt(expected + 1)
    return result


def _whiteness(sample: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Bends are cut off at `most`, so that stars and damage count for little."""
    means = []
    for k in (1, 2):
        bends = np.abs(flat(sample[..., 2 * k :] + sample[..., : -2 * k] - 2 * sample[..., k:-k]))
        means.append(np.nansum(np.minimum(bends, most[:, None]), 1) / (bends >= 0).sum(1).clip(1))
    return means[0] / means[1].clip(1e-20)
