"""Loads the Triton kernels of gpu/. They have not run on a GPU, so each device tests them first."""

import functools
import importlib.util
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from .._native import route
from .arguments import FillInputs, FillSettings, Survey, survey_of
from .tensor_fill import tensor_fill

GpuFill = Callable[[FillInputs, FillSettings, Survey], Tensor]
_faults: dict[tuple[torch.device, torch.dtype], str | None] = {}


@functools.cache
def triton_kernel(dtype: torch.dtype) -> route.GpuKernel:
    """For a working dtype, which is all that the kernels are compiled for."""
    return route.GpuKernel("triton", "triton", functools.partial(_load, dtype))


def _load(dtype: torch.dtype, device: torch.device) -> GpuFill:
    if (device, dtype) not in _faults:
        _check_applies(device)
        # A thread of its own is free of the caller's modes, such as vmap or a fake device.
        with ThreadPoolExecutor(1) as pool:
            _faults[device, dtype] = pool.submit(_self_test, device, dtype).result()
    if fault := _faults[device, dtype]:
        raise OSError(fault)
    from .gpu.fill import gpu_fill

    return gpu_fill


def _check_applies(device: torch.device) -> None:
    if importlib.util.find_spec("triton") is None:
        raise route.Absent(
            "Triton is not installed; it comes with PyTorch for CUDA or ROCm on Linux"
        )
    if device.type not in route.GPUS and not (
        device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    ):
        raise route.Absent(
            f"the image is on {device.type}, and Triton needs a CUDA or ROCm device, or for CPU "
            "tensors its slow interpreter, which TRITON_INTERPRET=1 turns on"
        )
    if route.is_being_captured(device):
        raise route.Absent("its first call on a device must come before a CUDA graph is captured")


def _self_test(device: torch.device, dtype: torch.dtype) -> str | None:
    """One tiny picture takes every kernel, so nothing is left to compile."""
    image = torch.arange(24, dtype=dtype, device="cpu").sin().view(2, 3, 4)
    mask = torch.arange(12, device="cpu").view(1, 3, 4) > 2
    settings = FillSettings("joint", 2, (1.0, 1.0), None, "auto", True, "auto")
    try:
        from .gpu.fill import gpu_fill

        inputs = FillInputs(image.to(device), mask.to(device), None, None)
        found = gpu_fill(inputs, settings, survey_of(inputs, 2)).cpu()
    except Exception as error:  # a compiler, a driver and a device can each fail in their own way
        return f"its self-test failed on {device} ({type(error).__name__}: {error})"
    expected = tensor_fill(FillInputs(image, mask, None, None), settings, mask)[0]
    if not found.allclose(expected, 0, torch.finfo(dtype).eps ** 0.5):
        return f"it disagrees with the CPU on {device}"
    return None
