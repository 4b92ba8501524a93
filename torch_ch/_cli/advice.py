"""Looks for the commonest reasons for a poor fill, and warns with the flag that mends each.

Arrays are (pages, height, width, channels), and a mask may have one channel for all.
"""

import warnings

import numpy as np

from .._files import masks
from .._files.page import Page

_LINES = 256  # rows and columns of a page, along which rims are probed
_PROBE = 9  # known pixels in a line that leaves the damage
_FAINTEST_LEAN = 0.01  # of the known range
_BLOT_REACH, _BLOT_DEPTH = 10, 4  # a blot is so many times darker than all within so many pixels
_BLOT_SAMPLES, _FEWEST_BLOTS = 1024, 8
_ALPHA_REACH = 3


def check_rim(values: np.ndarray, damaged: np.ndarray, ignored: np.ndarray) -> None:
    """The first known pixels should differ from the next no more than those further out do."""
    found, spans = [], []
    for axes in ((0, 1, 2, 3), (0, 2, 1, 3)):
        step = -(-len(values) * values.shape[axes[1]] // _LINES)
        lines, holes, voids = (x.transpose(axes)[:, ::step] for x in (values, damaged, ignored))
        holes, voids = holes.copy(), voids.copy()  # columns are slow to read in their place
        holes, known = holes.max(-1), ~(holes | voids).max(-1)
        some = lines[:, :, ::step][known[:, :, ::step]]
        spans += [some.min(0), some.max(0)] if len(some) else []
        found += [
            _probes(lines[:, :, ::k], holes[..., ::k], known[..., ::k].copy()) for k in (1, -1)
        ]
    probes = np.concatenate(found).astype(float)
    probes = probes[np.isfinite(probes).all((1, 2))]
    if not len(probes) or not spans:
        return
    with np.errstate(all="ignore"):
        own = probes[:, 0] - probes[:, -1]
        along = np.einsum("pkc,pc->kp", probes, own / np.linalg.norm(own, axis=1, keepdims=True))
        faintest = _FAINTEST_LEAN * np.linalg.norm(np.ptp(np.array(spans, float), axis=0))
        leans = along[1] - along[3] > 2 * abs(along[-3] - along[-1]) + faintest
    if leans.mean() > 0.5 + 2 / np.sqrt(len(leans)):  # four standard errors
        warnings.warn(
            "the pixels just outside the damage lean towards its colour, as a fringe or a glow "
            "does, and the fill follows them; grow the damage with --dilate, by 1 for a fringe "
            "and by more for a glow",
            stacklevel=2,
        )


def _probes(lines: np.ndarray, damaged: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(probes, pixels, channels): a damaged pixel, and the known ones that follow it."""
    count = max(0, known.shape[-1] - _PROBE)
    starts = damaged[..., :count].copy()
    for k in range(1, _PROBE + 1):
        starts &= known[..., k : k + count]
    page, line, place = (x[:, None] for x in np.unravel_index(np.flatnonzero(starts), starts.shape))
    return lines[page, line, place + np.arange(_PROBE + 1)]


def check_blots(filled: np.ndarray, damaged: np.ndarray, ignored: np.ndarray) -> None:
    """Beside a highlight in linear light, a slight undershoot is far darker than the ground."""
    damaged, ignored = (np.broadcast_to(x, filled.shape) for x in (damaged, ignored))
    places = np.flatnonzero(damaged)
    places = places[:: -(-len(places) // _BLOT_SAMPLES**2)]
    darkest = places[np.argsort(filled.flat[places], kind="stable")[: len(places) // 16 + 1]]
    darkest = darkest[:: -(-len(darkest) // _BLOT_SAMPLES)]
    could_be = filled.flat[darkest] < np.fmax.reduce(filled, None) / _BLOT_DEPTH**3
    if could_be.sum() < _FEWEST_BLOTS:
        return
    at = np.unravel_index(darkest[could_be], filled.shape)
    page, y, x, channel = (x[:, None, None] for x in at)
    steps = np.arange(-_BLOT_REACH, _BLOT_REACH + 1)
    y, x = (
        (y + steps[:, None]).clip(0, filled.shape[1] - 1),
        (x + steps).clip(0, filled.shape[2] - 1),
    )
    near = page, y, x, channel
    known: np.ma.MaskedArray = np.ma.array(filled[near], float, mask=damaged[near] | ignored[near])
    ground, highlight = known.min((1, 2)), known.max((1, 2))
    blots = (
        (ground > 0) & (filled[at] < ground / _BLOT_DEPTH) & (highlight / _BLOT_DEPTH**2 > ground)
    )
    if blots.filled(False).sum() >= _FEWEST_BLOTS:
        warnings.warn(
            "the fill has dark blots beside bright pixels; if the values are linear light or "
            "counts, run again with --tone log --overwrite",
            stacklevel=2,
        )


def check_kept_alpha(page: Page, damaged: np.ndarray, marks_damage: bool) -> None:
    """`damaged` is that page's. `marks_damage` says whether transparency is the damage."""
    if page.alpha is None or page.alpha.min() == page.white:
        return
    damaged = damaged.max(-1)
    shows, clear = page.alpha > 0, ~damaged & (page.alpha == 0)
    if marks_damage:
        if (masks.dilated(damaged, 1) & ~damaged & shows & (page.alpha < page.white)).any():
            warnings.warn(
                "partly transparent pixels are left around the fill; --alpha fill lays them "
                "over it",
                stacklevel=2,
            )
        return
    near_clear, near_shown = (masks.dilated(x, _ALPHA_REACH) for x in (clear, shows & ~damaged))
    if (damaged & shows & near_clear & ~near_shown).any():
        warnings.warn(
            "some damage is opaque among transparent pixels, and stays so; --alpha fill fills the "
            "transparency too",
            stacklevel=2,
        )
