"""torch.ops.torch_ch.fill: the steady-state presets, in a kernel or in tensor code."""

import ctypes
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks, registration
from .._core.pixels import as_signed, from_signed
from .._core.torch_private import autograd_restored
from .._core.tracing import in_onnx_export
from .._native.host import on_host
from .._native.images import is_interleaved
from .._native.route import beside_triton, choose_route, is_being_captured
from . import native_fill, route
from .arguments import SCHEMA, FillInputs, FillSettings, Survey, survey_of
from .labels import fill_labels
from .lending import differs_by_channel, lend
from .native_fill import Unfinished
from .tensor_fill import tensor_fill

_NO_LENDING = (
    "in an ONNX or CUDA graph, channels that differ in damage are filled one by one and lend "
    "each other no detail; pass one mask for all the channels, or use preset='steered'"
)


def fill(inputs: FillInputs, settings: FillSettings) -> Tensor:
    """Tensor code runs in the open if it is asked for, so that torch can fuse it, and where ONNX or
    forward mode needs it. Steps that depend on values stay inside the operator."""
    if not route.bypasses_operator(inputs, settings):
        return _operator(inputs, settings)
    if in_onnx_export() and route.is_traceable(inputs, settings):
        return _tensor_code(inputs, settings, inputs.damaged())[0]
    detached = (x if x is None else x.detach() for x in inputs)
    return _tensor_code(inputs, settings, _checked_damage(*detached, *settings))[0]


def _check_operands(inputs: FillInputs, settings: FillSettings) -> None:
    image, shape, dims = inputs.image, inputs.image.shape, len(settings.spacing)
    if not 1 <= dims <= min(3, len(shape) - settings.channels) or settings.passes < 1:
        raise ValueError("spacing needs an entry for each of one to three axes, and passes one")
    if settings.method == "joint" and (dims != 2 or not settings.channels):
        raise ValueError("the method 'joint' needs two spatial axes and channels")
    for size in settings.spacing:
        checks.check_number("spacing", size)
    checks.check_size(tuple(shape)[-dims:])
    checks.check_fits("mask", inputs.mask, shape, image)
    checks.check_fits("ignore", inputs.ignore, shape, image)
    checks.check_fits("guess", inputs.guess, shape, image)


def _checked_survey(inputs: FillInputs, settings: FillSettings) -> Survey:
    """A CUDA graph cannot look at values, and goes without the check."""
    _check_operands(inputs, settings)
    survey = survey_of(inputs, len(settings.spacing))
    if not is_being_captured(inputs.image.device):
        checks.check_mask(inputs.mask)
        checks.check_mask(inputs.ignore, "ignore")
        if inputs.guess is not None:
            checks.check_guess(inputs.guess.to(survey.image.dtype), survey.damaged)
        low, high = torch.stack([survey.low, survey.high]).cpu()
        checks.check_known(low, high, settings.value_range, settings.channels)
    return survey


def _lends(inputs: FillInputs, settings: FillSettings, damaged: Tensor) -> bool:
    if not route.may_lend(inputs, settings):
        return False
    if in_onnx_export() or is_being_captured(damaged.device):
        warnings.warn(_NO_LENDING, stacklevel=2)
        return False
    return differs_by_channel(damaged)


def _forward(inputs: FillInputs, settings: FillSettings) -> Tensor:
    result = _filled(inputs, settings, _interleaves(inputs, settings))
    return _with_promised_strides(result, inputs, settings)


def _filled(inputs: FillInputs, settings: FillSettings, keeps_layout: bool = True) -> Tensor:
    _check_operands(inputs, settings)
    _, gpu_fill, library, borrows = route.forward_route(inputs, settings)
    if borrows:
        return on_host(_forward, inputs, settings)
    if inputs.image.numel() == 0:
        return _new_output(inputs, settings)
    if settings.tone == "labels":
        return fill_labels(inputs, settings, _checked_survey(inputs, settings).damaged, _filled)
    if library:
        result, unfinished = native_fill.forward(library, inputs, settings, keeps_layout)
        return result if unfinished is None else _finished(result, inputs, settings, unfinished)
    survey = _checked_survey(inputs, settings)
    if gpu_fill:
        lends = _lends(inputs, settings, survey.damaged)
        result = gpu_fill(inputs, settings, survey)
        return on_host(_lent, inputs, settings, result) if lends else result
    result, cut_off = _tensor_code(inputs, settings, survey.damaged)
    if inputs.ignore is not None and cut_off.any():
        checks.warn_of_cut_off_damage()
    return result


@torch.no_grad()
def _lent(inputs: FillInputs, settings: FillSettings, start: Tensor) -> Tensor:
    """Lending picks its windows by the mask, which on a GPU would wait for the host at each."""
    return lend(start.contiguous(), inputs, settings._replace(backend="auto"), fill)


def _finished(
    result: Tensor, inputs: FillInputs, settings: FillSettings, unfinished: Unfinished
) -> Tensor:
    with torch.no_grad():
        if settings.method == "joint":
            return lend(result, inputs, settings, fill, unfinished.known_ranges)
        some = _only(unfinished.images, inputs)
        redone = tensor_fill(some, settings._replace(channels=False), some.damaged())[0]
        as_signed(result)[unfinished.images] = as_signed(redone)
        return result


def _tensor_code(
    inputs: FillInputs, settings: FillSettings, damaged: Tensor
) -> tuple[Tensor, Tensor]:
    result, cut_off = tensor_fill(inputs, settings, damaged)
    if _lends(inputs, settings, damaged):
        result = lend(result, inputs, settings, fill)
    return result, cut_off


