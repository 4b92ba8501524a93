"""The textured solver's constants. csrc/cpu/textured/api.h mirrors both forms."""

from typing import NamedTuple

import numpy as np


class Patches(NamedTuple):
    radius: int  # of the search; the kernel has room for 15
    tile: int  # the side of the squares that are solved apart
    halo: int  # a tile takes the patches that come this near it
    damage_cost: float  # what a wholly damaged candidate adds to its cost
    distance_cost: float  # the same for one at the radius
    slope: float  # the linear share in the fall of the weights with the cost; the rest is cubic
    confidence: float  # a patch counts as this less its damaged share
    outlier_ratio: float  # a patch with so many times its neighbours' variance is left out
    level: float  # the variance of a patch's own mean, over that of its pixels
    span: float  # each channel's known range is scaled to this, far from both limits of a float
    floor: float  # under a variance, on that scale


class Round(NamedTuple):
    side: int  # of a patch, from 3 to 8
    stride: int  # of the patches' lattice
    shift: int  # where the lattice starts
    neighbours: int
    steps: int  # of Chebyshev's iteration
    ridge: float
    own_weight: float
    lowest: float  # the eigenvalue down to which the steps work
    gain: float  # the round's change is multiplied by it


PATCHES = Patches(15, 128, 2, 1.0, 0.5, 0.25, 1.05, 1e4, 10.0, 2.0**20, 2.0**-60)
PASSES = 4
_TABLE = (
    Round(4, 3, 0, 190, 8, 0.08, 0.03, 0.03, 1.3),
    Round(5, 3, 0, 190, 12, 0.04, 0.05, 0.012, 1.3),
    Round(6, 3, 0, 170, 20, 0.022, 0.1, 0.004, 1.15),
    Round(8, 4, 0, 160, 28, 0.011, 0.15, 0.002, 1.0),
)
_SMALLEST_SIDE = 3


def rounds_for(passes: int, height: int, width: int) -> list[Round]:
    """Any number of rounds is spread evenly over the table. A very narrow image gets none."""
    rounds = []
    for k in range(passes if min(height, width) >= _SMALLEST_SIDE else 0):
        place = (k + 0.5) * len(_TABLE) / passes - 0.5
        values = [np.interp(place, range(len(_TABLE)), x) for x in zip(*_TABLE, strict=True)]
        between = Round._make(type(like)(x) for like, x in zip(_TABLE[0], values, strict=True))
        side = min(between.side, height, width)
        rounds.append(between._replace(side=side, shift=k % between.stride))
    return rounds
