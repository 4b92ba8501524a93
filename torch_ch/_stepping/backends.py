"""The backend that a route leads to."""

import torch

from .._core.torch_private import constant_when_compiled
from .._native.route import GpuKernel, Route, choose_route
from .cpu_backend import CpuBackend
from .cuda_backend import checked_cuda_backend
from .problem import Backend
from .tensor_backend import TensorBackend

_CUDA = GpuKernel("native", "cuda", checked_cuda_backend)


def _route(name: str, device: torch.device, scheme: str) -> Route:
    gpu = _CUDA if scheme == "red_black" and torch.version.hip is None else None
    return choose_route(name, device, gpu, has_cpu_kernel=scheme != "unsplit", subject=f"{scheme=}")


def choose_backend(name: str, device: torch.device, scheme: str) -> Backend:
    route = _route(name, device, scheme)
    return route.gpu_kernel or (CpuBackend(route.library) if route.library else TensorBackend())


@constant_when_compiled
def backend_name(name: str, device: torch.device, scheme: str) -> str:
    return _route(name, device, scheme).backend
