"""How sure the dust network must be of a piece.

The network sees only what is near, and a pole against the sky looks to it like a hair. So each
piece is also judged by the whole picture: how dusty that is, and how much the piece would erase.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .statistics import quantiles, sampled
from .windows import around

# Scores of the network.
CERTAIN = 4.0
_SURE = 1.0  # enough for a speck in a dusty picture
_DOUBT = 3.8  # more where nothing else speaks for dust
_DOUBT_OF_SIZE = 1.6  # and more again, for four times a speck's area

_SPECK = 25  # pixels
_DUSTY = 8  # certain pieces, which leave no doubt of the specks of a small picture
_FOREIGN = 0.08, 0.22  # of the range, beyond the picture's own lightest tones


class Candidates(NamedTuple):
    """One value for each piece, which is light."""

    area: np.ndarray  # in pixels of the full picture
    company: np.ndarray  # how many certain pieces its picture has, allowing for that one's size
    bulk: np.ndarray  # the square of its width, against the usual area of those
    excess: np.ndarray  # of its tone, over nearly all of the picture
    graininess: np.ndarray  # of its picture


def score_needed(pieces: Candidates, is_reduced: bool) -> np.ndarray:
    size = np.log(pieces.area / _SPECK) / np.log(4)
    # Dust comes as many pieces, and a thing that is far bulkier than they are is none of them.
    company = pieces.company / (1 + 1.5 * size.clip(0, 1)) / (pieces.bulk / 1.3).clip(1) ** 3
    dusty = np.log(company.clip(1, _DUSTY)) / np.log(_DUSTY)
    # A fine scan has no detail of its own that is tiny, or as opaque as dust.
    tiny, foreign = (2.4 - 2 * size).clip(0, 1), np.interp(pieces.excess, _FOREIGN, (0, 1))
    plain = pieces.graininess * np.maximum(tiny, foreign)
    doubt = (1 - np.maximum(dusty, plain)) * (_DOUBT + _DOUBT_OF_SIZE * size.clip(0, 2))
    # In a reduced picture, any small object looks like a speck.
    return _SURE + (size.clip(-1.5, 2) - plain) / 2 + doubt * (1 + is_reduced)


def graininess_of(grey: Tensor) -> np.ndarray:
    """1 for a fine scan, whose finest detail is the same grain all over; 0 for a sharp picture."""
    sample = torch.from_numpy(sampled(grey.numpy(force=True))).flatten(0, 1)
    detail = (sample - around(sample, 3, torch.add) / 9).abs()
    blocks = functional.avg_pool2d(detail, 16, ceil_mode=True).reshape(len(grey), -1).numpy()
    calm, busy = quantiles(blocks, 0.25, 0.92)
    is_judged = (busy < 0.04) & (calm > 1e-3) & (blocks.shape[1] >= 36)
    return np.interp(busy / calm.clip(1e-3), (1.5, 1.9), (1, 0)) * is_judged
