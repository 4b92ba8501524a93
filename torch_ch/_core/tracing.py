"""Whether a call runs as written, or under one of torch's transforms."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from .torch_private import (
    constant_when_compiled,
    dispatch_mode_count,
    in_forward_mode,
    in_func_transform,
    scan,
    unwrapped,
)

Number = float | Tensor


def is_plain(x: Tensor) -> bool:
    """Whether Python can look at the values, as it cannot under a compiler or vmap."""
    if torch.compiler.is_compiling() or x.is_meta or dispatch_mode_count():
        return False
    return not (in_func_transform() or torch.jit.is_tracing())


def is_transformed() -> bool:
    """By export, torch.jit.trace or torch.func."""
    if torch.compiler.is_exporting() or torch.jit.is_tracing():
        return True
    return in_func_transform()


def any_of(flags: Tensor) -> bool:
    """Under vmap, whether any is set in the whole batch."""
    return bool(unwrapped(flags).any())


def is_recorded(x: Tensor) -> bool:
    """Whether autograd, a transform or a compiler follows what is done with it."""
    if torch.compiler.is_compiling() or x.requires_grad or in_forward_mode():
        return True
    return in_func_transform() or torch.jit.is_tracing()


def may_be_differentiated(x: Tensor) -> bool:
    """A program that is exported without a gradient may be given one later, unless it is ONNX."""
    return is_recorded(x) and not in_onnx_export()


def needs_dispatcher(tensors: Iterable[Tensor]) -> bool:
    """Whether anything but the kernel has a part in this call, apart from autograd."""
    tensors = tuple(tensors)
    return (
        not is_plain(tensors[0]) or in_forward_mode() or torch.overrides.has_torch_function(tensors)
    )


@constant_when_compiled  # or the tracer that the exporter falls back on would answer False
def in_onnx_export() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def repeated(
    step: Callable[..., list[Tensor]],
    state: list[Tensor],
    rounds: Sequence[tuple[float, ...]],
    fixed: tuple[Tensor, ...],
) -> list[Tensor]:
    """state = step(*state, *numbers, *fixed) for each round's numbers. ONNX gets it as one loop,
    since its exporter takes milliseconds for each operation."""
    if in_onnx_export():
        columns = [state[0].new_tensor(column) for column in zip(*rounds, strict=True)]

        def body(*given: Tensor) -> list[Tensor]:
            return [*step(*given), -given[len(state)]]  # the exporter warns if nothing is collected

        # ONNX has no gradients, and the exporter would fail to trace the loop's.
        start, constants = [x.detach() for x in state], tuple(x.detach() for x in fixed)
        return list(scan(body, start, columns, constants))[:-1]
    for numbers in rounds:
        state = step(*state, *numbers, *fixed)
    return state
