"""L L u = 0 in damage that lies among ignored pixels, with sparse matrices on the CPU.

The grid's own levels lose their cells along a ragged wall, and then no longer precondition
anything. These levels come from the graph of the pixels instead, which covers only the damage and
what lies within two edges of it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage, sparse
from torch import Tensor

from .aggregation import Aggregation
from .smooth import tolerance_for


def solve(u: Tensor, damaged: Tensor, live: Tensor, spacing: Sequence[float]) -> Tensor:
    """Known pixels reach all the damage. `u` is zero where it is not known."""
    return _Fill.apply(u, damaged.expand(u.shape), live.expand(u.shape), spacing, False)


class _Fill(torch.autograd.Function):
    """The fill is linear in the known pixels, so its derivatives are itself and its transpose."""

    @staticmethod
    def forward(
        u: Tensor, damaged: Tensor, live: Tensor, spacing: Sequence[float], transposed: bool
    ) -> Tensor:
        values, holes, cells = (x.numpy(force=True) for x in (u, damaged, live))
        result = np.where(holes, 0, values)
        for k in np.ndindex(u.shape[: -len(spacing)]):
            if holes[k].any():
                system = _System(holes[k], cells[k], np.array(spacing), tolerance_for(u.dtype))
                if transposed:
                    result[k][system.rim] += system.fill_transposed(values[k][holes[k]])
                else:
                    result[k][holes[k]] = system.fill(values[k][system.rim])
        return torch.from_numpy(result).to(u.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, *ctx.problem, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return _Fill.apply(grad, *ctx.problem, not ctx.transposed), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Fill.apply(tangent, *ctx.problem, ctx.transposed)


class _System:
    """Of one image. `rim` marks the known pixels that its fill depends on."""

    def __init__(
        self, damaged: np.ndarray, live: np.ndarray, spacing: np.ndarray, tolerance: float
    ) -> None:
        near = ndimage.binary_dilation(damaged, iterations=2, mask=live)
        laplacian, moves = _laplacian(near, spacing), damaged[near]
        self.rim, self._tolerance = near & ~damaged, tolerance
        self._rows, self._rim_rows = laplacian[moves], laplacian[~moves]
        at_wall = ndimage.binary_dilation(~live)[damaged]
        self._solver = Aggregation(self._rows, moves, np.array(damaged.nonzero()), spacing, at_wall)

    def fill(self, rim: np.ndarray) -> np.ndarray:
        offset = np.median(rim.astype(np.float64))  # the tolerance is for what is left
        source = self._rows @ (self._rim_rows.T @ (offset - rim.astype(np.float64)))
        return offset + self._solver.solve(source, self._tolerance)

    def fill_transposed(self, grad: np.ndarray) -> np.ndarray:
        solution = self._solver.solve(grad.astype(np.float64), self._tolerance / 10)
        return -(self._rim_rows @ (self._rows.T @ solution))


def _laplacian(cells: np.ndarray, spacing: np.ndarray) -> sparse.csr_array:
    """Between the marked cells, in their order."""
    padded = np.pad(cells, 1)
    places, steps = np.flatnonzero(padded), np.array(padded.strides)
    numbers = np.full(padded.size, -1, np.int32)
    numbers[places] = np.arange(len(places))
    columns = np.stack([numbers[places + k] for k in (*-steps, 0, *steps[::-1])], 1)
    along, exists = (spacing.min() / spacing) ** 2, columns >= 0
    weights = exists * -np.array([*along, 0, *along[::-1]])
    weights[:, cells.ndim] = -weights.sum(1)
    ends = np.append(0, exists.sum(1).cumsum())
    return sparse.csr_array(sparse.csr_matrix((weights[exists], columns[exists], ends)))
