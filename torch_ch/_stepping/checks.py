"""Checks on the values that torch.ops.torch_ch.solve is given, and on what it makes of them."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from .._core.checks import (
    check_fits,
    check_guess,
    check_known,
    check_mask,
    check_number,
    check_size,
    extremes,
)
from .._core.pixels import damage_of, in_working_dtype, known_range
from .arguments import PER_STAGE, Inputs, Settings


def check_operands(inputs: Inputs, settings: Settings) -> None:
    image, dims, stages = inputs.image, len(settings.dx), len(settings.steps)
    if not 1 <= dims <= min(3, image.ndim) or min(settings.steps, default=-1) < 0:
        raise ValueError("dx needs one to three entries, and steps a count for each stage")
    check_size(image.shape[-dims:])
    for name, x in zip(Inputs._fields[1:], inputs[1:], strict=True):
        per_stage = name in PER_STAGE
        check_fits(name, x, (*image.shape[:-dims], stages) if per_stage else image.shape, image)
        if x is None or not x.numel() or not (per_stage or name == "fidelity"):
            continue
        if per_stage and x.shape[-1] != stages:
            raise ValueError(f"{name} needs a value for each of the {stages} stages")
        for value in extremes(x):
            check_number(name, value, zero_allowed=not per_stage)


def check_bounded(name: str, field: Tensor) -> None:
    low, high = extremes(field)
    if low < -1 or high > 1:
        raise ValueError(
            f"{name} spans [{low:g}, {high:g}], but degenerate mobility and the logarithmic "
            "potential need it within [-1, 1]; rescale or clamp it"
        )


def check_within_range(phi: Tensor) -> None:
    if phi.abs().max() > 1 + 4 * torch.finfo(phi.dtype).eps:
        raise ValueError(
            "the logarithmic potential needs the known pixels and any initial_guess within "
            "value_range; widen that, or clamp them"
        )


def check_damaged_images(chunks: Iterable[Inputs], settings: Settings, batch: torch.Size) -> None:
    ranges = []
    for chunk in chunks:
        check_mask(chunk.mask)
        damaged = damage_of(chunk.image, chunk.mask)
        check_guess(chunk.guess, damaged)
        ranges.append(known_range(in_working_dtype(chunk.image), ~damaged, len(settings.dx)))
    low, high = (torch.cat(part).view(batch) for part in zip(*ranges, strict=True))
    check_known(low, high, settings.value_range)


def warn_of_blow_up(inputs: Inputs, settings: Settings) -> None:
    epsilon, dt = extremes(inputs.epsilon)[1], extremes(inputs.dt)[1]
    warnings.warn(
        f"the time stepping blew up with epsilon={epsilon:g}, dt={dt:g} and steps="
        f"{tuple(settings.steps)}, and the fill is wrong: it was only clamped to the image's "
        "range. Lower dt or epsilon, or use preset='steered'",
        stacklevel=2,
    )
