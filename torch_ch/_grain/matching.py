"""Weighted squared distances between patterns and a field. csrc/cpu/grain/match.cpp is its twin."""

import ctypes
from ctypes import c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._native.calls import attach, raise_for
from .._native.route import choose_route


class ChMatch(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("threads", "side", "reach")),
        *((name, c_int64) for name in ("count", "height", "width")),
        *((name, c_void_p) for name in ("field", "corners", "patterns", "weights", "costs")),
    )


def squares_at(field: Tensor, corners: Tensor, side: int) -> Tensor:
    """(cells, ..., side, side) from a field of (..., H, W). A corner is a row and a column."""
    height, width = field.shape[-2:]
    along, flat = torch.arange(side, device=field.device), field.flatten()
    planes = torch.arange(0, len(flat), height * width, device=field.device)
    rows = (corners[:, 0] * width + corners[:, 1])[:, None, None] + planes[:, None] + along * width
    if flat.requires_grad:  # the gradient of a view that overlaps itself would be far larger
        squares = flat.index_select(0, (rows[..., None] + along).flatten())
    else:
        squares = flat.unfold(0, side, 1).index_select(0, rows.flatten())
    return squares.view(len(corners), *field.shape[:-2], side, side)


def distances(
    field: Tensor, corners: Tensor, patterns: Tensor, weights: Tensor, reach: int, backend: str
) -> Tensor:
    """(cells, reach, reach): the distance at each offset from a cell's corner. All are float32, and
    every offset must keep the pattern inside the field."""
    count, side = patterns.shape[:2]
    library = choose_route(backend, field.device).library
    if library is None:
        shifted = squares_at(field, corners, reach + side - 1).unfold(2, side, 1)
        rows = (shifted[:, y : y + side] - patterns[:, :, None] for y in range(reach))
        return torch.stack([(x.square() * weights[:, :, None]).sum((1, 3)) for x in rows], 1)
    costs = field.new_empty(count, reach, reach)
    call = ChMatch(torch.get_num_threads(), side, reach, count, *field.shape)
    attach(call, field=field, corners=corners, patterns=patterns, weights=weights, costs=costs)
    raise_for(library.ch_match(ctypes.byref(call)))
    return costs
