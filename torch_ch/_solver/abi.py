"""The C interface of csrc/api.h, and the libraries that offer it."""

import ctypes
import functools
import os
from ctypes import c_double, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .problem import Problem

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
LARGEST_IMAGE = 2**31 - 2**16  # cells; the kernels index an image with 32 bits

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
        ("cancelled", c_int32),
    )


def describe(problem: Problem, **outputs: Tensor | None) -> ChProblem:
    """The problem as the C structure, which keeps its arrays alive. Outputs must be contiguous."""
    start, method, steps = problem.start, problem.method, problem.steps
    dims = start.ndim - 1
    if start.shape[1:].numel() > LARGEST_IMAGE:
        raise ValueError(
            f"an image of shape {tuple(start.shape[1:])} is beyond the native kernels' limit of "
            f"{LARGEST_IMAGE:,} pixels; cut it into tiles"
        )
    padding = (1,) * (3 - dims)
    description = ChProblem(
        start.dtype == torch.float64,
        dims,
        method.scheme == "sequential",
        method.degenerate,
        method.logarithmic,
        len(steps),
        method.max_iterations,
        torch.get_num_threads(),
        start.shape[0],
        padding + start.shape[1:],
        padding + method.dx,
        method.theta,
        method.theta_c,
        method.tolerance,
        (c_int64 * len(steps))(*steps),
    )
    for name, tensor in zip(Problem._fields[:6], problem, strict=False):
        if isinstance(tensor, Tensor):
            shape = (start.shape[0], len(steps)) if name in ("epsilon", "dt") else start.shape
            dtype = torch.bool if name == "movable" else start.dtype
            if (tensor.shape, tensor.dtype, tensor.device) != (shape, dtype, start.device):
                raise ValueError(f"{name} must be {dtype} of shape {tuple(shape)} on {start.device}")
            outputs[name] = tensor.resolve_neg().contiguous()
    for name, array in outputs.items():
        if array is not None:
            setattr(description, name, array.data_ptr())
    description.arrays = outputs
    return description


def open_library(path: Path) -> ctypes.CDLL:
    """Raises OSError, with the reason, if it cannot be used."""
    if not path.exists():
        raise OSError(f"{path.name} was not built, most likely for want of a compiler")
    library = ctypes.CDLL(str(path))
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
        raise MemoryError("the native solver ran out of memory; pass a smaller image or fewer steps")
    if status:
        raise RuntimeError(f"the native solver failed with status {status}; try backend='torch'")
