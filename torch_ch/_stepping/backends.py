"""Chooses the backend that a call runs on."""

import ctypes
import threading
import warnings

import torch

from .._native import library as abi
from .cpu_backend import CpuBackend
from .cuda_backend import checked_cuda_backend
from .problem import Backend
from .tensor_backend import TensorBackend

_HOSTS = ("cpu", "meta")
_warned: set[str] = set()
_warned_lock = threading.Lock()


def choose_backend(name: str, device: torch.device, scheme: str) -> Backend:
    """For the time stepping. A device without a kernel of its own borrows the CPU's, which is far
    quicker than thousands of small launches."""
    if name == "torch":
        return TensorBackend()
    if scheme == "red_black" and device.type == "cuda" and torch.version.hip is None:
        try:
            return checked_cuda_backend(device)
        except OSError as error:
            _report_missing(name, "cuda", error)
    elif name == "native" and (scheme == "unsplit" or device.type not in _HOSTS):
        raise ValueError(
            f"backend='native' has no kernel for scheme={scheme!r} on {device.type}; "
            "use backend='auto' or 'torch'"
        )
    library = None if scheme == "unsplit" else _cpu_library(name)
    return CpuBackend(library) if library else TensorBackend()


def choose_library(name: str, device: torch.device, *, traceable: bool) -> ctypes.CDLL | None:
    """For the steady states. Other devices run tensor code, unless it would wait on the host."""
    if name == "native" and device.type not in _HOSTS:
        raise ValueError(
            f"backend='native' has no kernel for this preset on {device.type}; use "
            "backend='auto', or preset='multiscale'"
        )
    if name == "torch" or (traceable and device.type not in _HOSTS):
        return None
    return _cpu_library(name)


def _cpu_library(name: str) -> ctypes.CDLL | None:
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
            f"torch_ch's native {kind} backend is unavailable: {error}. "
            f"{'The CPU kernel' if kind == 'cuda' else 'The torch backend'} takes over, with the "
            f"same results but more slowly; {remedy}.",
            stacklevel=2,
        )
