"""Specks, hairs and scratches, light or dark, found by a small network."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._core.pixels import known_range
from .._inpaint import inpaint
from .dust_network import scores_of
from .lettering import lettering

# Scores. A piece is marked if it is likely throughout and sure somewhere. These mark 0.1 % of the
# clean pixels of the training photographs under fresh dust.
_LIKELY, _SURE, _CERTAIN = 0.25, 2.0, 4.0
_DUSTY = 0.003  # the share of certain pixels below which a picture's marks are doubted
_DOUBT = 2.5  # added to the sure score, for each tenfold shortfall
_LEAST_CHANGE = 0.01  # of the range
_REDUCTIONS = (3, 9)  # for the wide and soft defects of a fine scan
_SMALLEST, _PHOTOGRAPH = 48, 600  # the shorter side of a reduced image
_MOST_LOOKS, _LARGE = 4, 6_000_000  # pixels, in all looks


def find(images: Tensor, caution: float) -> Tensor:
    grey, shift = _grey(images), math.log2(caution)
    light, dark = _worth_a_close_look(grey)
    return (_light_defects(grey, shift, light) | _light_defects(1 - grey, shift, dark))[:, None]


def _grey(images: Tensor) -> Tensor:
    """(N, H, W) in float32 within 0 to 1, where a flat picture's grain is not stretched to dust."""
    grey = torch.zeros_like(images[:, 0], memory_format=torch.contiguous_format)
    for channel in images.unbind(1):
        grey.add_(channel, alpha=0.5 / images.shape[1])  # or the range might overflow
    unread = grey.isnan()
    low, high = known_range(grey, ~unread, 2)
    span = (high - low).maximum(high.maximum(-low) / 2)
    grey = grey.sub_(low / 2 + high / 2).div_(span).add_(0.5).nan_to_num_(0.5).float().clamp_(0, 1)
    return _filled(grey, unread)


def _filled(planes: Tensor, mask: Tensor) -> Tensor:
    if not mask.any():
        return planes
    mask = mask & ~mask.flatten(1).all(1)[:, None, None]
    return inpaint(planes[:, None], mask[:, None], tone="grey")[:, 0]


def _worth_a_close_look(grey: Tensor) -> tuple[bool, bool]:
    """For light and for dark dust. A large scan, which comes alone, is sampled first: if nearly
    all its dust is of one kind, the other is looked for in the reduced images only."""
    if grey[0].numel() <= _LARGE:
        return True, True
    bands = grey[:, torch.arange(grey.shape[1]) % 1024 // 64 == 4]
    light, dark = (
        int((scores_of(x) > _CERTAIN).sum()) if x.numel() else 0 for x in (bands, 1 - bands)
    )
    plenty = _DUSTY / 6 * bands.numel()
    return dark <= max(plenty, 10 * light), light <= max(plenty, 10 * dark)


def _light_defects(planes: Tensor, shift: float, closely: bool) -> Tensor:
    size, marked = planes.shape[1:], torch.zeros_like(planes, dtype=torch.bool)
    if closely:
        marked = _margins(planes, marked, shift) > 0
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
    for plane, marks in zip(planes, marked, strict=True):
        if marks.any() and (spared := lettering(plane.numpy(force=True))) is not None:
            marks &= ~torch.from_numpy(spared).to(marks.device)
    # A light defect only lightens, so a pixel that the fill would not darken is better left.
    marked[marked.clone()] = planes[marked] - _filled(planes, marked)[marked] > _LEAST_CHANGE
    return marked


def _margins(planes: Tensor, taken: Tensor, shift: float, least_share: float = 0) -> Tensor:
    """Above 0 in the defects that are not yet `taken`, if they have `least_share` of the image."""
    scores, free, pixels = scores_of(planes), ~taken, planes[0].numel()
    share = torch.stack([x.count_nonzero() for x in (scores > _CERTAIN) & free]) / pixels
    # The network errs in other places on the turned picture, so dust is worth further looks.
    again, looks = share > max(least_share, _DUSTY / 6), min(_MOST_LOOKS, _LARGE // pixels)
    if again.any() and looks > 1:
        turned = (
            scores_of(planes[again].rot90(k, (1, 2))).rot90(-k, (1, 2)) for k in range(1, looks)
        )
        scores[again] = sum(turned, scores[again]) / looks
    # A scan seldom has both light and dark dust, and the other kind's marks are then false.
    doubt = _DOUBT * (_DUSTY / share).log10().clamp(0, 1.5)
    doubt = doubt.masked_fill(share < least_share, math.inf)[:, None, None]
    sure = (scores > _SURE + shift + doubt) & free
    likely = scores.sub_(_LIKELY + shift) > 0
    return scores.masked_fill_(likely & ~_pieces_with(sure, likely), -1)


def _pieces_with(seeds: Tensor, region: Tensor) -> Tensor:
    from scipy import ndimage  # which `import torch_ch` does without

    kept = seeds.numpy(force=True).copy()
    for within, plane in zip(region.numpy(force=True), kept, strict=True):
        if plane.any():
            pieces = ndimage.label(within, np.ones((3, 3)))[0]
            plane[within] = np.isin(pieces[within], pieces[plane])
    return torch.from_numpy(kept).to(region.device)
