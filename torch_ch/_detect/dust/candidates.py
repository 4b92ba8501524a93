"""The pieces that the network takes for light defects, in a picture and in reduced copies of it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..pieces import Pieces
from .judge import features_of
from .network import scores_of
from .tuning import TUNING


class Candidates(NamedTuple):
    reduction: int
    pieces: Pieces
    peaks: np.ndarray  # each piece's highest score
    features: np.ndarray


def candidates(planes: Tensor, shift: float, *, closely: bool = True) -> Iterator[Candidates]:
    """From fine to coarse. `shift` raises the score that a pixel needs."""
    reduced = [k for k in TUNING.reductions if min(planes.shape[1:]) >= k * TUNING.smallest]
    pictures = {1: planes} if closely else {}
    pictures |= {k: functional.avg_pool2d(planes, k, ceil_mode=True) for k in reduced}
    looks = min(TUNING.most_looks, TUNING.large // planes[0].numel())
    scores = {k: _scores(picture, looks) for k, picture in pictures.items()}
    for reduction, picture in pictures.items():
        pieces = Pieces(scores[reduction] > TUNING.likely + shift)
        if len(pieces.area):
            peaks = pieces.most(scores[reduction][pieces.places])
            features = features_of(pieces, picture, scores, reduction)
            yield Candidates(reduction, pieces, peaks, features)


def _scores(planes: Tensor, looks: int) -> np.ndarray:
    """The network errs in other places on the turned picture, so dust is worth further looks."""
    scores = scores_of(planes).numpy(force=True)
    if looks > 1 and (again := scores.max((1, 2)) > TUNING.certain).any():
        dusty = planes[torch.from_numpy(again)]
        turned = (scores_of(dusty.rot90(k, (1, 2))).rot90(-k, (1, 2)) for k in range(1, looks))
        scores[again] = sum((x.numpy(force=True) for x in turned), scores[again]) / looks
    return scores
