"""Dead and stuck lines: runs of exactly one value, which the picture on their sides is not."""

import numpy as np

from ..search import Search
from ..windows import Places
from .runs import Runs, Sides, bridged, long_runs, sides
from .tuning import TUNING

_RUNS_AT_ONCE = 20_000


def stuck_lines(planes: np.ndarray, search: Search) -> np.ndarray:
    rows, columns = np.zeros(planes.shape, bool), np.zeros(planes.shape, bool)
    # A line is cut where another crosses it, so each direction looks again past the other's.
    turns = [(planes, rows, columns), tuple(x.swapaxes(1, 2) for x in (planes, columns, rows))]
    pending, crossed = np.arange(len(planes)), False
    for turn, (values, along, across) in enumerate(3 * turns):
        if crossed:
            values = np.where(across[pending], np.nan, values[pending])
        image, row, column = _dead_rows(values, search)
        places = pending[image], row, column
        news = np.unique(places[0][~along[places]])
        along[places], crossed = True, crossed or len(news) > 0
        if turn and not len(pending := news):
            break
    rows |= columns
    return rows


def _dead_rows(planes: np.ndarray, search: Search) -> Places:
    (height, width), caution = planes.shape[1:], search.caution
    if height < 3 or width < TUNING.shortest_line:
        return (np.zeros(0, int),) * 3
    filled = bridged(planes)
    runs = long_runs(filled, min(width, round(np.clip(width / 2, 20, 32) * caution**0.5)))
    flat = np.isnan(filled[..., 0])
    flat[runs.image, runs.row] |= runs.length == width
    unseen = (
        np.zeros(planes.shape[:2]) if filled is planes else np.isnan(planes).mean(2, np.float32)
    )
    seen = 1 - unseen[runs.image, runs.row]
    thin = runs.thickness <= min(TUNING.thickest_band / min(caution, 1), height - 1)
    thin &= (runs.length == width) | (runs.thickness <= runs.length / TUNING.slenderness)
    runs, seen = (
        runs.where(thin & (seen >= TUNING.least_seen)),
        seen[thin & (seen >= TUNING.least_seen)],
    )
    firsts = range(0, len(seen) + 1, _RUNS_AT_ONCE)
    parts = [sides(filled, runs.where(slice(k, k + _RUNS_AT_ONCE))) for k in firsts]
    around = Sides(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))
    stuck = _stuck(runs, around, filled, flat, caution)
    cut = _cut(runs, around, stuck, height, caution) & (seen > TUNING.cut_seen)
    partial = _partial(around, runs.value, caution) & ~runs.at_edge(height)
    wanted = np.isin(np.where(around.rise > 0, 1, -1), search.signs)
    dead = runs.where(np.where(runs.length == width, stuck | cut, partial) & wanted)
    return dead.places()


def _stuck(
    runs: Runs, around: Sides, planes: np.ndarray, flat: np.ndarray, caution: float
) -> np.ndarray:
    """Whole rows whose value is foreign to their sides. `flat` says which rows have one value."""
    height, width = planes.shape[1:]
    foreign = (runs.length == width) & (around.apart.min(0) > TUNING.foreign)
    fault = np.unique(runs.image + 1j * runs.value, return_inverse=True)[1]

    def of_its_value(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(fault, chosen)[fault]

    # A border lies outside the picture's rows, and comes at most twice.
    earlier = (~flat).cumsum(1)
    pictured = earlier[runs.image, -1]
    inside = earlier[runs.image, runs.row] % np.maximum(pictured, 1) > 0
    picture = planes[np.arange(len(planes)), flat.argmin(1), :: 1 + width // 32]
    is_ground = (picture[runs.image] == runs.value[:, None]).mean(1) > TUNING.ground_share
    recurs = (of_its_value(foreign & (runs.row == runs.top)) > 2) & (pictured > 0) & ~is_ground
    # The step of a gradient lies between its sides.
    visible = (around.jump.min(0) > TUNING.faintest * caution) & (around.between < TUNING.gradient)
    certain = foreign & (inside | recurs) & (visible | (around.lively.max(0) > TUNING.lively))
    stuck = foreign & (of_its_value(certain) > 0)

    # At the edge, a band of that value is dead if dead rows are common enough to have made it.
    by_chance = (of_its_value(stuck) / height) ** runs.thickness > TUNING.edge_chance * caution
    framed = (planes[..., [0, -1]] == planes[:, :1, :1]).all((1, 2))[runs.image]
    return stuck & (~runs.at_edge(height) | (by_chance & ~framed))


def _cut(runs: Runs, around: Sides, stuck: np.ndarray, height: int, caution: float) -> np.ndarray:
    """On a plain ground, or in the ground's own value, a dead row is thin and its sides match."""
    cut = (
        ~runs.at_edge(height)
        & (runs.thickness <= TUNING.thickest_cut / caution)
        & (around.alike > TUNING.cut_alike)
    )
    cut &= (
        (around.jump > TUNING.faintest * caution)
        & (around.onward < TUNING.cut_onward * around.jump)
    ).all(0)
    # Between plain sides it might be a stripe of a pattern, or the ground between dead rows.
    lone = (np.bincount(runs.image, stuck) == 0) & (np.bincount(runs.image, cut) <= height / 4)
    return cut & (lone[runs.image] | (around.lively.min(0) > 0))


def _partial(around: Sides, value: np.ndarray, caution: float) -> np.ndarray:
    """A drawn rule has plain sides, and a clipped highlight fades into its own."""
    clipped = (value <= 0) | (value >= 1)
    abrupt = (
        around.jump
        > np.where(clipped, TUNING.abrupt_if_clipped, TUNING.abrupt) * caution**0.5 * around.onward
    )
    clear = (
        (around.apart > TUNING.part_foreign)
        & (around.lively > TUNING.part_lively)
        & (around.jump > 2 * TUNING.faintest * caution)
    )
    return (abrupt & clear).all(0)
