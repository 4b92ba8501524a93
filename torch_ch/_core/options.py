"""Checks and completes the options that `inpaint` and `evolve` share."""

import math
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from .checks import check_number
from .choices import Backend

PerStage = float | Sequence[float] | Tensor
Steps = int | Sequence[int]
Options = Mapping[str, Any]
"""The keywords that a call sets. What it leaves to the preset is missing."""

BACKENDS = get_args(Backend)
_Record = TypeVar("_Record")


def restated(form: type[_Record], source: Any, **changes: Any) -> _Record:
    """A named tuple with the fields of the same names in `source`, but for `changes`."""
    names = form._fields  # type: ignore[attr-defined]
    return form(*[changes[name] if name in changes else getattr(source, name) for name in names])


# isinstance takes tuples here: older versions of torch.compile cannot evaluate X | Y.


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not isinstance(value, (str, numbers.Integral)) or value not in choices:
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


def is_array(value: object) -> bool:
    return isinstance(value, (Tensor, np.ndarray))


def is_sequence(value: object) -> bool:
    if isinstance(value, (Tensor, np.ndarray)):
        return value.ndim > 0
    return isinstance(value, (list, tuple))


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
    return value.item() if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0 else value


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


def per_axis(name: str, value: Any, spatial_dims: int) -> list[float]:
    sizes = list(value) if is_sequence(value) else [value] * spatial_dims
    if len(sizes) != spatial_dims:
        raise ValueError(
            f"{name} must be one value or {spatial_dims}, one for each spatial axis; got {value}"
        )
    return [number(name, _unboxed(size)) for size in sizes]


def checked_range(value_range: Any) -> list[float] | None:
    if value_range is None:
        return None
    if is_sequence(value_range) and len(value_range) == 2:
        low, high = float(value_range[0]), float(value_range[1])
        if -math.inf < low < high < math.inf:
            return [low, high]
    raise ValueError(f"value_range must be (low, high), finite and rising; got {value_range!r}")
