"""Damages by name, such as "rows:8". Lengths are in 28ths of the image, a digit's pixels."""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import damage

SUITE = (
    *("rows:8", "rows:16", "rows:22"),
    *("pixels:0.5", "pixels:0.8", "pixels:0.9", "pixels:0.96"),
    *("band:11:16", "box:13"),
)
_FORMS = "none, A, B, C, D, rows:COUNT, pixels:FRACTION, band:FIRST:LAST, box:SIZE or random"
_SIDE = 28


def masks(name: str, seed: int, index: Tensor, size: Sequence[int] = (_SIDE, _SIDE)) -> Tensor:
    """(len(index), *size). A mask depends on the name, the seed, the size and its index alone."""
    if not isinstance(name, str):
        raise ValueError(f"damage {name!r} is not a name. Write {_FORMS}.")
    height, width = size
    shape = (len(index), height, width)
    seed = (seed << 32 | zlib.crc32(name.encode())) % 2**64
    try:
        match name.split(":"):
            case ["none"]:
                return torch.zeros(shape, dtype=torch.bool)
            case ["A" | "B" | "C" | "D"]:
                pattern = damage.stripes((len(index), _SIDE, _SIDE), name)
                return pattern[:, _in_28ths(height)][:, :, _in_28ths(width)]
            case ["rows", count]:
                return damage.random_rows(shape, _scaled(count, height), seed=seed, index=index)
            case ["pixels", fraction]:
                return damage.random_pixels(shape, float(fraction), seed=seed, index=index)
            case ["band", first, last] if 0 <= int(first) <= int(last) < _SIDE:
                row = _in_28ths(height)[:, None]
                return ((row >= int(first)) & (row <= int(last))).expand(shape).clone()
            case ["box", side]:
                sides = _scaled(side, height), _scaled(side, width)
                return damage.box(shape, sides, seed=seed, index=index)
            case ["random"]:
                return _mixture(seed, index, height, width)
    except ValueError as error:
        raise ValueError(f"damage {name!r} is not usable: {error}. Write {_FORMS}.") from error
    raise ValueError(f"damage {name!r} is not known. Write {_FORMS}.")


def _scaled(length: str, side: int) -> int:
    return round(int(length) * side / _SIDE)


def _in_28ths(side: int) -> Tensor:
    """The pixel of a digit that each pixel's centre falls in."""
    return (2 * torch.arange(side) + 1) * _SIDE // (2 * side)


def _mixture(seed: int, index: Tensor, height: int, width: int) -> Tensor:
    """Per image: 30 % rows, 35 % pixels, 12 % a band, 15 % a square, 8 % nothing; any severity."""
    draws = torch.from_numpy(damage._uniform(len(index), 4 + height * width, seed, index)).float()
    kind, severity, top, left = (draws[:, k, None, None] for k in range(4))
    noise = draws[:, 4:].reshape(-1, height, width)
    row, column = _in_28ths(height)[:, None], _in_28ths(width)

    def within(position: Tensor, start: Tensor, size: Tensor) -> Tensor:
        return (position >= start) & (position < start + size)

    by_row = noise[:, :, :1]
    rows = by_row < by_row.amax(1, keepdim=True) * (0.15 + 0.7 * severity)  # never every row
    pixels = noise > 0.03 * (0.7 / 0.03) ** severity
    thickness, side = (3 + 6 * severity).floor(), (8 + 9 * severity).floor()
    band = within(row, 4 + top * (20 - thickness), thickness)
    room = _SIDE - side
    square = within(row, top * room, side) & within(column, left * room, side)
    mask = torch.zeros_like(pixels)
    for share, choice in ((0.92, square), (0.77, band), (0.65, pixels), (0.3, rows)):
        mask = torch.where(kind < share, choice, mask)
    return mask
