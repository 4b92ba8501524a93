"""Checks and completes the options that `inpaint` and `evolve` share."""

import numbers
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._op.checks import check_number

PerStage = float | Sequence[float] | Tensor
Steps = int | Sequence[int]

SCHEMES = ("red_black", "sequential", "unsplit")
BACKENDS = ("auto", "native", "torch")
MAX_ITERATIONS = 2000


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def number(name: str, value: Any, *, zero_allowed: bool = False) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, got {value!r}")
    check_number(name, float(value), zero_allowed=zero_allowed)
    return float(value)


def count(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not least <= operator.index(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most}, got {value}")
    return operator.index(value)


def is_sequence(value: object) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple)


class Schedule(NamedTuple):
    """One entry per stage. Entries that came as tensors stay so, to keep their gradients."""

    epsilon: list[float | Tensor]
    dt: list[float | Tensor]
    steps: list[int]


def schedule(epsilon: Any, dt: Any, steps: Any) -> Schedule:
    """A single value serves every stage."""
    given = {"epsilon": epsilon, "dt": dt, "steps": steps}
    lengths = [len(value) for value in given.values() if is_sequence(value)] or [1]
    if min(lengths) != max(lengths) or lengths[0] == 0:
        raise ValueError(
            "epsilon, dt and steps each take one value, or one for each stage; got "
            f"epsilon={epsilon}, dt={dt}, steps={steps} (what you leave out is the preset's)"
        )
    columns = {
        name: [value[k] if is_sequence(value) else value for k in range(lengths[0])]
        for name, value in given.items()
    }
    return Schedule(
        [_stage_value("epsilon", value) for value in columns["epsilon"]],
        [_stage_value("dt", value) for value in columns["dt"]],
        [count("steps", _unboxed(value), 0) for value in columns["steps"]],
    )


def _unboxed(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor | np.ndarray) and value.ndim == 0 else value


def _stage_value(name: str, value: Any) -> float | Tensor:
    if not isinstance(value, Tensor):
        return number(name, _unboxed(value))
    if value.ndim or value.is_complex():
        raise ValueError(f"a tensor for {name} must be real, with one value or one for each stage")
    return value


def stacked(values: Sequence[float | Tensor], dtype: torch.dtype, device: torch.device) -> Tensor:
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor(values, dtype=dtype, device=device)
    return torch.stack([as_tensor(value, dtype, device) for value in values])


def as_tensor(value: float | Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value.to(device=device, dtype=dtype)
    return torch.full((), value, dtype=dtype, device=device)


class Solving(NamedTuple):
    """The options that say how to solve, and what to report."""

    scheme: str
    backend: str
    tolerance: float | None
    max_iterations: int
    stop_tolerance: float | None
    return_info: bool
    return_history: bool

    def check(self) -> None:
        check_choice("scheme", self.scheme, SCHEMES)
        check_choice("backend", self.backend, BACKENDS)
        count("max_iterations", self.max_iterations, 1)
        if self.tolerance is not None:
            number("tolerance", self.tolerance)
        if self.stop_tolerance is not None:
            number("stop_tolerance", self.stop_tolerance)
        if self.return_history and not self.return_info:
            raise ValueError("the history is part of the info; pass return_info=True as well")
