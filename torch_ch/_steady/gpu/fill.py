"""From pixels to pixels. torch converts dtypes and takes the few reductions."""

import numpy as np
import torch
from torch import Tensor

from ..._core.pixels import keep_known
from .. import passes
from ..arguments import FillInputs, FillSettings, Survey
from ..methods import is_joint
from ..tensor_fill import blank_value, unit_limits
from . import launch, pixels
from .multigrid import Coupling, Multigrid


def gpu_fill(inputs: FillInputs, settings: FillSettings, survey: Survey) -> Tensor:
    # In the interpreter, NumPy would warn of what idle lanes compute.
    with torch.cuda.device_of(inputs.image), np.errstate(all="ignore"):
        value = _filled(inputs.guess, settings, survey)
    return keep_known(inputs.image, value.view(inputs.image.shape), survey.damaged)


def _filled(guess: Tensor | None, settings: FillSettings, survey: Survey) -> Tensor:
    shape, joint = survey.image.shape, is_joint(settings, survey.image)
    space = shape[-2:]

    def planes(x: Tensor, shape: tuple[int, ...] = shape) -> Tensor:
        return x.expand(shape).contiguous().view(-1, *space)

    image, low, high = planes(survey.image), survey.low.flatten(), survey.high.flatten()
    channels = shape[-3] if joint else 1
    group = channels if joint and survey.damaged.shape[-3] == 1 else 1
    damaged = planes(survey.damaged, (*shape[:-3], 1, *space) if group > 1 else shape)
    if group == channels:
        shared = damaged.new_ones(len(damaged))
    else:
        by_picture = damaged.view(-1, channels, space.numel())
        shared = (by_picture == by_picture[:, :1]).flatten(1).all(1)
    largest_guess = high
    if guess is not None:
        guess = planes(torch.where(survey.damaged, guess.to(image.dtype), 0))
        largest_guess = guess.abs().amax((1, 2))

    units, scales = torch.empty_like(low), torch.empty_like(low, dtype=torch.float64)
    arrays = low, high, largest_guess, shared, units, scales
    launch.launch(pixels.measure, len(shared), *arrays, *unit_limits(image.dtype), channels)
    # One stack, so that one launch restricts both.
    sums = image.new_empty(len(image) + len(damaged), *space)
    u, is_between = sums[: len(image)], torch.empty_like(image, dtype=torch.bool)
    torch.logical_not(damaged, out=sums[len(image) :])
    arrays = image, damaged, low, high, units, u, is_between
    launch.launch(pixels.read_pixels, u.numel(), *arrays, group, *space)

    constants = passes.JOINT if joint else passes.CONSTANTS[2]
    coupling = Coupling(channels, group, shared, scales)
    multigrid = Multigrid(sums, damaged, settings.spacing, coupling, bool(constants.joint))
    guess = None if guess is None else torch.addcmul(u, guess, units[:, None, None])
    u = passes.run(multigrid, constants, guess, settings.passes)

    # Channels are sharpened all or none.
    alike = shape[-3] if settings.channels else 1
    has_shades, value = is_between.view(len(image) // alike, -1).any(1), torch.empty_like(u)
    bounds = (*(settings.value_range or (0.0, 0.0)), blank_value(settings))
    flags = settings.value_range is not None, settings.tone == "auto", settings.tone == "binary"
    arrays = u, low, high, units, has_shades, value
    launch.launch(pixels.write_pixels, u.numel(), *arrays, *bounds, *map(int, flags), alike, *space)
    return value
