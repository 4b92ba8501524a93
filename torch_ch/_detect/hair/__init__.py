"""Hairs, fibres and cracks: long thin curves that stand out from a calmer ground.

A hair is sure where a long arc fits it and both its sides are calm. From there it is followed
through crossings and over patterns, for as long as it looks the same and stays above the ground.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._core.tiles import in_tiles
from .. import cells as grid
from ..grey import grey_of
from ..pieces import Pieces
from ..search import Search
from ..windows import Places, opened, places_of, spread, within
from .arcs import Fitter, drawn
from .segments import lasting_height
from .tuning import TUNING

# How many blocks a hair is followed from where it is sure, and how many sure hairs that takes.
_REACHES = {10: 0.5, 24: 3.0}


class Ridges(NamedTuple):
    """Whatever is thin and light."""

    level: Tensor  # in cells, as are the next two
    height: Tensor
    lasting: Tensor
    highest: np.ndarray  # of the lasting heights in each block
    places: Places  # of those
    busy: np.ndarray  # the mean height about each block


class Known(NamedTuple):
    """For each block: how sure a hair is in it, and what the sure hairs within reach are like."""

    sure: np.ndarray
    crowd: np.ndarray
    height: np.ndarray
    level: np.ndarray

    def resembles(
        self, height: np.ndarray, level: np.ndarray, at: np.ndarray | Places
    ) -> np.ndarray:
        """A faint hair keeps its height over any ground, and an opaque one its tone."""
        usual = self.height[at]
        same_tone = (np.abs(level - self.level[at]) < height) & (height > usual / TUNING.lowest)
        return (same_tone | (height > usual / 2)) & (height < TUNING.highest * usual)


def find(images: Tensor, unread: Tensor | None, search: Search) -> Tensor:
    size, grey = images.shape[2:], grey_of(images, unread).cpu()
    looks = [1] * (min(size) >= TUNING.smallest) + [TUNING.reduction] * (min(size) >= TUNING.large)
    pictures = {
        k: _levels(grey if k == 1 else functional.avg_pool2d(grey, k, ceil_mode=True))
        for k in looks
    }
    found = torch.zeros(grey.shape, dtype=torch.bool)
    del grey
    for reduction, levels in pictures.items():
        for sign in search.signs:
            marks = _light_hairs(levels if sign > 0 else 255 - levels, search.caution**0.5)
            if marks is not None:
                found |= grid.enlarged(marks, reduction, size)
    return found[:, None].to(images.device)


def _levels(grey: Tensor) -> Tensor:
    """Slightly smoothed, and in bytes, which are quicker."""

    def smoothed(tile: Tensor) -> Tensor:
        tile = functional.pad(tile, (1,) * 4, mode="replicate")
        return within(within(tile, 2, 2, torch.add), 2, 2, torch.add).mul_(255 / 16).round_().byte()

    return in_tiles(smoothed, grey, side=512, margin=1)


def _light_hairs(levels: Tensor, caution: float) -> Tensor | None:
    ground = opened(levels, TUNING.widest, "reflect")
    height = levels - ground
    cells = grid.highest_in_cells(height)
    lasting = lasting_height(cells)
    means = grid.block_means(cells)
    busy = grid.means_about(means, np.ones_like(means), 2)
    ridges = Ridges(
        grid.highest_in_cells(levels), cells, lasting, *grid.highest_in_blocks(lasting), busy
    )
    fitter = Fitter(levels.numpy(), spread(height, 2)[:, 1:, 1:].numpy())
    known = _sure_hairs(ridges, ground, fitter, caution)
    if not known.height.any():
        return None
    followed = _followed(ridges, known, fitter, caution)
    pieces = Pieces(followed.numpy() > 0)
    image, row, column = pieces.places
    block = image, row // 4, column // 4
    at_place = (ridges.places[1][block] == 2 * row) & (ridges.places[2][block] == 2 * column)
    # Among many hairs, one more needs little proof of its own.
    lent = (
        (np.hypot(*pieces.extents()) > TUNING.shortest_in_a_crowd)
        * pieces.mean(known.crowd[block])
        / 5
    )
    proof = pieces.sum(known.sure[block] * at_place) + lent
    kept = torch.from_numpy(pieces.mask(proof >= TUNING.sure_blocks * caution))
    strength = spread(followed * kept, 3)
    fifths = torch.from_numpy(strength.numpy() // 5)  # torch does not vectorise this
    least = fifths * (3 - kept.byte()) | 255 * (strength == 0).byte()
    marks = height > grid.enlarged(least, 2, levels.shape[1:])
    if (knots := _knots(kept, ridges, known)).any():
        marks |= grid.enlarged(knots, 2, levels.shape[1:])
    return spread(marks, 3)


def _knots(hairs: Tensor, ridges: Ridges, known: Known) -> Tensor:
    """Where hairs cross they are too wide to be ridges, but have their tone and lie among them."""
    knots = (~spread(~spread(hairs, TUNING.knot), TUNING.knot) & ~hairs).numpy()
    image, row, column = cell = places_of(knots)
    block = image, row // 4, column // 4
    usual, tone = known.height[block], spread(ridges.level * hairs, TUNING.knot).numpy()[cell]
    knots[cell] = (ridges.level.numpy()[cell] > tone - usual / TUNING.knot_tone) & (
        usual > 5 * TUNING.faintest
    )
    return torch.from_numpy(knots)


def _sure_hairs(ridges: Ridges, ground: Tensor, fitter: Fitter, caution: float) -> Known:
    coarse = ground[:, 4::8, 4::8]
    rows, columns = np.subtract(ridges.busy.shape, coarse.shape)[1:].tolist()
    coarse = functional.pad(coarse, (0, columns, 0, rows), mode="replicate")
    slope = (spread(coarse, 3) - (255 - spread(255 - coarse, 3))).numpy()
    tried = ridges.highest > np.maximum(
        np.maximum(2 * ridges.busy, slope), TUNING.faintest * caution
    )
    for place, extent in zip(ridges.places[1:], ground.shape[1:], strict=True):
        # A border is no hair.
        tried &= (place >= TUNING.widest // 2) & (place < extent - TUNING.widest // 2)
    arcs = fitter.fit(places := tuple(x[tried] for x in ridges.places))
    beside = fitter.ground_beside(places, arcs.shape)
    passed = beside.rise > np.maximum(TUNING.contrast * beside.unrest, TUNING.faintest) * caution
    sure, height, level = np.zeros((3, *tried.shape), np.float32)
    sure[tried] = weight = passed / (1 + TUNING.softness * beside.shoulder)
    height[tried], level[tried] = weight * arcs.crest, weight * arcs.level
    known = np.zeros((3, *tried.shape), np.float32)
    for reach, hairs in _REACHES.items():
        crowd, *sums = (grid.sums_about(x, reach) for x in (sure, height, level))
        new = (crowd >= hairs * TUNING.sure_blocks * caution) & (known[0] == 0)
        known[:, new] = (
            crowd[new] * (min(_REACHES) / reach) ** 2,
            *(x[new] / crowd[new] for x in sums),
        )
    return Known(sure, *known)


def _followed(ridges: Ridges, known: Known, fitter: Fitter, caution: float) -> Tensor:
    """The height of the cells that may belong to a hair, and 0 elsewhere."""
    lasting = ridges.lasting
    least = torch.from_numpy(
        np.where(known.height > 0, known.height / TUNING.lowest, 255).astype(np.uint8)
    )
    least = grid.enlarged(least, 4, lasting.shape[1:])
    # What is nearly as high as the sure hairs need not be straight: it may be a curl or an end.
    lasting = lasting.maximum(ridges.height * (ridges.height // 4 > least))
    least = least.maximum(spread(lasting, 3) // 2)
    curves = (lasting > least).numpy()
    image, row, column = cell = places_of(curves)
    block, own = (image, row // 4, column // 4), lasting.numpy()[cell]
    alike = known.resembles(own.astype(np.float32), ridges.level.numpy()[cell], block)
    # The gap between two dark hairs is a light ridge too, but it has the tone of the ground.
    level, means = ridges.level.numpy()[cell], grid.block_means(ridges.level)
    above = (
        level - grid.means_about(means, np.ones_like(means), 2)[block] > TUNING.above_ground * own
    )
    alike &= above | (level > known.level[block] - known.height[block] / 2)
    clear = own > TUNING.clear * ridges.busy[block]
    # Where hairs crowd or cross a pattern, only what runs on along an arc is likely to be one.
    tried = np.zeros(known.sure.shape, bool)
    tried[tuple(x[alike & ~clear] for x in block)] = True
    arcs = fitter.fit(places := tuple(x[tried] for x in ridges.places))
    long = arcs.crest > TUNING.lasting * ridges.highest[tried]
    long &= known.resembles(arcs.crest, arcs.level, tried)
    on_arc = torch.from_numpy(drawn(tuple(x[long] for x in places), arcs.shape[long], curves.shape))
    curves[cell] = alike & (clear | spread(on_arc, 3).numpy()[cell])
    # With those set aside the ground itself shows, and a hair must stand above its detail.
    ground = ~spread(torch.from_numpy(curves), 5)
    detail = grid.means_about(grid.block_means(ridges.height * ground), grid.block_means(ground), 3)
    curves[cell] = alike & (own > TUNING.contrast * caution * detail[block])
    return lasting * torch.from_numpy(curves)
