"""Batched pentadiagonal solves in tensor code. Entry [k, ..., i] of `bands` is A[i, i + k - 2]."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_LONGEST_DENSE = 48
_DENSE_ENTRIES = 1 << 22  # at a time


def transpose(bands: Tensor) -> Tensor:
    length = bands.shape[-1]
    padded = pad(bands, (2, 2))
    return torch.stack([padded[4 - k, ..., k : k + length] for k in range(5)])


def solve(bands: Tensor, rhs: Tensor) -> Tensor:
    """A singular system gives NaN or infinity, never an exception or a wait for the device."""
    length = rhs.shape[-1]
    # A pinned cell's row is 1e18 times its neighbour's, which would mislead the pivoting.
    scale = bands.abs().amax(0)
    bands, flat = (bands / scale).reshape(5, -1, length), (rhs / scale).reshape(-1, length)
    if length > _LONGEST_DENSE:
        return _solve_long(bands, flat).reshape(rhs.shape)
    chunk = _DENSE_ENTRIES // length**2
    parts = map(_solve_dense, bands.split(chunk, 1), flat.split(chunk))
    return torch.cat(list(parts)).reshape(rhs.shape)


def _solve_dense(bands: Tensor, rhs: Tensor) -> Tensor:
    count, length = rhs.shape
    matrix = rhs.new_zeros(count, length, length + 4)
    for k in range(5):
        matrix.diagonal(k, 1, 2).copy_(bands[k])
    # This is torch.linalg.solve less its error check, which would wait for the device.
    return torch.linalg.solve_ex(matrix[..., 2:-2], rhs.unsqueeze(-1)).result.squeeze(-1)


def _solve_long(bands: Tensor, rhs: Tensor) -> Tensor:
    """Pairs of cells make the system block-tridiagonal; blocks are (2, 2, lines, pairs)."""
    length = rhs.shape[-1]
    if length % 2:
        bands, rhs = pad(bands, (0, 1)), pad(rhs, (0, 1))
        bands[2, :, -1] = 1
    rows = torch.stack(
        [pad(bands[..., 0::2], (0, 0, 0, 0, 0, 1)), pad(bands[..., 1::2], (0, 0, 0, 0, 1, 0))]
    )
    pairs = torch.stack([rhs[:, 0::2], rhs[:, 1::2]]).unsqueeze(1)
    solution = _cyclic_reduction(rows[:, 0:2], rows[:, 2:4], rows[:, 4:6], pairs)
    return solution[:, 0].permute(1, 2, 0).flatten(1)[:, :length]


def _cyclic_reduction(lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor) -> Tensor:
    """Eliminates the odd blocks, solves for the even ones, and substitutes back."""
    count = rhs.shape[-1]
    if count == 1:
        return _product(_inverse(diagonal), rhs)
    evens, odds = (count + 1) // 2, count // 2
    odd = _product(_inverse(diagonal[..., 1::2]), torch.cat([lower, upper, rhs], 1)[..., 1::2])
    padded = pad(odd, (1, 1))
    below = _product(lower[..., 0::2], padded[..., :evens])
    above = _product(upper[..., 0::2], padded[..., 1 : evens + 1])
    even = _cyclic_reduction(
        -below[:, 0:2],
        diagonal[..., 0::2] - below[:, 2:4] - above[:, 0:2],
        -above[:, 2:4],
        rhs[..., 0::2] - below[:, 4:] - above[:, 4:],
    )
    solution = torch.empty_like(rhs)
    solution[..., 0::2] = even
    solution[..., 1::2] = (
        odd[:, 4:]
        - _product(odd[:, 0:2], even[..., :odds])
        - _product(odd[:, 2:4], pad(even, (0, 1))[..., 1 : odds + 1])
    )
    return solution


def _product(a: Tensor, b: Tensor) -> Tensor:
    return torch.addcmul(a[:, :1] * b[:1], a[:, 1:], b[1:])


def _inverse(a: Tensor) -> Tensor:
    adjugate = torch.stack([a[1, 1], -a[0, 1], -a[1, 0], a[0, 0]]).unflatten(0, (2, 2))
    return adjugate / (a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0])
