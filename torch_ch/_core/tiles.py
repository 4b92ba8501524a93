"""Runs a local function over large images in pieces, so that its memory is bounded."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor


def in_tiles(function: Callable[..., Tensor], *planes: Tensor, side: int, margin: int) -> Tensor:
    """`planes` are (N, ..., H, W) and the result is (N, H, W). A call gets about a tile's pixels,
    with a margin that is then dropped. Tiles start at multiples of `side`, whatever the batch."""
    count, height, width = len(planes[0]), *planes[0].shape[-2:]
    if max(height, width) <= side + 2 * margin:
        together = max(1, side * side // (height * width))
        batches = zip(*(x.split(together) for x in planes), strict=True)
        return torch.cat([function(*batch) for batch in batches])
    result = None
    for k, top, left in itertools.product(
        range(count), range(0, height, side), range(0, width, side)
    ):
        above, before = min(top, margin), min(left, margin)
        rows = slice(top - above, top + side + margin)
        columns = slice(left - before, left + side + margin)
        tile = function(*(x[k : k + 1, ..., rows, columns] for x in planes))[0]
        result = tile.new_empty(count, height, width) if result is None else result
        kept = tile[above : above + side, before : before + side]
        result[k, top : top + side, left : left + side] = kept
    assert result is not None
    return result
