"""Class maps: each class around the damage is filled as an image of 0 and 1, and the highest
wins."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.grid import shifted
from .._core.pixels import as_signed, as_truth, in_dtype_of
from .arguments import FillInputs, FillSettings
from .tensor_fill import blank_value

MOST_CLASSES = 64
_CELLS_AT_ONCE = 1 << 22

Fill = Callable[[FillInputs, FillSettings], Tensor]


def fill_labels(inputs: FillInputs, settings: FillSettings, damaged: Tensor, fill: Fill) -> Tensor:
    """With channels, a class is a colour."""
    image, dims = inputs.image, len(settings.spacing)
    blank = in_dtype_of(image, torch.tensor(blank_value(settings), dtype=torch.float64))
    shape = (-1, image.shape[-dims - 1] if settings.channels else 1, *image.shape[-dims:])
    ignored = torch.zeros_like(damaged) if inputs.ignore is None else as_truth(inputs.ignore)
    result = as_truth(image) if image.dtype == torch.bool else image
    result = result.clone(memory_format=torch.contiguous_format)
    pictures = list(
        zip(
            as_signed(result).view(shape),
            *(x.expand(image.shape).reshape(shape) for x in (damaged, ignored)),
            strict=True,
        )
    )
    classes = [_classes_around(pixels, hole.any(0), wall.any(0)) for pixels, hole, wall in pictures]
    shares = settings._replace(tone="grey", value_range=None, channels=False)
    for (pixels, holes, walls), found in zip(pictures, classes, strict=True):
        hole = holes.any(0, keepdim=True)
        wall = None if inputs.ignore is None else walls.any(0, keepdim=True)
        best = torch.zeros(int(hole.sum()), device=image.device)
        choice = as_signed(blank).to(image.device).expand(len(pixels), len(best))
        for some in found.split(max(1, _CELLS_AT_ONCE // pixels.numel())) if len(found) else ():
            members = (pixels == some.view(*some.shape, *[1] * dims)).all(1).float()
            score, index = fill(FillInputs(members, hole, wall, None), shares)[:, hole[0]].max(0)
            choice, best = torch.where(score > best, some[index].T, choice), best.maximum(score)
        pixels[:, hole[0]] = torch.where(holes[:, hole[0]], choice, pixels[:, hole[0]])
    return result


def _classes_around(pixels: Tensor, hole: Tensor, wall: Tensor) -> Tensor:
    """(classes, channels)."""
    near = hole
    for axis in range(-hole.ndim, 0):
        near = near | shifted(near, axis, 1) | shifted(near, axis, -1)
    rim = pixels[:, near & ~hole & ~wall].T
    found = rim.unique()[:, None] if len(pixels) == 1 else rim.unique(dim=0)
    if len(found) > MOST_CLASSES:
        raise ValueError(
            f"tone='labels' found {len(found):,} classes around the damage, and takes at most "
            f"{MOST_CLASSES} as each costs a fill; use tone='grey' for measured values, or fill a "
            "map of many classes in tiles"
        )
    return found
