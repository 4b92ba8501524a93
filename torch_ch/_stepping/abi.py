"""A problem as the C structure of csrc/stepping/api.h."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._core.checks import check_size
from .._native.calls import attach
from .potentials import Logarithmic
from .problem import Discretisation, Problem

_FLAGS = "is_double dims sequential degenerate logarithmic stages max_iterations threads"
_ARRAYS = (
    "epsilon dt start target fidelity movable result report "
    "grad_result grad_start grad_target grad_fidelity grad_epsilon grad_dt"
)


class ChProblem(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in _FLAGS.split()),
        ("images", c_int64),
        ("size", c_int64 * 3),
        ("dx", c_double * 3),
        *((name, c_double) for name in ("theta", "theta_c", "tolerance")),
        ("steps", ctypes.POINTER(c_int64)),
        *((name, c_void_p) for name in _ARRAYS.split()),
        ("cancelled", ctypes.POINTER(c_int32)),
    )


def describe(problem: Problem, **outputs: Tensor | None) -> ChProblem:
    """The problem as the C structure. Outputs must be contiguous."""
    start = problem.start
    description = describe_shape(start.shape, start.dtype)
    set_discretisation(description, problem.discretisation, problem.steps)
    inputs = {name: x for name, x in problem._asdict().items() if isinstance(x, Tensor)}
    for name, x in inputs.items():
        shape = (start.shape[0], len(problem.steps)) if name in ("epsilon", "dt") else start.shape
        dtype = torch.bool if name == "movable" else start.dtype
        if (x.shape, x.dtype, x.device) != (shape, dtype, start.device):
            raise ValueError(f"{name} must be {dtype} of shape {tuple(shape)} on {start.device}")
    attach(description, **inputs, **outputs)
    return description


def describe_shape(shape: Sequence[int], dtype: torch.dtype) -> ChProblem:
    check_size(shape[1:])
    return ChProblem(
        is_double=dtype == torch.float64,
        dims=len(shape) - 1,
        threads=torch.get_num_threads(),
        images=shape[0],
        size=(1,) * (4 - len(shape)) + tuple(shape[1:]),
        dx=(1.0, 1.0, 1.0),
    )


def set_discretisation(
    description: ChProblem, discretisation: Discretisation, steps: Sequence[int]
) -> None:
    description.sequential = discretisation.scheme == "sequential"
    description.dx = (1.0,) * (3 - len(discretisation.dx)) + discretisation.dx
    description.stages = len(steps)
    description.steps = (c_int64 * len(steps))(*steps)
    for name in ("degenerate", "tolerance", "max_iterations"):
        setattr(description, name, getattr(discretisation, name))
    if isinstance(potential := discretisation.potential, Logarithmic):
        description.logarithmic = True
        description.theta, description.theta_c = potential.theta, potential.theta_c
