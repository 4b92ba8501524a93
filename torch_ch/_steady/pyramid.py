"""The levels of an image, and the first pass up through them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.grid import Grid, Transfer
from .._core.tracing import is_plain

# The weight of a damaged pixel's rough fill: it counts where nothing else does.
_FALLBACK_WEIGHT = 2.0**-60


class DirichletRule(NamedTuple):
    """Which coarse cells their known pixels hold still. The others are movable.

    A cell that only grazes the rim of a hole must move, or the hole would shrink on every level.
    But where samples are thin, every cell looks like that, and nothing would hold the level. So a
    cell's known share is weighed against the largest around it.
    """

    share_ratio: float  # a cell moves if that share is over so many times its own
    full_share: float = 0.15  # from here up that share counts as 1, as it does around a hole
    nothing_known: float = 2.0**-40  # less than one pixel, and more than any fallback weight

    def movable(self, grid: Grid, known: Tensor) -> Tensor:
        largest = grid.largest_around(known)
        largest = torch.where(largest < self.full_share, largest, 1)
        return grid.live & ((known < self.nothing_known) | (known * self.share_ratio < largest))


class Level(NamedTuple):
    grid: Grid
    movable: Tensor
    known: Tensor  # the share of each cell
    down: Transfer | None  # to the next level


class Pyramid:
    """The last level is never relaxed: it is a point, or has nothing to move."""

    def __init__(
        self,
        grid: Grid,
        damaged: Tensor,
        dtype: torch.dtype,
        dirichlet_rule: DirichletRule,
        *,
        walled: bool,
    ) -> None:
        self.walled = walled
        known = (grid.live & ~damaged).to(dtype)
        known = known + _FALLBACK_WEIGHT * damaged if walled else known
        # Elsewhere, to look would stall the device or break the graph.
        may_look = damaged.device.type == "cpu" and is_plain(damaged)
        self.levels: list[Level] = []
        movable = damaged
        while grid.long_axes and (not may_look or movable.any()):
            down = Transfer(grid, dtype)
            self.levels.append(Level(grid, movable, known, down))
            grid, known = down.coarse, down.restrict(known)
            movable = dirichlet_rule.movable(grid, known)
        self.levels.append(Level(grid, movable, known, None))

    def first_pass(self, u: Tensor, relax: Callable[[Tensor, int], Tensor]) -> Tensor:
        """Cells start as the mean of their known pixels, and movable ones from the level below.

        In the damage `u` is zero, or with walls a rough fill. relax(u, depth) improves a level.
        """

        def solved(weighted: Tensor, depth: int) -> Tensor:
            _, movable, known, down = self.levels[depth]
            own = weighted / torch.where(known > 0, known, 1)
            if down is None:
                return own
            start = down.prolong(solved(down.restrict(weighted), depth + 1))
            if self.walled:  # dead cells leave gaps in the level below
                start = start + (1 - down.prolong(down.coarse.live.to(u.dtype))) * own
            return relax(torch.where(movable, start, own), depth)

        return solved(u * self.levels[0].known, 0)
