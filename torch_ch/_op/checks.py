"""Checks on the values in tensors. They run inside the operator, so compiled code has them too."""

import math
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._solver.abi import check_size
from .arguments import PER_STAGE, Inputs, Settings
from .scaling import Survey


def extremes(x: Tensor) -> tuple[float, float]:
    """Both are NaN if any entry is."""
    values = x.tolist() if x.ndim == 1 and x.numel() < 8 else [v.item() for v in x.aminmax()]
    return (math.nan, math.nan) if any(map(math.isnan, values)) else (min(values), max(values))


def check_operands(inputs: Inputs, settings: Settings) -> None:
    """The operator can be called directly, and the kernels trust what it hands them."""
    image, dims, stages = inputs.image, len(settings.dx), len(settings.steps)
    if not 1 <= dims <= min(3, image.ndim) or min(settings.steps, default=-1) < 0:
        raise ValueError("dx needs one to three entries, and steps a count for each stage")
    check_size(image.shape[-dims:])
    for name, x in inputs._asdict().items():
        if x is None:
            continue
        per_stage = name in PER_STAGE
        shape = (*image.shape[:-dims], stages) if per_stage else image.shape
        fits = x.ndim == len(shape) and all(
            a in (1, b) for a, b in zip(x.shape, shape, strict=True)
        )
        if not fits or x.device != image.device or (per_stage and x.shape[-1] != stages):
            raise ValueError(
                f"{name} of shape {tuple(x.shape)} on {x.device} does not fit an image of shape "
                f"{tuple(image.shape)} on {image.device}"
            )
    for name, zero_allowed in (("epsilon", False), ("dt", False), ("fidelity", True)):
        x = getattr(inputs, name)
        if x is not None and x.numel():
            for value in extremes(x.flatten() if x.numel() < 8 else x):
                check_number(name, value, zero_allowed=zero_allowed)


def check_number(name: str, value: float, *, zero_allowed: bool = False) -> None:
    if not ((value >= 0 if zero_allowed else value > 0) and value < math.inf):
        bound = "non-negative" if zero_allowed else "positive"
        raise ValueError(f"{name} must be {bound} and finite, got {value}")


def check_mask(mask: Tensor) -> None:
    if mask.is_floating_point() and not ((mask <= 0) | (mask >= 1)).all():
        raise ValueError(
            "the mask has NaN or values strictly between 0 and 1; threshold it, as in mask > 0.5"
        )


def check_fields(chunk: Inputs, settings: Settings) -> None:
    if chunk.mask is not None:
        check_mask(chunk.mask)
    if chunk.guess is not None:
        unusable = ~chunk.guess.isfinite() & damage_of(chunk)
        if unusable.any():
            raise ValueError("initial_guess is NaN or infinite in the damage; give finite values")
    if settings.preset != "none":
        return
    for name, field in (("phi", chunk.image), ("target", chunk.target)):
        if field is None:
            continue
        if not all(map(math.isfinite, extremes(field))):
            raise ValueError(f"{name} has NaN or infinite values; replace them, or use inpaint")
        if settings.method().bounded:
            check_bounded(name, field)


def check_bounded(name: str, field: Tensor) -> None:
    low, high = extremes(field)
    if low < -1 or high > 1:
        raise ValueError(
            f"{name} spans [{low:g}, {high:g}], but degenerate mobility and the logarithmic "
            "potential need it within [-1, 1]; rescale or clamp it"
        )


def as_truth(x: Tensor) -> Tensor:
    # Pillow's True is the byte 255, on which torch's logical operations are undefined.
    return (x.view(torch.uint8) if x.dtype == torch.bool else x) != 0


def damage_of(chunk: Inputs) -> Tensor:
    mask = chunk.image.isnan() if chunk.mask is None else as_truth(chunk.mask)
    return mask.expand(chunk.image.shape)


def check_survey(surveys: Sequence[Survey], settings: Settings, name: Callable[[int], str]) -> None:
    low = torch.cat([survey.low for survey in surveys])
    high = torch.cat([survey.high for survey in surveys])
    (lowest, highest_low), highest = extremes(low), extremes(high)[1]
    if not (lowest > -math.inf and highest < math.inf):
        unusable = ~((low > -math.inf) & (high < math.inf))
        raise ValueError(
            f"{name(int(unusable.int().argmax()))} has NaN or infinite pixels outside the damage; "
            "add them to the mask, as in mask | ~image.isfinite()"
        )
    if highest_low == math.inf:
        blank = low == math.inf
        warnings.warn(
            f"{name(int(blank.int().argmax()))} has no known pixel ({int(blank.sum())} such in "
            "all) and comes back as the middle of its range; True in a mask means damaged",
            stacklevel=2,
        )
    if settings.value_range is not None:
        bottom, top = settings.value_range
        margin = (top - bottom) / 8
        if lowest < bottom - margin or highest > top + margin:
            warnings.warn(
                f"known pixels span [{lowest:g}, {highest:g}], well outside value_range="
                f"({bottom:g}, {top:g}); pass the image's own value_range, or use preset='auto'",
                stacklevel=2,
            )
