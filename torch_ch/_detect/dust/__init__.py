"""Specks, fibres and scratches. One small network finds candidates, and another judges them."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from ..._core.tiles import in_tiles
from ..cells import enlarged
from ..grey import filled, grey_of
from ..search import Search
from .candidates import Candidates, candidates
from .judge import Judge
from .lettering import lettering
from .network import scores_of, trained
from .tuning import TUNING


def find(images: Tensor, unread: Tensor | None, search: Search) -> Tensor:
    grey = grey_of(images, unread)
    closely = _worth_a_close_look(grey, search.signs)
    found = np.zeros(grey.shape, bool)
    for sign in search.signs:
        planes = grey if sign > 0 else grey.neg_().add_(1)
        found |= _light_defects(planes, math.log2(search.caution), closely=sign in closely)
    share = max(map(np.count_nonzero, found)) / found[0].size
    if share > TUNING.plausible and min(grey.shape[1:]) >= TUNING.smallest:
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
    if grey[0].numel() <= TUNING.large or len(signs) == 1 or not bands.numel():
        return signs
    certain = {k: int((scores_of(0.5 + k * (bands - 0.5)) > TUNING.certain).sum()) for k in signs}
    few = TUNING.dusty * bands.numel()
    return tuple(k for k in signs if certain[-k] <= max(few, TUNING.dominance * certain[k]))


def _light_defects(planes: Tensor, shift: float, *, closely: bool) -> np.ndarray:
    looks, tones = list(candidates(planes, shift, closely=closely)), planes.numpy(force=True)
    marked = np.zeros(planes.shape, bool)
    for look, verdicts in zip(looks, _verdicts(looks, planes[0].numel()), strict=False):
        if (verdicts > shift).any():
            marked |= mask_of(look, verdicts > shift, planes.shape[1:])
    for plane, marks in zip(tones, marked, strict=True):
        if marks.any() and (spared := lettering(plane)) is not None:
            marks &= ~spared
    both = torch.from_numpy(tones), torch.from_numpy(marked)
    return in_tiles(_darkened, *both, side=1024, margin=32).numpy() if marked.any() else marked


def _verdicts(looks: list[Candidates], pixels: int) -> list[np.ndarray]:
    if not looks:
        return []
    features = torch.from_numpy(np.concatenate([x.features for x in looks]))
    picture = torch.from_numpy(np.concatenate([x.pieces.image for x in looks]))
    verdicts = trained(Judge, features.device)(features, picture, features.new_tensor([pixels]))
    return [x.numpy() for x in verdicts.split([len(x.features) for x in looks])]


def mask_of(look: Candidates, chosen: np.ndarray, size: torch.Size) -> np.ndarray:
    """At the picture's own size."""
    return enlarged(torch.from_numpy(look.pieces.mask(chosen)), look.reduction, size).numpy()


def _darkened(planes: Tensor, marked: Tensor) -> Tensor:
    """A light defect only lightens, so a pixel that the fill would not darken is better left."""
    return planes - filled(planes, marked, passes=1) > TUNING.least_change
