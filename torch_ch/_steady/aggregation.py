"""Solves G G' x = b, where G has some rows of a graph's Laplacian.

Conjugate gradients are preconditioned by smoothed-aggregation multigrid (Vaněk, Mandel and
Brezina, 1996), with Galerkin operators and a direct solve on the last level. Cells near a wall stay
unknowns of their own on every level, because a ragged wall has slow modes that no smooth
interpolation can follow.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from .._core.chebyshev import chebyshev
from .._core.errors import ConvergenceError
from .smooth import CONSTANTS, UNSETTLED

_SIDE = 3  # of an aggregate
_ROOTS = (0.375, 0.75)  # of the polynomial in the scaled Laplacian that smooths the interpolation
_SMOOTHER = tuple(chebyshev(2, 0.08))
_WALL_REACH = 2  # in edges, and again on each level
_FEWEST_UNKNOWNS, _COARSENING = 5000, 50  # either is enough for the direct solve
_MOST_KEPT = {1: 2_000_000, 2: 2_000_000, 3: 30_000}  # more would make its factors too large


class _Level(NamedTuple):
    matrix: sparse.csr_array
    scale: np.ndarray
    prolong: sparse.csr_array
    restrict: sparse.csr_array


class Aggregation:
    """`rows` is G, `moves` marks the unknowns among its columns, `places` is (axes, unknowns)."""

    def __init__(
        self,
        rows: sparse.csr_array,
        moves: np.ndarray,
        places: np.ndarray,
        spacing: np.ndarray,
        at_wall: np.ndarray,
    ) -> None:
        self._rows, self._columns = rows, rows.T.tocsr()
        self._levels: list[_Level] = []
        matrix, laplacian = rows @ self._columns, rows[:, moves]
        enough, kept = max(_FEWEST_UNKNOWNS, len(at_wall) / _COARSENING), at_wall
        while len(kept) > enough and (long := np.ptp(places, axis=1) > 0).any():
            for _ in range(_WALL_REACH):
                kept = kept | (laplacian @ kept < 0)
            if kept.sum() > _MOST_KEPT[len(places)]:
                kept = np.zeros_like(kept)
            if kept.mean() > 2 / 3:
                break
            sides = np.where(spacing < 2 * spacing[long].min(), _SIDE, 1)
            places, spacing = places // sides[:, None], spacing * sides
            parents = _aggregates(laplacian, places, kept)
            members = sparse.csr_array(sparse.identity(parents.max() + 1, format="csr"))[parents]
            prolong, step = members, _inverse(2 * laplacian.diagonal()) * ~kept
            for root in _ROOTS:
                prolong = _jacobi(laplacian, step / root) @ prolong
            restrict = prolong.T.tocsr()
            self._levels.append(_Level(matrix, _inverse(_row_norms(matrix)), prolong, restrict))
            matrix = restrict @ (matrix @ prolong)
            laplacian = members.T.tocsr() @ laplacian @ members
            child = np.empty(members.shape[1], dtype=np.intp)
            child[parents] = np.arange(len(parents))
            places, kept = places[:, child], kept[child]
        diagonal = matrix.diagonal()
        # Smoothing can make aggregates depend on each other, and so the matrix singular.
        definite = matrix + sparse.diags(1e-14 * diagonal + (diagonal == 0))
        self._factors = linalg.splu(
            definite.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def solve(self, source: np.ndarray, tolerance: float) -> np.ndarray:
        """It stops as smooth.py does. The sums are NumPy's, which no number of threads changes."""
        unit = max(np.abs(source).max(), np.finfo(float).tiny)
        residual, before, step = source / unit, 1.0, 0.0
        u, direction = np.zeros_like(source), np.zeros_like(source)
        for _ in range(CONSTANTS.most_iterations):
            estimate = self._cycle(residual)
            energy = (residual * estimate).sum()
            change = max(np.abs(estimate).max(), step * np.abs(direction).max())
            if not (energy > 0 and change > tolerance * np.abs(u).max()):
                return u * unit
            direction = estimate + energy / before * direction
            curvature = self._columns @ direction
            step, before = energy / np.square(curvature).sum(), energy
            u, residual = u + step * direction, residual - step * (self._rows @ curvature)
        raise ConvergenceError(UNSETTLED)

    def _cycle(self, source: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(self._levels):
            return self._factors.solve(source)
        level = self._levels[depth]
        u = _relaxed(level, source)
        u += level.prolong @ self._cycle(level.restrict @ (source - level.matrix @ u), depth + 1)
        return u + _relaxed(level, source - level.matrix @ u)


def _relaxed(level: _Level, residual: np.ndarray) -> np.ndarray:
    """Chebyshev's steps from zero."""
    u = change = _SMOOTHER[0][1] * level.scale * residual
    for momentum, gain in _SMOOTHER[1:]:
        change = momentum * change + gain * level.scale * (residual - level.matrix @ u)
        u = u + change
    return u


def _aggregates(laplacian: sparse.csr_array, boxes: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Numbers the connected pieces of each box. A cell that is kept is a piece of its own."""
    box = np.ravel_multi_index(tuple(boxes), tuple(boxes.max(1) + 1))
    box = np.where(kept, -1 - np.arange(len(kept)), box)
    inside = box.repeat(np.diff(laplacian.indptr)) == box[laplacian.indices]
    graph = sparse.csr_matrix((inside, laplacian.indices, laplacian.indptr), copy=True)
    graph.eliminate_zeros()
    return csgraph.connected_components(graph, connection="strong")[1]


def _jacobi(matrix: sparse.csr_array, steps: np.ndarray) -> sparse.csr_array:
    """I - diag(steps) matrix."""
    scaled = -steps.repeat(np.diff(matrix.indptr)) * matrix.data
    return _like(matrix, scaled) + sparse.identity(len(steps), format="csr")


def _row_norms(matrix: sparse.csr_array) -> np.ndarray:
    return _like(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[1])


def _like(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    """SciPy's own operations on the entries would first copy and sort them."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _inverse(x: np.ndarray) -> np.ndarray:
    return 1 / np.where(x > 0, x, 1)
