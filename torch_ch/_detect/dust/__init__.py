"""Specks, fibres and scratches, found by a small network."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._core.tiles import in_tiles
from ..cells import enlarged
from ..grey import filled, grey_of
from ..pieces import Pieces
from ..search import Search
from ..statistics import flat, quantiles, sampled
from ..windows import places_of, spread
from .lettering import lettering
from .network import scores_of
from .thresholds import Candidates, graininess_of, score_needed
from .tuning import TUNING


def find(images: Tensor, unread: Tensor | None, search: Search) -> Tensor:
    grey = grey_of(images, unread)
    graininess, at_full_size = graininess_of(grey), _signs_at_full_size(grey, search.signs)
    found = np.zeros(grey.shape, bool)
    for sign in search.signs:
        planes = grey if sign > 0 else grey.neg_().add_(1)
        found |= _light_defects(planes, graininess, math.log2(search.caution), sign in at_full_size)
    share = max(map(np.count_nonzero, found)) / found[0].size
    if share > TUNING.plausible and min(grey.shape[1:]) >= TUNING.smallest:
        warnings.warn(
            f"dust was found on {share:.0%} of an image. That is far more than dust usually "
            "covers, so the picture itself may be marked. Look at the mask, and if it is wrong, "
            "lower the sensitivity or name the polarity",
            stacklevel=2,
        )
    return torch.from_numpy(found)[:, None].to(images.device)


def _signs_at_full_size(grey: Tensor, signs: tuple[int, ...]) -> tuple[int, ...]:
    """A large scan, which comes alone, is sampled first: if nearly all its dust is of one polarity,
    the other is looked for in the reduced images only."""
    bands = grey[:, torch.arange(grey.shape[1]) % 1024 // 64 == 4]
    if grey[0].numel() <= TUNING.large or len(signs) == 1 or not bands.numel():
        return signs
    scores = ((k, scores_of(0.5 + k * (bands - 0.5))) for k in signs)
    counts = {k: int((x > TUNING.confident_score).sum()) for k, x in scores}
    few = TUNING.dusty_share * bands.numel()
    return tuple(k for k in signs if counts[-k] <= max(few, TUNING.dominance * counts[k]))


def _light_defects(
    planes: Tensor, graininess: np.ndarray, shift: float, at_full_size: bool
) -> np.ndarray:
    size, tones = planes.shape[1:], planes.numpy(force=True)
    marked, lightest = np.zeros(planes.shape, bool), quantiles(flat(sampled(tones)), 0.98)[0]
    reductions = [k for k in TUNING.reductions if min(size) >= k * TUNING.smallest]
    for reduction in [1] * at_full_size + reductions:
        marks = _at_one_scale(planes, reduction, marked, lightest, graininess, shift)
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
    return planes - filled(planes, marked, passes=1) > TUNING.least_change


def _at_one_scale(
    planes: Tensor,
    reduction: int,
    marked: np.ndarray,
    lightest: np.ndarray,
    graininess: np.ndarray,
    shift: float,
) -> np.ndarray:
    """The defects that show at that scale, and are not yet `marked`."""
    small = planes if reduction == 1 else functional.avg_pool2d(planes, reduction, ceil_mode=True)
    image, row, column = places_of(marked)
    taken = np.zeros(small.shape, bool)
    taken[image, row // reduction, column // reduction] = True
    scores = _scores(small, taken, min(TUNING.most_rotations, TUNING.large // planes[0].numel()))
    pieces = Pieces(scores > TUNING.candidate_score + shift)
    image, peak = pieces.image, pieces.most(scores[pieces.places])
    found, area = pieces.mean(taken[pieces.places]), pieces.area * reduction**2
    # Count confident detections separately at each scale.
    weight = (found < 0.3) * ((peak - TUNING.confident_score) / 2).clip(0, 1)
    count, log_areas = (
        np.bincount(image, x, len(planes))[image] for x in (weight, weight * np.log(pieces.area))
    )
    candidates = Candidates(
        area,
        count / (1 + small[0].numel() / TUNING.counted_area),
        (pieces.area / np.hypot(*pieces.extents())) ** 2 / np.exp(log_areas / count.clip(1e-9)),
        pieces.most(small.numpy(force=True)[pieces.places]) - lightest[image],
        graininess[image],
    )
    sure = peak > shift + score_needed(candidates, reduction > 1)
    return pieces.mask((found < 0.7) & sure)


def _scores(planes: Tensor, taken: np.ndarray, rotations: int) -> np.ndarray:
    """The network errs in other places on a rotated picture, so a dusty one is worth averaging."""
    scores = scores_of(planes).numpy(force=True)
    if rotations > 1 and (again := ((scores > TUNING.confident_score) & ~taken).any((1, 2))).any():
        dusty = planes[torch.from_numpy(again)]
        turned = (scores_of(dusty.rot90(k, (1, 2))).rot90(-k, (1, 2)) for k in range(1, rotations))
        scores[again] = sum((x.numpy(force=True) for x in turned), scores[again]) / rotations
    return scores
