"""Finds for each window a place nearby that looks like it, and is intact where it is damaged."""

import torch
from torch import Tensor
from torch.nn import functional

from .matching import distances, squares_at

WINDOW = 40
_BLOCK, _REACH = 4, 16  # the first look is at blocks of pixels, and so many of them each way
_NEAREST = 2  # blocks; a window itself would pass as intact if its damage were a few pixels
_NUDGE = 4  # pixels each way, in the second look
_MOST_DAMAGE = 0.1  # of a donor, under the window's own
_FILL_TRUST = 0.3  # how much a filled pixel counts in a match, beside a known one
_ROUGHNESS = 4.0  # how much a block's spread counts, beside its mean


class Donors:
    """`guide` is (H, W) on [0, 1], and `unusable` marks its damaged and ignored pixels."""

    def __init__(self, guide: Tensor, unusable: Tensor, backend: str) -> None:
        self._backend, self._last = backend, torch.tensor(guide.shape).to(guide.device) - WINDOW
        self._guide, self._unusable = guide, unusable.float()
        mean, shares = _blocks(guide), _blocks(self._unusable)
        spread = (_blocks(guide.square()) - mean.square()).clamp_min(0).sqrt()
        coarse = torch.stack([mean, spread, shares.sqrt()])
        self._coarse = functional.pad(coarse, (_REACH,) * 4, value=1)

    def find(self, corners: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """The donors' corners, and which windows have one. `needed` weighs each window's pixels."""
        needed = needed / needed.sum((1, 2), keepdim=True)
        near = self._by_blocks(corners, _blocks(needed) * _BLOCK**2)
        reach = min(2 * _NUDGE, int(self._last.min()) + 1)
        first = (near - reach // 2).clamp_min(0).minimum(self._last + 1 - reach)
        confidence = 1 - (1 - _FILL_TRUST) * squares_at(self._unusable, corners, WINDOW)
        own = squares_at(self._guide, corners, WINDOW)
        costs = distances(self._guide, first, own, confidence, reach, self._backend)
        damage = distances(self._unusable, first, 0 * own, needed, reach, self._backend)
        offsets, found = _best(costs, damage)
        return first + offsets, found

    def _by_blocks(self, corners: Tensor, needed: Tensor) -> Tensor:
        first, reach = corners // _BLOCK, 2 * _REACH
        mean, spread, root = squares_at(self._coarse, first + _REACH, WINDOW // _BLOCK).unbind(1)
        terms = (
            (mean, 1 - (1 - _FILL_TRUST) * root.square()),
            (spread, _ROUGHNESS * (root == 0).float()),
            (0 * root, needed),
        )
        by_mean, by_spread, damage = (
            distances(field, first, *term, reach, self._backend)
            for field, term in zip(self._coarse, terms, strict=True)
        )
        moved = corners[..., None] + _BLOCK * torch.arange(-_REACH, _REACH, device=corners.device)
        outside = (moved < 1 - _NUDGE) | (moved >= self._last[:, None] + _NUDGE)
        damage += outside[:, 0, :, None] | outside[:, 1, None]
        itself = slice(_REACH - _NEAREST + 1, _REACH + _NEAREST)
        damage[:, itself, itself] += 1
        return corners + _BLOCK * (_best(by_mean + by_spread, damage)[0] - _REACH)


def _blocks(x: Tensor) -> Tensor:
    """The mean of each whole block. Rows are added first, which is far quicker than pooling."""
    height, width = (size // _BLOCK * _BLOCK for size in x.shape[-2:])
    rows = x[..., :height, :width].unflatten(-2, (-1, _BLOCK)).sum(-2)
    return sum(rows[..., k::_BLOCK] for k in range(_BLOCK)) / _BLOCK**2  # type: ignore[return-value]


def _best(costs: Tensor, damage: Tensor) -> tuple[Tensor, Tensor]:
    """The cheapest offset among those that are intact enough, or else the most intact."""
    excess = (damage - _MOST_DAMAGE).clamp_min_(0).flatten(1)
    costs = (costs * (1 + damage / _MOST_DAMAGE)).flatten(1)
    best = costs.add_(excess, alpha=1e30).argmin(1)
    offsets = torch.stack([best // damage.shape[1], best % damage.shape[1]], 1)
    return offsets, excess.gather(1, best[:, None])[:, 0] == 0