def _backward(
    inputs: FillInputs, settings: FillSettings, grad: Tensor, needs: Sequence[bool]
) -> list[Tensor]:
    grads = _gradients(inputs, settings, grad, needs)
    return [_with_promised_strides(x, inputs, settings) for x in grads]


def _gradients(
    inputs: FillInputs, settings: FillSettings, grad: Tensor, needs: Sequence[bool]
) -> list[Tensor]:
    _check_operands(inputs, settings)
    image = inputs.image
    checks.check_fits("grad", grad, image.shape, image)
    settings = settings._replace(backend=beside_triton(settings.backend))
    _, _, library, borrows = choose_route(settings.backend, image.device)
    if borrows:
        return on_host(_backward, inputs, settings, grad, needs)
    if image.numel() == 0:
        return _new_gradients(inputs, settings, grad, needs)
    if library and settings.tone != "labels":
        grads, unfinished = native_fill.backward(library, inputs, settings, grad, needs)
        if unfinished is None:
            return grads
        if settings.method == "joint":
            grad = _through_lending(library, inputs, settings, grad)
            return native_fill.backward(library, inputs, settings, grad, needs)[0]
        some = _only(unfinished.images, inputs)
        alone = settings._replace(channels=False, backend="torch")
        redone = _gradients(some, alone, grad[unfinished.images], needs)
        for own, part in zip(grads, redone, strict=True):
            own[unfinished.images] = part
        return grads
    with autograd_restored():
        function, primals = _as_function(inputs, settings, needs)
        leaves = [x.detach().requires_grad_() for x in primals]
        return list(torch.autograd.grad(function(*leaves), leaves, grad, materialize_grads=True))


def _through_lending(
    library: ctypes.CDLL, inputs: FillInputs, settings: FillSettings, grad: Tensor
) -> Tensor:
    """The gradient of the kernel's own result."""
    with autograd_restored():
        inputs = FillInputs._make(x if x is None else x.detach() for x in inputs)
        start = native_fill.forward(library, inputs, settings, True, again=True)[0]
        result = lend(start.requires_grad_().clone(), inputs, settings, fill)
        return torch.autograd.grad(result, start, grad)[0]


def _only(images: Tensor, inputs: FillInputs) -> FillInputs:
    """`images` has the batch's shape, and marks those to keep."""
    shape = inputs.image.shape
    return FillInputs._make(
        x if x is None else from_signed(as_signed(x).expand(shape)[images], x.dtype) for x in inputs
    )


def _second_derivative(
    inputs: FillInputs,
    settings: FillSettings,
    grad: Tensor,
    needs: Sequence[bool],
    outer: Sequence[Tensor],
) -> list[Tensor | None]:
    function, primals = _as_function(inputs, settings, needs)

    def gradients(grad: Tensor, *primals: Tensor) -> Any:
        return torch.func.vjp(function, *primals)[1](grad)

    by_grad, *found = torch.func.vjp(gradients, grad, *primals)[1](tuple(outer))
    by_input = zip(inputs, needs, strict=True)
    return [by_grad, *(found.pop(0).sum_to_size(x.shape) if need else None for x, need in by_input)]  # type: ignore[union-attr]


def _as_function(
    inputs: FillInputs, settings: FillSettings, needs: Sequence[bool]
) -> tuple[Callable[..., Tensor], list[Tensor]]:
    """The tensor code as a function of the inputs that need a gradient, and those inputs."""
    names = [name for name, need in zip(FillInputs._fields, needs, strict=True) if need]
    damaged = inputs.damaged()

    def function(*values: Tensor) -> Tensor:
        given = inputs._replace(**dict(zip(names, values, strict=True)))
        if settings.tone == "labels":  # a choice between classes has no slope
            return given.image.masked_fill(damaged, 0)
        return _tensor_code(given, settings, damaged)[0]

    return function, [getattr(inputs, name).expand(inputs.image.shape) for name in names]


def _interleaves(inputs: FillInputs, settings: FillSettings) -> bool:
    """Whether the operator's outputs have interleaved channels, as its image has. Programs that
    were exported with the other methods count on contiguous ones."""
    return settings.method == "joint" and is_interleaved(inputs.image, 2)


def _with_promised_strides(x: Tensor, inputs: FillInputs, settings: FillSettings) -> Tensor:
    if _interleaves(inputs, settings):
        return x.movedim(-3, -1).contiguous().movedim(-1, -3)
    return x.contiguous()


def _new_output(inputs: FillInputs, settings: FillSettings) -> Tensor:
    return _with_promised_strides(torch.empty_like(inputs.image), inputs, settings)


def _new_gradients(
    inputs: FillInputs, settings: FillSettings, grad: Tensor, needs: Sequence[bool]
) -> list[Tensor]:
    wanted = [x for x, need in zip(inputs, needs, strict=True) if need and x is not None]
    return [torch.zeros_like(_new_output(inputs, settings), dtype=x.dtype) for x in wanted]


_operator = registration.differentiable(
    "fill",
    SCHEMA,
    "Tensor",
    (FillInputs, FillSettings),
    forward=_forward,
    direct=_filled,
    new_outputs=_new_output,
    backward=_backward,
    new_gradients=_new_gradients,
    second_derivative=_second_derivative,
)
# An operator, so that compiled tensor code keeps the checks.
_checked_damage = registration.define(
    "checked_damage",
    f"({SCHEMA}) -> Tensor",
    registration.taking_records(
        (FillInputs, FillSettings), lambda *x: _checked_survey(*x).damaged.contiguous()
    ),
    lambda image, mask, *_: image.new_empty(
        (image if mask is None else mask).shape, dtype=torch.bool
    ),
)
