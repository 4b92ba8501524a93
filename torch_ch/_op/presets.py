"""What the operator does to a chunk of images, in differentiable tensor code."""

import torch
from torch import Tensor

from .._solver.march import Marcher
from .._solver.problem import Problem
from .arguments import Inputs, Settings, working_dtype
from .checks import as_truth, damage_of
from .pyramid import smooth_fill
from .scaling import Scaling, Survey, middle_and_half, scaling_for

_ROUNDING = 1e-4  # of half the range


def run(
    chunk: Inputs,
    settings: Settings,
    marcher: Marcher,
    known: Survey | None,
    *,
    only_gradient: bool = False,
) -> Tensor:
    """With `only_gradient`, the result's value may be wrong where its gradient allows."""
    image = in_working_dtype(chunk.image)
    problem = Problem(
        start=image,
        target=None,
        fidelity=None,
        epsilon=chunk.epsilon.to(image.dtype),
        dt=chunk.dt.to(image.dtype),
        movable=None,
        steps=tuple(settings.steps),
        method=settings.method(),
    )
    if settings.preset == "none":
        target, fidelity = (
            (image.new_zeros(()) if x is None else x.to(image.dtype)).expand(image.shape)
            for x in (chunk.target, chunk.fidelity)
        )
        problem = problem._replace(target=target, fidelity=fidelity)
        return marcher(problem, only_gradient=only_gradient).to(chunk.image.dtype)

    damaged = damage_of(chunk)
    known = known or survey(chunk, settings)
    per_image = (-1, *[1] * (image.ndim - 1))
    scaling = Scaling._make(x.view(per_image) for x in scaling_for(known, settings))
    # Once what lies under the mask is gone, products take the place of the slower `where`.
    holes = damaged.to(image.dtype)
    kept = 1 - holes
    start = data = scaling.to_phase(torch.where(damaged, scaling.middle, image)) * kept
    if chunk.guess is not None:
        guess = torch.where(damaged, chunk.guess.to(image.dtype), scaling.middle)
        start = torch.addcmul(data, holes, scaling.to_phase(guess))
    elif settings.preset == "auto":
        relax = lambda phi, free: marcher(problem._replace(start=phi, movable=free))  # noqa: E731
        start = torch.addcmul(data, holes, smooth_fill(data, kept, relax))

    if chunk.fidelity is None:
        finest = problem._replace(start=start, movable=damaged)
    else:
        fidelity = kept * chunk.fidelity.to(image.dtype)
        finest = problem._replace(start=start, target=data, fidelity=fidelity)
    phi = marcher(finest, only_gradient=only_gradient and settings.preset == "paper")

    blank = (known.low == torch.inf).view(per_image)
    value = torch.where(blank, scaling.middle, scaling.to_value(phi))
    if settings.preset == "paper":
        return in_dtype_of(chunk.image, value)
    return keep_known(chunk.image, in_dtype_of(chunk.image, _clamp(value, scaling)), damaged)


def survey(chunk: Inputs, settings: Settings) -> Survey:
    image, damaged = in_working_dtype(chunk.image).flatten(1), damage_of(chunk).flatten(1)
    low = image.masked_fill(damaged, torch.inf).amin(1)
    high = image.masked_fill(damaged, -torch.inf).amax(1)
    if settings.preset != "auto" or settings.tone != "auto":
        return Survey(low, high, low, high)  # nothing will read the moments
    with torch.no_grad():
        middle, half = middle_and_half(low[:, None], high[:, None])
        unit = ((image - middle) / half).masked_fill(damaged, 0)
        count = image.shape[1] - damaged.sum(1)
        return Survey(low, high, unit.sum(1) / count, unit.square().sum(1) / count)


def _clamp(value: Tensor, scaling: Scaling) -> Tensor:
    clamped = torch.where(value < scaling.low, scaling.low, value)
    clamped = torch.where(value > scaling.high, scaling.high, clamped)
    if not value.requires_grad:
        return clamped
    # A hole in a flat background lands on the bound, and rounding must not decide its gradient.
    return torch.where((value - clamped).abs() <= _ROUNDING * scaling.half, value, clamped)


def in_working_dtype(image: Tensor) -> Tensor:
    return (as_truth(image) if image.dtype == torch.bool else image).to(working_dtype(image.dtype))


def in_dtype_of(image: Tensor, value: Tensor) -> Tensor:
    if image.dtype == torch.bool:
        return value > 0.5
    if not image.is_floating_point():
        limits = torch.iinfo(image.dtype)
        # The largest 64-bit integers round upwards as floats, and would wrap.
        top = limits.max - (limits.max >> 53)
        value = value.round().clamp(float(limits.min), float(top))
    return value.to(image.dtype)


def keep_known(image: Tensor, filled: Tensor, damaged: Tensor) -> Tensor:
    return torch.where(damaged, filled, as_truth(image) if image.dtype == torch.bool else image)
