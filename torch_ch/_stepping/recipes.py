"""What torch.ops.torch_ch.solve needs of a preset. Each preset's module enters its own."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.pixels import in_working_dtype
from .arguments import Inputs, Settings
from .fused import ChRestore
from .march import Marcher
from .problem import Problem


class Recipe(NamedTuple):
    """A chunk is `Inputs` with one batch axis.

    Attributes:
        check: of the values in all chunks of a batch of this shape, before any work.
        run: the steps, in differentiable tensor code. If its last argument is set, only the
            gradient is wanted, and the result's value may be wrong where the gradient allows.
        compiled: describes the same steps to csrc/cpu/restore.cpp.
    """

    check: Callable[[Iterable[Inputs], Settings, torch.Size], None]
    run: Callable[[Inputs, Settings, Marcher, bool], Tensor]
    compiled: Callable[[Settings], ChRestore] | None = None


RECIPES: dict[str, Recipe] = {}


def problem_of(chunk: Inputs, settings: Settings) -> Problem:
    """It starts from the image, and still needs a fidelity or movable cells."""
    image = in_working_dtype(chunk.image)
    epsilon, dt = chunk.epsilon.to(image.dtype), chunk.dt.to(image.dtype)
    return Problem(image, None, None, epsilon, dt, None, tuple(settings.steps), settings.method())
