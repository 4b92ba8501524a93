"""Chooses the backend that a call runs on."""

import torch

from .._native.library import HOSTS, cpu_library_for, report_missing
from .cpu_backend import CpuBackend
from .cuda_backend import checked_cuda_backend
from .problem import Backend
from .tensor_backend import TensorBackend


def choose_backend(name: str, device: torch.device, scheme: str) -> Backend:
    """A device without a kernel of its own borrows the CPU's, which is far
    quicker than thousands of small launches."""
    if name == "torch":
        return TensorBackend()
    if scheme == "red_black" and device.type == "cuda" and torch.version.hip is None:
        try:
            return checked_cuda_backend(device)
        except OSError as error:
            report_missing(name, "cuda", error)
    elif name == "native" and (scheme == "unsplit" or device.type not in HOSTS):
        raise ValueError(
            f"backend='native' has no kernel for scheme={scheme!r} on {device.type}; "
            "use backend='auto' or 'torch'"
        )
    library = None if scheme == "unsplit" else cpu_library_for(name)
    return CpuBackend(library) if library else TensorBackend()


def backend_name(name: str, device: torch.device, scheme: str) -> str:
    return "torch" if isinstance(choose_backend(name, device, scheme), TensorBackend) else "native"


# What torch.compiler.assume_constant_result sets, without the seconds that its import takes.
backend_name._dynamo_marked_constant = True  # type: ignore[attr-defined]
