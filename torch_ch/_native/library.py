"""The C interface of csrc/api.h, and the libraries that offer it."""

import ctypes
import functools
import math
import os
from collections.abc import Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .._stepping.problem import Method, Problem

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
LARGEST_IMAGE = 2**31 - 2**16  # cells; the kernels index an image with 32 bits
RANGE_MARGIN = 1 / 8  # of value_range: known pixels further outside it draw a warning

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
    set_method(description, problem.method, problem.steps)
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


def check_size(space: Sequence[int]) -> None:
    if math.prod(space) > LARGEST_IMAGE:
        raise ValueError(
            f"an image of shape {tuple(space)} is beyond the limit of {LARGEST_IMAGE:,} pixels; "
            "cut it into tiles"
        )


def set_method(description: ChProblem, method: Method, steps: Sequence[int]) -> None:
    description.sequential = method.scheme == "sequential"
    description.dx = (1.0,) * (3 - len(method.dx)) + method.dx
    description.stages = len(steps)
    description.steps = (c_int64 * len(steps))(*steps)
    for name in ("degenerate", "logarithmic", "theta", "theta_c", "tolerance", "max_iterations"):
        setattr(description, name, getattr(method, name))


def attach(structure: ctypes.Structure, **arrays: Tensor | None) -> None:
    """Points fields at contiguous tensors, which then live as long as the structure."""
    for name, array in arrays.items():
        if array is not None:
            array = array.resolve_neg().contiguous()
            setattr(structure, f"{name}_tensor", array)
            setattr(structure, name, array.data_ptr())


def open_library(path: Path) -> ctypes.CDLL:
    """Raises OSError, with the reason, if it cannot be used."""
    if not path.exists():
        raise OSError(f"{path.name} was not built, most likely for want of a compiler")
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise OSError(f"{path.name} is installed, but does not load here ({error})") from error
    library.ch_problem_bytes.restype = c_int64
    if library.ch_problem_bytes() != ctypes.sizeof(ChProblem):
        raise OSError(f"{path.name} was built from another version")
    return library


@functools.cache
def bundled_library(name: str) -> ctypes.CDLL:
    return open_library(Path(__file__).with_name(f"lib_{name}.so"))


@functools.cache
def runnable_instruction_sets() -> tuple[str, ...]:
    """The CPU builds that exist and that this processor runs, the fastest last."""
    level = bundled_library("portable").ch_instruction_level()
    names = INSTRUCTION_SETS[: level + 1]
    return tuple(name for name in names if Path(__file__).with_name(f"lib_{name}.so").exists())


def cpu_library() -> ctypes.CDLL:
    """The fastest build, or the one that TORCH_CH_ISA names."""
    runnable = runnable_instruction_sets()
    name = os.environ.get("TORCH_CH_ISA") or runnable[-1]
    if name not in runnable:
        raise ValueError(f"TORCH_CH_ISA is {name!r}, but this machine runs {', '.join(runnable)}")
    return bundled_library(name)


def raise_for(status: int) -> None:
    if status == 1:
        raise MemoryError(
            "the native solver ran out of memory; pass a smaller image or fewer steps"
        )
    if status:
        raise RuntimeError(f"the native solver failed with status {status}; try backend='torch'")
