"""The arguments of torch.ops.torch_ch.solve: its tensors, then its settings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.pixels import in_working_dtype, working_dtype
from .potentials import Potential, built_in
from .problem import Discretisation, Problem


class Inputs(NamedTuple):
    """`image` is (*batch, *space), and the other fields have its rank and broadcast to it.

    `epsilon` and `dt` broadcast to (*batch, stages).
    """

    image: Tensor
    mask: Tensor | None
    guess: Tensor | None
    target: Tensor | None
    fidelity: Tensor | None
    epsilon: Tensor
    dt: Tensor


PER_STAGE = ("epsilon", "dt")


class Settings(NamedTuple):
    preset: str  # a key of presets.PRESETS
    steps: Sequence[int]
    dx: Sequence[float]
    value_range: Sequence[float] | None
    tone: str
    scheme: str
    mobility: str
    potential: str | Potential  # the operator takes only a name
    theta: float
    theta_c: float
    tolerance: float
    max_iterations: int
    stop_tolerance: float  # 0 takes every step
    history: bool
    backend: str

    def discretisation(self) -> Discretisation:
        potential = self.potential
        if isinstance(potential, str):
            potential = built_in(potential, self.theta, self.theta_c)
        return Discretisation(
            tuple(self.dx),
            self.scheme,
            self.mobility,
            potential,
            self.tolerance,
            self.max_iterations,
        )


# Exported programs store this, so it may only grow, at the end and with defaults.
SCHEMA = (
    "Tensor image, Tensor? mask, Tensor? guess, Tensor? target, Tensor? fidelity, Tensor epsilon, "
    "Tensor dt, str preset, SymInt[] steps, float[] dx, float[]? value_range, str tone, "
    "str scheme, str mobility, str potential, float theta, float theta_c, float tolerance, "
    "int max_iterations, float stop_tolerance, bool history, str backend"
)


def batch_shape(image: Tensor, settings: Settings) -> torch.Size:
    return image.shape[: image.ndim - len(settings.dx)]


def new_outputs(inputs: Inputs, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    """The result; per image, iterations, residual and each stage's steps; and the history."""
    image, batch = inputs.image, batch_shape(inputs.image, settings)
    dtype, recorded = working_dtype(image.dtype), sum(settings.steps) if settings.history else 0
    return (
        image.new_empty(image.shape),
        image.new_zeros((*batch, 2 + len(settings.steps)), dtype=dtype),
        image.new_full((*batch, recorded, 2), torch.nan, dtype=dtype),
    )


def new_gradients(
    inputs: Inputs, settings: Settings, grad: Tensor, needs: Sequence[bool]
) -> list[Tensor]:
    """Zeros for each input that needs a gradient, with a row for every image of the batch."""
    batch = batch_shape(inputs.image, settings)
    return [
        x.new_zeros((*batch, *x.shape[len(batch) :]))
        for x, need in zip(inputs, needs, strict=True)
        if need and x is not None
    ]


def problem_of(chunk: Inputs, settings: Settings) -> Problem:
    """It starts from the image, and still needs a fidelity or movable cells."""
    image = in_working_dtype(chunk.image)
    epsilon, dt = chunk.epsilon.to(image.dtype), chunk.dt.to(image.dtype)
    return Problem(
        image, None, None, epsilon, dt, None, tuple(settings.steps), settings.discretisation()
    )
