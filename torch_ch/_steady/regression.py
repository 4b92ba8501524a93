"""Local ridge regression of one channel's fine detail on that of others.

Detail is a pixel less the mean of the known pixels in its 4 x 4 block. The slopes vary slowly, so
they are found for cells of 8 x 8 and interpolated.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._core.autograd import damped
from .._core.pixels import as_signed, from_signed
from .._core.tracing import may_be_differentiated

_BLOCK, _CELL = 4, 8
_SAMPLED_BLOCKS = 32  # along each axis, to choose the lenders


class Regression(NamedTuple):
    window_weight: float = 0.1
    ridge: float = 0.003  # of a lender's own variance
    estimate_ridge: float = 0.1  # the same, times the share of it that is itself a fill
    faintest: float = 1e-4  # of a lender's largest detail; fainter detail predicts nothing
    least_energy: float = 1.0  # of a window's detail, in that unit; less has a damped derivative
    chance: float = 0.2  # slopes are halved where they explain this times what they leave


REGRESSION = Regression()


def predicted(values: Tensor, known: Tensor, missed: Tensor, filled_shares: Tensor) -> Tensor:
    """What a fill missed in the first channel of `values`, from what it `missed` in the others.

    They are (windows, channels, height, width), and `known` has one channel. `filled_shares` says
    how much of each lender is itself a fill, where the first channel is known.
    """
    height, width = values.shape[-2:]
    detail, means = _detail(_in_cells(values), _in_cells(known).to(values.dtype))
    own = detail.abs().amax((1, 2, 4)) + _rounding(means)
    unit = (own + functional.pad(missed.abs().amax((2, 3)), (1, 0))).detach()
    detail = detail / unit[:, None, None, :, None]
    if may_be_differentiated(detail):
        energy = detail.detach().square().sum((1, 2, 4), keepdim=True)
        detail = damped(detail, (energy / REGRESSION.least_energy).clamp(max=1))
    products = detail @ detail.mT
    slopes = _slopes(_pooled(products), filled_shares[:, None, None]).movedim(-1, 1)
    # As single planes, since torch interpolates three channels otherwise on one thread.
    planes = slopes.flatten(0, 1)[:, None].contiguous()
    fine = functional.interpolate(planes, scale_factor=_CELL, mode="bilinear")
    fine = fine[..., :height, :width].view(missed.shape)
    return (fine * (missed / unit[:, 1:, None, None])).sum(1) * unit[:, :1, None]


def _in_cells(x: Tensor) -> Tensor:
    """(windows, rows, columns, channels, blocks, pixels)."""
    if x.shape[-2] % _CELL or x.shape[-1] % _CELL:
        x = functional.pad(x, (0, -x.shape[-1] % _CELL, 0, -x.shape[-2] % _CELL))
    parts = -1, _CELL // _BLOCK, _BLOCK
    x = x.unflatten(3, parts).unflatten(2, parts).permute(0, 2, 5, 1, 3, 6, 4, 7)
    return x.reshape(*x.shape[:4], -1, _BLOCK**2).contiguous()


def _detail(blocks: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """With the blocks and their pixels on one axis; and the blocks' means."""
    means = (blocks * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(min=1)
    return ((blocks - means) * weights).flatten(-2), means[..., 0]


def _rounding(means: Tensor) -> Tensor:
    """A unit in which the rounding errors of flat ground are too faint to count."""
    limits = torch.finfo(means.dtype)
    return means.abs().amax((1, 2, 4)) * (limits.eps / REGRESSION.faintest) + limits.tiny


def _pooled(products: Tensor) -> Tensor:
    """Over 3 x 3 cells, backed by the whole window where little is known."""
    cells = products.flatten(-2).movedim(-1, 1)
    near, whole = (
        functional.avg_pool2d(cells, 3, 1, 1),
        functional.avg_pool2d(cells, cells.shape[-2:]),
    )
    return (near + REGRESSION.window_weight * whole).movedim(1, -1).view(products.shape)


def _slopes(products: Tensor, filled_shares: Tensor) -> Tensor:
    floor = REGRESSION.faintest**2
    own, cross, among = products[..., 0, 0] + floor, products[..., 1:, 0], products[..., 1:, 1:]
    ridge = REGRESSION.ridge + REGRESSION.estimate_ridge * filled_shares
    added = ridge * among.diagonal(dim1=-2, dim2=-1)
    slopes = torch.linalg.solve(among + (added + floor).diag_embed(), cross[..., None])[..., 0]
    # The ridge only shares the work out among the lenders, so what it shrank is restored.
    fitted = (slopes * cross).sum(-1)
    gain = (fitted + floor) / (fitted - (added * slopes.square()).sum(-1) + floor)
    explained = gain * fitted / own
    shrinkage = explained.square() / (
        explained.square() + (REGRESSION.chance * (1 - explained)) ** 2
    )
    return slopes * (gain * shrinkage)[..., None]


def sampled_blocks(x: Tensor) -> Tensor:
    """From (..., H, W) to (..., blocks, pixels), spread evenly."""

    def along(length: int) -> Tensor:
        starts = torch.arange(0, length, _BLOCK, device=x.device)
        starts = starts[:: -(-len(starts) // _SAMPLED_BLOCKS), None]
        return (starts + torch.arange(_BLOCK, device=x.device)).clamp(max=length - 1)

    rows, columns = map(along, x.shape[-2:])
    blocks = as_signed(x)[..., rows[:, None, :, None], columns[:, None]]
    return from_signed(blocks, x.dtype).flatten(-2).flatten(-3, -2)


def likeness(blocks: Tensor, known: Tensor) -> Tensor:
    """The squared correlation of each two channels' detail, which is zero where it is not known."""
    detail = _detail(blocks.where(known, 0), known.to(blocks.dtype))[0]
    largest = detail.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(detail.dtype).tiny)
    detail = functional.normalize(detail / largest, dim=-1)
    return (detail @ detail.mT).square()
