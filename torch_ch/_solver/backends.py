"""Chooses the backend that a call runs on."""

import ctypes
import threading
import warnings

import torch

from . import abi
from .cpu_backend import CpuBackend
from .cuda_backend import checked_cuda_backend
from .problem import Backend
from .tensor_backend import TensorBackend

_warned: set[str] = set()
_warned_lock = threading.Lock()


def choose_backend(name: str, device: torch.device, scheme: str) -> Backend:
    """For the time stepping."""
    if name == "torch":
        return TensorBackend()
    on_cuda = device.type == "cuda" and torch.version.hip is None
    if not (scheme == "red_black" and on_cuda) and (scheme == "unsplit" or device.type != "cpu"):
        if name == "native":
            raise ValueError(
                f"backend='native' has no kernel for scheme={scheme!r} on {device.type}; "
                "use backend='auto' or 'torch'"
            )
        return TensorBackend()
    try:
        return checked_cuda_backend(device) if on_cuda else CpuBackend(abi.cpu_library())
    except OSError as error:
        _report_missing(name, device.type, error)
        return TensorBackend()


def cpu_library_for(name: str, device: torch.device) -> ctypes.CDLL | None:
    """For the steady states, which have no other native kernel."""
    if name == "torch":
        return None
    if device.type not in ("cpu", "meta"):
        if name == "native":
            raise ValueError(
                f"backend='native' has no kernel for this preset on {device.type}; use "
                "backend='auto', or preset='multiscale'"
            )
        return None
    try:
        return abi.cpu_library()
    except OSError as error:
        _report_missing(name, "cpu", error)
        return None


def _report_missing(name: str, kind: str, error: OSError) -> None:
    remedy = (
        f"reinstall torch_ch with {'nvcc' if kind == 'cuda' else 'a C++17 compiler'} on the PATH"
    )
    if name == "native":
        raise RuntimeError(f"backend='native' is unavailable: {error}; {remedy}") from error
    with _warned_lock:
        first = kind not in _warned
        _warned.add(kind)
    if first:
        warnings.warn(
            f"torch_ch's native {kind} backend is unavailable: {error}. The torch backend takes "
            f"over, with the same results but far more slowly; {remedy}.",
            stacklevel=2,
        )
