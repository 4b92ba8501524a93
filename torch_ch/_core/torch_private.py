"""All that we use of torch's private parts. tests/core/test_torch_private.py checks each."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_Function = TypeVar("_Function", bound=Callable[..., Any])

in_func_transform = torch._C._are_functorch_transforms_active
dispatch_mode_count = torch._C._len_torch_dispatch_stack


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def unwrapped(x: Tensor) -> Tensor:
    """Without torch.func's wrappers, and so with vmap's axes."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def constant_when_compiled(function: _Function) -> _Function:
    """torch.compiler.assume_constant_result, without the seconds that its import takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def scan(
    body: Callable[..., list[Tensor]],
    start: list[Tensor],
    columns: list[Tensor],
    constants: tuple[Tensor, ...],
) -> Sequence[Tensor]:
    """A loop that an exporter keeps as one."""
    return torch.ops.higher_order.scan(body, start, columns, constants)


@contextlib.contextmanager
def autograd_restored() -> Iterator[None]:
    """The dispatcher turns autograd off inside an operator, and has no public way back."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with (
        torch.inference_mode(False),
        guard(keys.AutogradFunctionality, False),
        guard(keys.AutogradOther, False),
        guard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
        _hooks_allowed(),
    ):
        yield


@contextlib.contextmanager
def _hooks_allowed() -> Iterator[None]:
    """torch.func forbids the hooks that checkpointing needs, though it never sees these tensors."""
    internals = torch._C._autograd
    refusal = internals._saved_tensors_hooks_get_disabled_error_message()
    internals._saved_tensors_hooks_enable()
    try:
        yield
    finally:
        if refusal is not None:
            internals._saved_tensors_hooks_disable(refusal)
