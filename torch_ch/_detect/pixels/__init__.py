"""Bad pixels: salt and pepper, and then whatever is too sharp to have come through a lens."""

import numpy as np

from ..noise import has_own_dots, is_frame, noise_of
from ..planes import in_each_plane
from ..search import Search
from ..statistics import flat
from .salt import salt_and_pepper
from .sharp_peaks import sharp_peaks
from .spikes import spikes


@in_each_plane
def find(planes: np.ndarray, unit: np.ndarray, search: Search) -> np.ndarray:
    noise, dotted = noise_of(planes, unit), has_own_dots(planes)
    no_dot = (planes[dotted] != 0) & (planes[dotted] != 1)
    salt = salt_and_pepper(planes, noise, search.caution)
    found = np.zeros(planes.shape, bool)
    for sign, marks in salt.items():
        planes[marks] = np.nan
        if sign in search.signs:
            found |= marks
    frames = is_frame(planes, noise.step)
    counted = noise.one_count(frames)
    for sign in search.signs:
        found |= spikes(planes, sign, counted, frames, search.caution)
        # A photograph's own detail can be as sharp as a cluster, but stays near its range.
        beyond = sign * ((np.fmax if sign > 0 else np.fmin).reduce(flat(planes), 1) - 0.5) > 1.5
        if (chosen := frames | beyond).any() and min(planes.shape[1:]) > 4:
            part = slice(None) if chosen.all() else chosen
            lowest = np.where(frames, 0, search.caution)[part]
            found[part] |= sharp_peaks(planes[part], sign, counted[part], lowest, search.caution)
    found[dotted] &= no_dot
    return found
