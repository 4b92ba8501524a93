"""Calls the operator for `inpaint` and `evolve`, and wraps what it reports."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._arrays import with_rank
from ._op import registration
from ._op.arguments import Inputs, Settings, working_dtype
from ._options import Schedule, Solving, stacked
from ._solver.backends import choose_backend
from ._solver.tensor_backend import TensorBackend


class Info(NamedTuple):
    """What `return_info=True` adds. Arrays have the batch's shape, channels last of all.

    Attributes:
        backend: "native" or "torch".
        iterations: the most Newton iterations that one solve took.
        residual: the largest error that Newton estimates it left in one solve.
        steps: (..., stages), the steps taken in each stage.
        change: (..., steps), each step's L1 change; NaN for steps not taken. With
            `return_history=True` only.
        energy: like `change`, the free energy after each step.
    """

    backend: str
    iterations: Any
    residual: Any
    steps: Any
    change: Any = None
    energy: Any = None


class Fields(NamedTuple):
    image: Tensor
    mask: Tensor | None = None
    guess: Tensor | None = None
    target: Tensor | None = None
    fidelity: Tensor | None = None


class Equation(NamedTuple):
    preset: str
    dx: Sequence[float]
    value_range: Sequence[float] | None = None
    tone: str = "auto"
    mobility: str = "constant"
    potential: str = "double_well"
    theta: float = 0.3
    theta_c: float = 1.0


def call(
    fields: Fields, stages: Schedule, equation: Equation, solving: Solving
) -> tuple[Tensor, Info | None]:
    image = fields.image
    dtype, rank = working_dtype(image.dtype), image.ndim - len(equation.dx) + 1
    epsilon = with_rank(stacked(stages.epsilon, dtype, image.device), rank)
    dt = with_rank(stacked(stages.dt, dtype, image.device), rank)
    settings = Settings(
        equation.preset,
        stages.steps,
        equation.dx,
        equation.value_range,
        equation.tone,
        solving.scheme,
        equation.mobility,
        equation.potential,
        equation.theta,
        equation.theta_c,
        float(solving.tolerance or _default_tolerance(dtype, equation.preset, solving.scheme)),
        int(solving.max_iterations),
        float(solving.stop_tolerance or 0),
        bool(solving.return_history),
        solving.backend,
    )
    result, report, history = registration.solve(Inputs(*fields, epsilon, dt), settings)
    if not solving.return_info:
        return result, None
    return result, Info(
        _backend_name(solving.backend, image.device, solving.scheme),
        report[..., 0].long(),
        report[..., 1],
        report[..., 2:].long(),
        history[..., 0] if solving.return_history else None,
        history[..., 1] if solving.return_history else None,
    )


def _default_tolerance(dtype: torch.dtype, preset: str, scheme: str) -> float:
    if dtype == torch.float64:
        return 1e-11
    if preset == "none":
        return 3e-6  # without a fidelity, errors add up over the steps
    # "auto" magnifies a grey image's errors, and the unsplit scheme's estimate has less slack.
    return 1e-4 if preset == "paper" and scheme != "unsplit" else 1e-5


def _backend_name(name: str, device: torch.device, scheme: str) -> str:
    return "torch" if isinstance(choose_backend(name, device, scheme), TensorBackend) else "native"


# What torch.compiler.assume_constant_result sets, without the seconds that its import takes.
_backend_name._dynamo_marked_constant = True  # type: ignore[attr-defined]


def returned(result: Tensor, info: Info | None, given: object) -> Any:
    """What the user gets: NumPy arrays if `given` was one."""
    if isinstance(given, Tensor):
        return result if info is None else (result, info)
    array = result.numpy(force=True)
    if info is None:
        return array
    return array, Info._make(x.numpy(force=True) if isinstance(x, Tensor) else x for x in info)
