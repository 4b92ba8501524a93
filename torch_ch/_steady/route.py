"""Whether a fill is the operator or tensor code that torch can see, and what the operator runs."""

import torch

from .._core.pixels import working_dtype
from .._core.torch_private import constant_when_compiled, in_forward_mode
from .._core.tracing import in_onnx_export
from .._native.route import Route, choose_route
from .arguments import FillInputs, FillSettings
from .gpu_loader import triton_kernel
from .methods import METHODS, is_joint


def bypasses_operator(inputs: FillInputs, settings: FillSettings) -> bool:
    if settings.tone == "labels" or inputs.image.numel() == 0:
        return False
    if in_forward_mode():
        return True
    is_asked_for = settings.backend == "torch" and not may_lend(inputs, settings)
    return (is_asked_for or in_onnx_export()) and is_traceable(inputs, settings)


def may_lend(inputs: FillInputs, settings: FillSettings) -> bool:
    """Whether the channels of a joint picture can differ in damage, which only values tell."""
    marks = inputs.image if inputs.mask is None else inputs.mask
    return is_joint(settings, marks)


def is_traceable(inputs: FillInputs, settings: FillSettings) -> bool:
    fixed = METHODS[settings.method].has_fixed_steps
    return fixed and inputs.ignore is None and settings.tone != "labels"


def forward_route(inputs: FillInputs, settings: FillSettings) -> Route:
    return _route(*_facts(inputs, settings))


def backend_name(inputs: FillInputs, settings: FillSettings) -> str:
    return "torch" if bypasses_operator(inputs, settings) else _name(*_facts(inputs, settings))


def _facts(
    inputs: FillInputs, settings: FillSettings
) -> tuple[str, torch.device, torch.dtype, bool]:
    in_triton = len(settings.spacing) == 2 and is_traceable(inputs, settings)
    return settings.backend, inputs.image.device, inputs.image.dtype, in_triton


def _route(backend: str, device: torch.device, dtype: torch.dtype, in_triton: bool) -> Route:
    return choose_route(backend, device, triton_kernel(working_dtype(dtype)) if in_triton else None)


@constant_when_compiled
def _name(backend: str, device: torch.device, dtype: torch.dtype, in_triton: bool) -> str:
    return _route(backend, device, dtype, in_triton).backend
