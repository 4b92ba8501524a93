"""Registers an operator and its backward with autograd, vmap, and the compilers.

Both an autograd.Function and register_autograd are needed: torch.func differentiates only the
first, and an exported program keeps only the second.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .memory import raise_if_out_of_memory
from .torch_private import in_func_transform
from .tracing import needs_dispatcher

Kernel = Callable[..., Any]
_library = torch.library.Library("torch_ch", "DEF")


def define(name: str, schema: str, kernel: Kernel, fake: Kernel) -> Any:
    """An operator for which vmap's axis is one more batch axis."""
    # The kernels look at values on the host, which a CUDA graph cannot replay.
    _library.define(name + schema, tags=(torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe))
    operator = getattr(torch.ops.torch_ch, name).default

    def vmap_rule(info: Any, in_dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        def lead(x: Tensor, dim: int | None) -> Tensor:
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        pairs = zip(arguments, in_dims, strict=True)
        outputs = operator(*(lead(x, dim) if isinstance(x, Tensor) else x for x, dim in pairs))
        return outputs, 0 if isinstance(outputs, Tensor) else type(outputs)(0 for _ in outputs)

    def run(*arguments: Any) -> Any:
        try:
            return kernel(*arguments)
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            raise

    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_vmap(operator, vmap_rule, lib=_library)
    return operator


def taking_records(forms: tuple[Any, Any], kernel: Kernel, leading: int = 0) -> Kernel:
    """From an operator's flat arguments to kernel(inputs, settings, *those that lead them)."""
    inputs_form, settings_form = forms
    end = leading + len(inputs_form._fields)
    return lambda *x: kernel(inputs_form(*x[leading:end]), settings_form(*x[end:]), *x[:leading])


def differentiable(
    name: str,
    schema: str,
    returns: str,
    forms: tuple[Any, Any],
    *,
    forward: Kernel,
    new_outputs: Kernel,
    backward: Kernel,
    new_gradients: Kernel,
    second_derivative: Kernel | None = None,
    direct: Kernel | None = None,
) -> Kernel:
    """Defines `name` and `name`_backward, and returns a function of (inputs, settings).

    `forms` are the named tuples of the schema's tensors and of its other arguments. `forward` and
    `new_outputs` take (inputs, settings), and the first output alone has a gradient. `backward`
    and `new_gradients` also take (grad, needs), and `second_derivative` then the gradients of
    what `backward` returned. `direct` stands in for `forward` where torch has no part in the call,
    so its result may have other strides than `new_outputs` promises.
    """
    inputs_form, settings_form = forms
    count = len(inputs_form._fields)

    unpacked = functools.partial(taking_records, forms)
    operator = define(name, f"({schema}) -> {returns}", unpacked(forward), unpacked(new_outputs))
    reverse = define(
        f"{name}_backward",
        f"(Tensor grad, bool[] needs, {schema}) -> Tensor[]",
        unpacked(backward, 2),
        unpacked(new_gradients, 2),
    )

    def save(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        ctx.save_for_backward(*inputs[:count])
        ctx.settings = tuple(inputs[count:])
        if not isinstance(output, Tensor):
            ctx.mark_non_differentiable(*output[1:])

    def first(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Any, ...]:
        inputs = ctx.saved_tensors
        needs = [
            need and field not in ("mask", "ignore")
            for need, field in zip(ctx.needs_input_grad, inputs_form._fields, strict=False)
        ]
        wanted = list(Backward.apply(grad, needs, *inputs, *ctx.settings)) if any(needs) else []
        grads = [
            wanted.pop(0).sum_to_size(x.shape) if need else None
            for x, need in zip(inputs, needs, strict=True)
        ]
        return *grads, *(None for _ in ctx.settings)

    def save_reverse(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        if second_derivative:
            ctx.save_for_backward(inputs[0], *inputs[2 : 2 + count])
            ctx.needs, ctx.settings = inputs[1], tuple(inputs[2 + count :])

    def second(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        if second_derivative is None:
            raise NotImplementedError(
                "time stepping, 'textured' and grain have first derivatives only; use "
                "preset='steered' alone, or take finite differences of the gradient"
            )
        grad, *inputs = ctx.saved_tensors
        grads = tuple(grads[0]) if isinstance(grads[0], list) else grads
        by_grad, *by_input = second_derivative(
            inputs_form(*inputs), settings_form(*ctx.settings), grad, ctx.needs, grads
        )
        return by_grad, None, *by_input, *(None for _ in ctx.settings)

    Forward = _function(operator, save, first)
    Backward = _function(reverse, save_reverse, second)

    def call(inputs: Any, settings: Any) -> Any:
        if torch.compiler.is_compiling():  # which cannot vmap a Function
            return operator(*inputs, *settings)
        tensors = [x for x in inputs if x is not None]
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        if tracked or in_func_transform():
            return Forward.apply(*inputs, *settings)
        if needs_dispatcher(tensors):
            return operator(*inputs, *settings)
        # The dispatcher would cost more than a small image.
        return (direct or forward)(inputs, settings)

    return call


def _function(operator: Any, save: Kernel, gradient: Kernel) -> Any:
    torch.library.register_autograd(operator, gradient, setup_context=save, lib=_library)
    for key in ("AutogradCPU", "AutogradCUDA", "AutogradMPS"):
        guarded = _refusing_tangents(torch.library.get_kernel(operator, key))
        _library.impl(operator, guarded, key, with_keyset=True)

    class Function(torch.autograd.Function):
        generate_vmap_rule = True
        setup_context = staticmethod(save)
        backward = staticmethod(gradient)
        jvp = staticmethod(_refuse_forward_mode)

        @staticmethod
        def forward(*arguments: Any) -> Any:
            outputs = operator(*arguments)
            return tuple(outputs) if isinstance(outputs, list) else outputs

    return Function


def _refuse_forward_mode(ctx: Any = None, *tangents: Any) -> Any:
    raise NotImplementedError(
        "torch_ch's operators have no forward-mode derivative; use reverse mode, or call inpaint "
        "itself with preset='steered' and no grain"
    )


def _refusing_tangents(kernel: Any) -> Kernel:
    """register_autograd's kernel would drop them, and the derivative would be silently zero."""

    def guarded(keys: Any, *arguments: Any) -> Any:
        tensors = (x for x in arguments if isinstance(x, Tensor))
        if any(forward_ad.unpack_dual(x).tangent is not None for x in tensors):
            _refuse_forward_mode()
        return kernel.call_boxed(keys, *arguments)

    return guarded
