"""The default fill, improved by a small network. It is private; see train/README.md."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .. import _presets
from .._call import Fields
from .._core.pixels import clamped, damage_of, in_working_dtype, keep_known
from .._core.tiles import in_tiles
from .._core.types import Array
from .._inpaint import given, run
from .._state_dicts import load_whole, read_tensors
from .network import Refiner

_TILE, _MARGIN = 384, 64
_LARGE = 2**20  # pixels in a call


class _Plan(NamedTuple):
    solve: Callable[[Fields], tuple[Tensor, None]]
    takes_walls: bool = False


class LearnedInpaint(nn.Module):
    """The default fill, with texture continued by a network that is trained through the solver.

    It takes what `inpaint` takes, in two dimensions: any size, dtype, range and number of
    channels. Known pixels come back bit for bit, and the fill stays within their range.

    Args:
        weights: a file that train/fill.py wrote, or None for untrained ones.
        channel_axis: an axis of channels elsewhere, such as -1 for H x W x C.

    >>> images = torch.rand(2, 3, 40, 50)
    >>> LearnedInpaint()(images, torch.rand(40, 50) < 0.5).shape
    torch.Size([2, 3, 40, 50])
    """

    def __init__(
        self, weights: str | os.PathLike[str] | None = None, *, channel_axis: int | None = None
    ) -> None:
        super().__init__()
        self.channel_axis = channel_axis
        self.network = self._new_network()
        if weights is not None:
            remedy = "give the weights.pt that train/fill.py writes"
            load_whole(self.network, read_tensors(Path(weights)), Path(weights), remedy)

    def forward(self, image: Array, mask: Array | None = None) -> Any:
        options = given({"channel_axis": self.channel_axis})
        with contextlib.nullcontext() if isinstance(image, Tensor) else torch.no_grad():
            return run(_Plan(self._solve), image, mask, options, 2)

    def _new_network(self) -> Refiner:
        return Refiner()

    def _start(self, image: Tensor, mask: Tensor | None) -> Tensor:
        plan = _presets.plan("steered", {"passes": 4, "tone": "grey"}, 2)
        return plan.solve(Fields(image, mask))[0]

    def _solve(self, fields: Fields) -> tuple[Tensor, None]:
        image = fields.image
        start = self._start(in_working_dtype(image), fields.mask)
        if image.numel() == 0:
            return image.clone(), None
        damaged = damage_of(image, fields.mask).expand(image.shape)
        low, high = start.amin((-2, -1), keepdim=True), start.amax((-2, -1), keepdim=True)
        half_span = torch.where(high > low, high / 2 - low / 2, 1)  # a whole one may overflow
        unit = (start / 2 - low / 2) / half_span
        planes = (x.reshape(-1, *image.shape[-2:]) for x in (unit, damaged))
        large = image.numel() > _LARGE and not torch.compiler.is_compiling()
        refine = self._refine_sparingly if large else self._refine
        with torch.autocast("cpu" if image.is_meta else image.device.type, enabled=False):
            refined = in_tiles(refine, *planes, side=_TILE, margin=_MARGIN)
        filled = clamped(2 * (low / 2 + half_span * refined.view(image.shape)), low, high)
        return keep_known(image, filled, damaged), None

    def _refine(self, start: Tensor, damaged: Tensor) -> Tensor:
        if next(self.network.parameters()).dtype == start.dtype:
            return self.network(start, damaged)
        weights = {name: x.to(start.dtype) for name, x in self.network.named_parameters()}
        return torch.func.functional_call(self.network, weights, (start, damaged))

    def _refine_sparingly(self, start: Tensor, damaged: Tensor) -> Tensor:
        """Skips a tile without damage, and keeps nothing of the others for the backward pass."""
        if not damaged.any():
            return start
        return checkpoint(
            self._refine, start, damaged, use_reentrant=False, preserve_rng_state=False
        )
