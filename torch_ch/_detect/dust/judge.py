"""Which of the network's candidates are dust.

The network sees only what is near, and a pole against the sky looks to it like a hair. So a second
network weighs each connected piece against the whole picture, and all the other pieces in it.
"""

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from ..cells import sums_about
from ..pieces import Pieces
from ..statistics import flat, quantiles, sampled
from .tuning import TUNING

FEATURES, SCORE_FEATURES = 29, slice(12, 18)  # the latter are a peak and a mean for each scale
_BLOCK = 8  # pixels a side, in which surroundings are measured
_NEAR, _FAR = 2, 6  # blocks
_LARGEST_TRAINED = 640**2  # pixels; a larger picture's pieces count by their density
_FLOOR = 2e-3  # of the range, under a logarithm


class Judge(nn.Module):
    """A deep set (Zaheer and co-authors, 2017). Above 0, a piece gains more than it risks."""

    def __init__(self, width: int = 40, shared: int = 12) -> None:
        super().__init__()
        self.own = nn.Sequential(nn.Linear(FEATURES, width), nn.SiLU(), nn.Linear(width, width))
        self.vote = nn.Sequential(nn.SiLU(), nn.Linear(width, shared), nn.Softplus())
        self.context = nn.Linear(shared, width)
        self.last = nn.Sequential(
            nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, 1)
        )

    def forward(self, features: Tensor, picture: Tensor, pixels: Tensor) -> Tensor:
        """Each piece has its features, the number of its picture, and that one's size."""
        own = self.own(features)
        votes = self.vote(own) / (1 + pixels[:, None] / (3 * _LARGEST_TRAINED))
        sums = votes.new_zeros(int(picture.max()) + 1, votes.shape[1]).index_add(0, picture, votes)
        return self.last(own + self.context(sums.log1p()[picture]))[:, 0]


def features_of(
    pieces: Pieces, planes: Tensor, scores: dict[int, np.ndarray], reduction: int
) -> np.ndarray:
    """(pieces, FEATURES), each of a size near 1. `scores` has those of every reduction."""
    image, row, column = places = pieces.places
    own, block = pieces.image, (image, row // _BLOCK, column // _BLOCK)
    tones, (height, width) = planes.numpy(force=True), planes.shape[1:]
    padded = functional.pad(planes, (0, 1, 0, 1), mode="replicate")
    rows = padded[:, :-1:2]
    steps = (rows[..., :-1] - rows[..., 1:]).abs_() + (rows - padded[:, 1::2])[..., :-1].abs_()
    detail, level = (
        functional.avg_pool2d(x, (_BLOCK // 2, _BLOCK), ceil_mode=True).numpy(force=True)
        for x in (steps, rows[..., :-1])
    )
    marked = np.zeros(detail.shape, np.float32)
    np.add.at(marked, block, 1 / _BLOCK**2)
    clear = (marked == 0).astype(np.float32) + 1e-3

    def about(blocks: np.ndarray, reach: int, weights: np.ndarray = clear) -> np.ndarray:
        return pieces.mean(
            (sums_about(blocks * weights, reach) / sums_about(weights, reach))[block]
        )

    def scored(other: int) -> np.ndarray:
        if other not in scores:
            return np.full(len(image), -TUNING.certain)
        rows, columns = (
            ((2 * at + 1) * reduction // (2 * other)).clip(max=n - 1)
            for at, n in zip((row, column), scores[other].shape[1:], strict=True)
        )
        return scores[other][image, rows, columns].clip(-TUNING.certain)

    y, x = (at - pieces.mean(at)[pieces.number] for at in (row, column))
    yy, xx, xy = (pieces.mean(product) for product in (y * y, x * x, x * y))
    skew, spread = np.hypot(yy - xx, 2 * xy), yy + xx + 1 / 6
    tone, ground, everywhere = pieces.mean(tones[places]), about(level, _NEAR), np.ones_like(clear)
    middle, lightest = (x[own] for x in quantiles(flat(sampled(tones)), 0.5, 0.98))
    peak = pieces.most(tones[places])
    sizes = pieces.area, spread, spread - skew
    shares = [
        *(x[own] for x in quantiles(flat(detail), 0.1, 0.5, 0.9)),
        *(about(detail, reach) for reach in (_NEAR, _FAR)),
        pieces.mean(detail[block]),
        np.sqrt((about(level**2, _FAR) - about(level, _FAR) ** 2).clip(0)),
        about(marked, _FAR, everywhere),
        (peak - ground).clip(0),
    ]
    others = [
        *(
            pool(scored(k)) / 4
            for k in (1, *TUNING.reductions)
            for pool in (pieces.most, pieces.mean)
        ),
        *(4 * x - 2 for x in (tone, ground, middle)),
        *(5 * x for x in (peak - lightest, peak - tone, tone - ground)),
        np.abs(yy - xx) / spread,
        pieces.most((row % max(height - 1, 1) == 0) | (column % max(width - 1, 1) == 0)),
        *(np.full(len(own), x) for x in (reduction > 1, reduction > 3)),
        np.full(len(own), np.log(np.clip(height * width, 48**2, _LARGEST_TRAINED)) / 2 - 5),
    ]
    logs = [np.log(x) / 2 - 1 for x in sizes] + [np.log(x + _FLOOR) + 3.5 for x in shares]
    return np.stack(logs + others, 1).astype(np.float32)
