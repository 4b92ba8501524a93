"""Damages to 28 x 28 digits by name, such as "rows:8"."""

import zlib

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


def masks(name: str, seed: int, index: Tensor) -> Tensor:
    """(len(index), 28, 28). A mask depends on the name, the seed and its index alone."""
    if not isinstance(name, str):
        raise ValueError(f"damage {name!r} is not a name. Write {_FORMS}.")
    shape = (len(index), _SIDE, _SIDE)
    seed = (seed << 32 | zlib.crc32(name.encode())) % 2**64
    try:
        match name.split(":"):
            case ["none"]:
                return torch.zeros(shape, dtype=torch.bool)
            case ["A" | "B" | "C" | "D"]:
                return damage.stripes(shape, name)
            case ["rows", count]:
                return damage.random_rows(shape, int(count), seed=seed, index=index)
            case ["pixels", fraction]:
                return damage.random_pixels(shape, float(fraction), seed=seed, index=index)
            case ["band", first, last] if 0 <= int(first) <= int(last) < _SIDE:
                mask = torch.zeros(shape, dtype=torch.bool)
                mask[:, int(first) : int(last) + 1] = True
                return mask
            case ["box", size]:
                return damage.box(shape, int(size), seed=seed, index=index)
            case ["random"]:
                return _mixture(seed, index)
    except ValueError as error:
        raise ValueError(f"damage {name!r} is not usable: {error}. Write {_FORMS}.") from error
    raise ValueError(f"damage {name!r} is not known. Write {_FORMS}.")


def _mixture(seed: int, index: Tensor) -> Tensor:
    """Per image: 30 % rows, 35 % pixels, 12 % a band, 15 % a square, 8 % nothing; any severity."""
    draws = torch.from_numpy(damage._uniform(len(index), 4 + _SIDE * _SIDE, seed, index)).float()
    kind, severity, top, left = (draws[:, k, None, None] for k in range(4))
    noise, line = draws[:, 4:].reshape(-1, _SIDE, _SIDE), torch.arange(_SIDE)

    def within(position: Tensor, start: Tensor, size: Tensor) -> Tensor:
        return (position >= start) & (position < start + size)

    by_row = noise[:, :, :1]
    rows = by_row < by_row.amax(1, keepdim=True) * (0.15 + 0.7 * severity)  # never every row
    pixels = noise > 0.03 * (0.7 / 0.03) ** severity
    height, side = (3 + 6 * severity).floor(), (8 + 9 * severity).floor()
    band = within(line[:, None], 4 + top * (20 - height), height)
    room = _SIDE - side
    square = within(line[:, None], top * room, side) & within(line, left * room, side)
    mask = torch.zeros_like(pixels)
    for share, choice in ((0.92, square), (0.77, band), (0.65, pixels), (0.3, rows)):
        mask = torch.where(kind < share, choice, mask)
    return mask
