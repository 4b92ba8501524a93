"""Bad rows and columns: those stuck at one value, and then stripes."""

import numpy as np

from .noise import is_frame, noise_of
from .planes import in_each_plane
from .search import Search
from .stripes import SMALLEST, stripes
from .stuck import stuck_lines


@in_each_plane
def find(planes: np.ndarray, unit: np.ndarray, search: Search) -> np.ndarray:
    found = stuck_lines(planes, search)
    if max(planes.shape[1:]) >= SMALLEST:
        noise = noise_of(planes, unit)
        planes[found] = np.nan
        frames = is_frame(planes, noise.step)
        counted = noise.one_count(frames)
        stripes(planes, frames, counted, search, found)
        stripes(planes.swapaxes(1, 2), frames, counted, search, found.swapaxes(1, 2))
    return found
