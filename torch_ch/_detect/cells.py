"""Coarser grids over an image: cells of 2 x 2 pixels, and blocks of 4 x 4 cells."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .windows import Places, within


def highest_in_cells(planes: Tensor) -> Tensor:
    if planes.shape[1] % 2 or planes.shape[2] % 2:
        planes = functional.pad(planes, (0, planes.shape[2] % 2, 0, planes.shape[1] % 2))
    rows = planes[:, ::2].maximum(planes[:, 1::2])
    return rows[..., ::2].maximum(rows[..., 1::2])


def highest_in_blocks(cells: Tensor) -> tuple[np.ndarray, Places]:
    """Its value, and its place in pixels."""
    blocks, where = functional.max_pool2d(cells.float(), 4, ceil_mode=True, return_indices=True)
    row, column = np.divmod(where.int().numpy(), cells.shape[2])
    image = np.broadcast_to(np.arange(len(cells))[:, None, None], row.shape)
    return blocks.numpy(), (image, 2 * row, 2 * column)


def block_means(cells: Tensor) -> np.ndarray:
    return functional.avg_pool2d(cells.float(), 4, ceil_mode=True).numpy()


def sums_about(blocks: np.ndarray, reach: int) -> np.ndarray:
    padded = functional.pad(torch.from_numpy(blocks), (reach,) * 4)
    return within(padded, 2 * reach + 1, 2 * reach + 1, torch.add).numpy()


def means_about(blocks: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """`blocks` are weighted already. The mean is 0 where nothing within reach has any weight."""
    return sums_about(blocks, reach) / sums_about(weights, reach).clip(1e-3)


def enlarged(planes: Tensor, factor: int, size: torch.Size) -> Tensor:
    if factor == 1:
        return planes
    wide = torch.stack([planes] * factor, 3).flatten(2)
    return torch.stack([wide] * factor, 2).flatten(1, 2)[:, : size[0], : size[1]]
