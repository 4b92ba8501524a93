"""The score that a connected piece needs to count as dust.

The network sees only what is near, and a pole against the sky looks to it like a hair. So each
piece is also judged by the whole picture: how dusty that is, and how much the piece would erase.
A second network in place of these thresholds erased objects from several times as many unseen
photographs, as 85 were too few to train it on.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..statistics import quantiles, sampled
from ..windows import around
from .tuning import TUNING

_BLOCK, _FEWEST_BLOCKS = 16, 36  # in which the grain is measured


class Candidates(NamedTuple):
    """One value for each piece, which is light."""

    area: np.ndarray  # in pixels of the full picture
    confident_count: np.ndarray  # of its picture's pieces, allowing for that one's size
    relative_width: np.ndarray  # the square of its width, over the usual area of those
    beyond_range: np.ndarray  # how much lighter it is than nearly all of the picture
    graininess: np.ndarray  # of its picture


def score_needed(pieces: Candidates, is_reduced: bool) -> np.ndarray:
    size = np.log(pieces.area / TUNING.speck_area) / np.log(4)
    # Dust comes as many pieces, and a thing that is far wider than they are is none of them.
    count = pieces.confident_count / (1 + 1.5 * size.clip(0, 1))
    count /= (pieces.relative_width / TUNING.usual_width).clip(1) ** 3
    dusty = np.log(count.clip(1, TUNING.dusty_count)) / np.log(TUNING.dusty_count)
    # A fine scan has no detail of its own that is tiny, or as opaque as dust.
    tiny = (2.4 - 2 * size).clip(0, 1)
    opaque = np.interp(pieces.beyond_range, TUNING.beyond_range, (0, 1))
    plain = pieces.graininess * np.maximum(tiny, opaque)
    penalty = TUNING.penalty + TUNING.size_penalty * size.clip(0, 2)
    # In a reduced picture, any small object looks like a speck.
    penalty *= (1 - np.maximum(dusty, plain)) * (1 + is_reduced)
    return TUNING.speck_score + (size.clip(-1.5, 2) - plain) / 2 + penalty


def graininess_of(grey: Tensor) -> np.ndarray:
    """1 for a fine scan, whose finest detail is the same grain all over; 0 for a sharp picture."""
    sample = torch.from_numpy(sampled(grey.numpy(force=True))).flatten(0, 1)
    detail = (sample - around(sample, 3, torch.add) / 9).abs()
    blocks = functional.avg_pool2d(detail, _BLOCK, ceil_mode=True).reshape(len(grey), -1).numpy()
    (calm, busy), (least, most) = quantiles(blocks, 0.25, 0.92), TUNING.grain
    is_judged = (busy < most) & (calm > least) & (blocks.shape[1] >= _FEWEST_BLOCKS)
    return np.interp(busy / calm.clip(least), TUNING.even_grain, (1, 0)) * is_judged
