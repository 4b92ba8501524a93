"""Where a call runs, for every solver: in a GPU kernel, the CPU's kernel or tensor code."""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .library import cpu_library, report_missing

GPUS = ("cuda",)  # which is ROCm's name too
_HOSTS = ("cpu", "meta")
NOT_IN_TRITON = (
    "backend='triton' runs only the presets 'steered' and 'joint', on two spatial axes and without "
    "ignore or tone='labels'; use backend='auto'"
)


class Absent(OSError):
    """A kernel cannot be used, and nothing is wrong, so "auto" passes over it without a warning."""


class GpuKernel(NamedTuple):
    backend: str  # the name that asks for it
    kind: str  # for report_missing
    load: Callable[[torch.device], Any]  # raises OSError, with the reason, if it cannot be used


class Route(NamedTuple):
    backend: str  # as Info reports it
    gpu_kernel: Any = None
    library: ctypes.CDLL | None = None
    borrows: bool = False  # whether the tensors must go to the CPU and back


def choose_route(
    backend: str,
    device: torch.device,
    gpu: GpuKernel | None = None,
    *,
    has_cpu_kernel: bool = True,
    subject: str = "this preset",
) -> Route:
    """`gpu` is the solver's kernel for this call, if it has one. Without it a device borrows the
    CPU's, which is far quicker than thousands of small launches."""
    if backend == "torch":
        return Route("torch")
    # Triton's interpreter takes the CPU's tensors too, but only on request.
    if gpu and backend in ("auto", gpu.backend) and (device.type in GPUS or backend == "triton"):
        try:
            return Route(gpu.backend, gpu_kernel=gpu.load(device))
        except OSError as error:
            if backend != "auto" or not isinstance(error, Absent):
                report_missing(backend, gpu.kind, error)
    borrows = device.type not in _HOSTS
    if backend == "triton":
        raise ValueError(NOT_IN_TRITON)
    if backend == "native" and (borrows or not has_cpu_kernel):
        raise ValueError(
            f"backend='native' has no kernel for {subject} on {device.type}; use backend='auto' "
            "or 'torch'"
        )
    if not has_cpu_kernel or is_being_captured(device):
        return Route("torch")
    try:
        return Route("native", library=cpu_library(), borrows=borrows)
    except OSError as error:
        report_missing(backend, "cpu", error)
        return Route("torch")


def beside_triton(backend: str) -> str:
    """The backend for those parts of a call that Triton's kernels leave, such as the gradient."""
    return "auto" if backend == "triton" else backend


def is_being_captured(device: torch.device) -> bool:
    """Into a CUDA graph, which can neither wait for the host nor borrow it."""
    return (
        device.type == "cuda"
        and torch.cuda.is_initialized()
        and torch.cuda.is_current_stream_capturing()
    )
