"""Specks, fibres and scratches, found by a small network."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._core.tiles import in_tiles
from .cells import enlarged
from .doubts import CERTAIN, Candidates, graininess_of, score_needed
from .dust_network import scores_of
from .grey import filled, grey_of
from .lettering import lettering
from .pieces import Pieces
from .search import Search
from .statistics import flat, quantiles, sampled
from .windows import places_of, spread

_LIKELY = -0.5  # the network's score, throughout a piece
_LEAST_CHANGE = 0.015  # of the range
_REDUCTIONS = (3, 9)  # for the wide and soft defects of a fine scan
_SMALLEST = 48  # the shorter side of a reduced image
_LARGEST_WIDE = 0.01  # of the picture: a larger piece in a reduced image is the picture's own
_MOST_LOOKS, _LARGE = 4, 6_000_000  # pixels, in all looks
_PLAUSIBLE = 0.06  # of the picture


def find(images: Tensor, unread: Tensor | None, search: Search) -> Tensor:
    grey = grey_of(images, unread)
    graininess, closely = graininess_of(grey), _worth_a_close_look(grey, search.signs)
    found = np.zeros(grey.shape, bool)
    for sign in search.signs:
        planes = grey if sign > 0 else grey.neg_().add_(1)
        found |= _light_defects(planes, graininess, math.log2(search.caution), sign in closely)
    share = max(map(np.count_nonzero, found)) / found[0].size
    if share > _PLAUSIBLE and min(grey.shape[1:]) >= _SMALLEST:
        warnings.warn(
            f"dust was found on {share:.0%} of an image. That is far more than dust usually "
            "covers, so the picture itself may be marked. Look at the mask, and if it is wrong, "
            "lower the sensitivity or name the polarity",
            stacklevel=2,
        )
    return torch.from_numpy(found)[:, None].to(images.device)


def _worth_a_close_look(grey: Tensor, signs: tuple[int, ...]) -> tuple[int, ...]:
    """A large scan, which comes alone, is sampled first: if nearly all its dust is of one polarity,
    the other is looked for in the reduced images only."""
    bands = grey[:, torch.arange(grey.shape[1]) % 1024 // 64 == 4]
    if grey[0].numel() <= _LARGE or len(signs) == 1 or not bands.numel():
        return signs
    certain = {k: int((scores_of(0.5 + k * (bands - 0.5)) > CERTAIN).sum()) for k in signs}
    return tuple(k for k in signs if certain[-k] <= max(bands.numel() / 2000, 10 * certain[k]))


def _light_defects(
    planes: Tensor, graininess: np.ndarray, shift: float, closely: bool
) -> np.ndarray:
    size, tones = planes.shape[1:], planes.numpy(force=True)
    marked, lightest = np.zeros(planes.shape, bool), quantiles(flat(sampled(tones)), 0.98)[0]
    for reduction in [1] * closely + [k for k in _REDUCTIONS if min(size) >= k * _SMALLEST]:
        marks = _look(planes, reduction, marked, lightest, graininess, shift)
        if marks.any():
            marked |= enlarged(torch.from_numpy(marks), reduction, size).numpy()
    for plane, marks, grain in zip(tones, marked, graininess, strict=True):
        if not marks.any():
            continue
        if grain > 0.5:  # a fine scan's dust has soft edges, which would leave a ghost
            marks |= spread(torch.from_numpy(marks)[None], 3)[0].numpy()
        if (spared := lettering(plane)) is not None:
            marks &= ~spared
    both = torch.from_numpy(tones), torch.from_numpy(marked)
    return in_tiles(_darkened, *both, side=1024, margin=32).numpy() if marked.any() else marked


def _darkened(planes: Tensor, marked: Tensor) -> Tensor:
    """A light defect only lightens, so a pixel that the fill would not darken is better left."""
    return planes - filled(planes, marked, passes=1) > _LEAST_CHANGE


def _look(
    planes: Tensor,
    reduction: int,
    marked: np.ndarray,
    lightest: np.ndarray,
    graininess: np.ndarray,
    shift: float,
) -> np.ndarray:
    """The defects that show at one size, and are not yet `marked`."""
    small = planes if reduction == 1 else functional.avg_pool2d(planes, reduction, ceil_mode=True)
    image, row, column = places_of(marked)
    taken = np.zeros(small.shape, bool)
    taken[image, row // reduction, column // reduction] = True
    scores = _scores(small, taken, min(_MOST_LOOKS, _LARGE // planes[0].numel()))
    pieces = Pieces(scores > _LIKELY + shift)
    image, peak = pieces.most(pieces.places[0]).astype(int), pieces.most(scores[pieces.places])
    found, area = pieces.mean(taken[pieces.places]), pieces.area * reduction**2
    # Each look must find its own company: the dust of a print says nothing of its bow tie.
    weight = (found < 0.3) * ((peak - CERTAIN) / 2).clip(0, 1)
    certain, logs = (
        np.bincount(image, x, len(planes))[image] for x in (weight, weight * np.log(pieces.area))
    )
    company = certain / (1 + small[0].numel() / 1.5e6)
    bulk = (pieces.area / np.hypot(*pieces.extents())) ** 2 / np.exp(logs / certain.clip(1e-9))
    excess = pieces.most(small.numpy(force=True)[pieces.places]) - lightest[image]
    sure = peak > shift + score_needed(
        Candidates(area, company, bulk, excess, graininess[image]), reduction > 1
    )
    fits = (area < _LARGEST_WIDE * planes[0].numel()) | (reduction == 1)
    return pieces.mask((found < 0.7) & sure & fits)


def _scores(planes: Tensor, taken: np.ndarray, looks: int) -> np.ndarray:
    """The network errs in other places on the turned picture, so dust is worth further looks."""
    scores = scores_of(planes).numpy(force=True)
    if looks > 1 and (again := ((scores > CERTAIN) & ~taken).any((1, 2))).any():
        dusty = planes[torch.from_numpy(again)]
        turned = (scores_of(dusty.rot90(k, (1, 2))).rot90(-k, (1, 2)) for k in range(1, looks))
        scores[again] = sum((x.numpy(force=True) for x in turned), scores[again]) / looks
    return scores
