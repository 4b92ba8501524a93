"""Registers the operator and its backward with autograd, vmap, and the compilers.

Both an autograd.Function and register_autograd are needed: torch.func differentiates only the
first, and an exported program keeps only the second.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import batches
from .arguments import SCHEMA, Inputs, Settings, new_gradients, new_outputs, unpack

_library = torch.library.Library("torch_ch", "DEF")
_library.define(f"solve({SCHEMA}) -> (Tensor, Tensor, Tensor)", tags=torch.Tag.pt2_compliant_tag)
_library.define(
    f"solve_backward(Tensor grad, bool[] needs, {SCHEMA}) -> Tensor[]",
    tags=torch.Tag.pt2_compliant_tag,
)
_TENSORS = len(Inputs._fields)


def solve(inputs: Inputs, settings: Settings) -> tuple[Tensor, Tensor, Tensor]:
    if _needs_function(inputs):
        return _Solve.apply(*inputs, *settings)
    return torch.ops.torch_ch.solve.default(*inputs, *settings)


def _needs_function(inputs: Inputs) -> bool:
    """Where it is not needed it costs a small image dearly, and torch.compile cannot vmap it."""
    if torch.compiler.is_compiling():
        return False
    tracked = any(x is not None and x.requires_grad for x in inputs)
    return tracked or torch._C._are_functorch_transforms_active()


def _save(ctx: Any, inputs: Sequence[Any], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:_TENSORS])
    ctx.settings = tuple(inputs[_TENSORS:])
    ctx.mark_non_differentiable(*output[1:])


def _backward(ctx: Any, grad: Tensor, _report: Tensor, _history: Tensor) -> tuple[Any, ...]:
    inputs, needs = ctx.saved_tensors, list(ctx.needs_input_grad[:_TENSORS])
    needs[Inputs._fields.index("mask")] = False
    wanted = list(_SolveBackward.apply(grad, needs, *inputs, *ctx.settings)) if any(needs) else []
    grads = [
        wanted.pop(0).sum_to_size(x.shape) if need else None
        for x, need in zip(inputs, needs, strict=True)
    ]
    return *grads, *(None for _ in ctx.settings)


def _save_nothing(ctx: Any, inputs: Any, output: Any) -> None:
    pass


def _refuse_second_derivative(ctx: Any, *grads: Any) -> Any:
    raise NotImplementedError(
        "torch_ch has first derivatives only; take finite differences of its gradient instead"
    )


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_backward)

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        return torch.ops.torch_ch.solve.default(*arguments)


class _SolveBackward(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_save_nothing)
    backward = staticmethod(_refuse_second_derivative)

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return tuple(torch.ops.torch_ch.solve_backward.default(*arguments))


def _refusing_tangents(kernel: Any) -> Callable[..., Any]:
    """register_autograd's kernel would drop them, and the derivative would be silently zero."""

    def guarded(keys: Any, *arguments: Any) -> Any:
        tensors = (x for x in arguments if isinstance(x, Tensor))
        if any(forward_ad.unpack_dual(x).tangent is not None for x in tensors):
            raise NotImplementedError("torch_ch has no forward-mode derivative; use reverse mode")
        return kernel.call_boxed(keys, *arguments)

    return guarded


def _vmap_rule(operator: Callable[..., Any]) -> Callable[..., Any]:
    """The mapped axis becomes one more batch axis."""

    def rule(info: Any, in_dims: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        def lead(x: Tensor, dim: int | None) -> Tensor:
            return x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)

        pairs = zip(arguments, in_dims, strict=True)
        outputs = operator(*(lead(x, dim) if isinstance(x, Tensor) else x for x, dim in pairs))
        return outputs, type(outputs)(0 for _ in outputs)

    return rule


def _register(
    name: str,
    kernel: Callable[..., Any],
    fake: Callable[..., Any],
    save: Callable[..., None],
    backward: Callable[..., Any],
) -> None:
    operator = getattr(torch.ops.torch_ch, name).default
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_vmap(operator, _vmap_rule(operator), lib=_library)
    torch.library.register_autograd(operator, backward, setup_context=save, lib=_library)
    for key in ("AutogradCPU", "AutogradCUDA", "AutogradMPS"):
        guarded = _refusing_tangents(torch.library.get_kernel(operator, key))
        _library.impl(name, guarded, key, with_keyset=True)


_register(
    "solve",
    lambda *arguments: batches.forward(*unpack(arguments)),
    lambda *arguments: new_outputs(*unpack(arguments)),
    _save,
    _backward,
)
_register(
    "solve_backward",
    lambda grad, needs, *arguments: batches.backward(*unpack(arguments), grad, needs),
    lambda grad, needs, *arguments: new_gradients(*unpack(arguments), needs),
    _save_nothing,
    _refuse_second_derivative,
)
