"""Specks, hairs and scratches, light or dark, found by a small network."""

import functools
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._files.tensors import read_tensors
from .._inpaint import inpaint
from .._pixels import known_range
from .._tiles import in_tiles
from .dust_network import DustNetwork

WEIGHTS = Path(__file__).with_name("dust.pt")
# Scores. A piece is marked if it is likely throughout and sure somewhere.
_LIKELY, _SURE = 0.25, 2.0
_CERTAIN = 4.0
_DUSTY = 0.003  # the share of certain pixels below which a picture's marks are doubted
_DOUBT = 2.5  # added to the sure score, for each tenfold shortfall
_REDUCTIONS = (3, 9)  # for the wide and soft defects of a fine scan
_SMALLEST, _PHOTOGRAPH = 48, 600  # the shorter side of a reduced image
_MOST_LOOKS, _PIXELS_IN_ALL_LOOKS = 4, 6_000_000
_LEAST_CHANGE = 0.01  # of the range


def find(images: Tensor, caution: float) -> Tensor:
    grey, shift = _grey(images), math.log2(caution)
    return (_light_defects(grey, shift) | _light_defects(1 - grey, shift))[:, None]


@functools.cache
def _network(device: torch.device) -> DustNetwork:
    # Whatever mode the first call comes in, and without drawing from the caller's generator.
    with torch.inference_mode(False), torch.device("meta"):
        network = DustNetwork()
    network.load_state_dict(read_tensors(WEIGHTS), assign=True)
    return network.requires_grad_(False).to(device)


def _grey(images: Tensor) -> Tensor:
    """(N, H, W) in float32 within 0 to 1, where a flat picture's grain is not stretched to dust."""
    grey = sum(channel / (2 * images.shape[1]) for channel in images.unbind(1))
    assert isinstance(grey, Tensor)
    unread = grey.isnan()
    low, high = known_range(grey, ~unread, 2)
    span = (high - low).maximum(high.maximum(-low) / 2)
    grey = grey.sub_(low / 2 + high / 2).div_(span).add_(0.5).nan_to_num_(0.5).float().clamp_(0, 1)
    return _filled(grey, unread)


def _light_defects(planes: Tensor, shift: float) -> Tensor:
    size = planes.shape[1:]
    marked = _margins(planes, torch.zeros_like(planes, dtype=torch.bool), shift) > 0
    for reduction in (k for k in _REDUCTIONS if min(size) >= k * _SMALLEST):
        small, taken = (
            functional.avg_pool2d(x, reduction, ceil_mode=True) for x in (planes, marked.float())
        )
        # A picture that shrinks to a thumbnail has its own details look like dust.
        least = 0 if min(size) >= reduction * _PHOTOGRAPH else _DUSTY
        margins = _margins(small, taken > 0, shift, least)[:, None]
        if (margins > 0).any():
            margins = functional.interpolate(margins, scale_factor=reduction, mode="bilinear")
            marked |= margins[:, 0, : size[0], : size[1]] > 0
    # A light defect only lightens, so a pixel that the fill would not darken is better left.
    return marked & (planes - _filled(planes, marked) > _LEAST_CHANGE)


def _filled(planes: Tensor, mask: Tensor) -> Tensor:
    mask = mask & ~mask.flatten(1).all(1)[:, None, None]
    return inpaint(planes[:, None], mask[:, None], tone="grey")[:, 0] if mask.any() else planes


def _margins(planes: Tensor, taken: Tensor, shift: float, least_share: float = 0) -> Tensor:
    """Above 0 in the defects that are not yet `taken`, if they have `least_share` of the image."""
    scores = _scores(planes)
    share = ((scores > _CERTAIN) & ~taken).sum((1, 2), keepdim=True) / planes[0].numel()
    # The network errs in other places on the turned picture, so dust is worth further looks.
    again = share.flatten() > max(least_share, _DUSTY / 6)
    looks = min(_MOST_LOOKS, _PIXELS_IN_ALL_LOOKS // planes[0].numel())
    if again.any() and looks > 1:
        others = (
            _scores(planes[again].rot90(k, (1, 2))).rot90(-k, (1, 2)) for k in range(1, looks)
        )
        scores[again] = sum(others, scores[again]) / looks
    # A scan seldom has both light and dark dust, and the other kind's marks are then false.
    doubt = _DOUBT * (_DUSTY / share).log10().clamp(0, 1.5)
    sure = (scores > _SURE + shift + doubt) & ~taken & (share >= least_share)
    scores -= _LIKELY + shift
    return scores.masked_fill_((scores > 0) & ~_pieces_with(sure, scores > 0), -1)


def _scores(planes: Tensor) -> Tensor:
    return in_tiles(_network(planes.device), planes, side=512, margin=32)


def _pieces_with(seeds: Tensor, region: Tensor) -> Tensor:
    from scipy import ndimage  # which `import torch_ch` does without

    in_plane = np.pad(np.ones((1, 3, 3), bool), ((1, 1), (0, 0), (0, 0)))
    pieces, count = ndimage.label(region.numpy(force=True), in_plane)
    kept = np.zeros(count + 1, bool)
    kept[pieces[seeds.numpy(force=True)]] = True
    return torch.from_numpy(kept[pieces]).to(region.device)
