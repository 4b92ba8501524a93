"""Bad rows and columns: those stuck at one value, and then stripes."""

import numpy as np

from ..noise import has_own_dots, is_frame, noise_of
from ..planes import in_each_plane
from ..search import Search
from .stripes import SMALLEST, stripes
from .stuck import stuck_lines
from .tuning import TUNING


@in_each_plane
def find(planes: np.ndarray, unit: np.ndarray, search: Search) -> np.ndarray:
    found = stuck_lines(planes, search)
    dotted = has_own_dots(planes)
    found[dotted & (found.all(1).sum(1) + found.all(2).sum(1) > TUNING.most_in_a_halftone)] = False
    if max(planes.shape[1:]) >= SMALLEST:
        noise = noise_of(planes, unit)
        planes[found] = np.nan
        frames = is_frame(planes, noise.step) & ~dotted
        counted = noise.one_count(frames)
        stripes(planes, frames, counted, search, found)
        stripes(planes.swapaxes(1, 2), frames, counted, search, found.swapaxes(1, 2))
    return found
