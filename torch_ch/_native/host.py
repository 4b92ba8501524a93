"""Lends the CPU kernels to other devices."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def on_host(kernel: Callable[..., Any], inputs: Any, *rest: Any) -> Any:
    """Runs `kernel` on copies of the tensors, and returns its results to their device."""

    def moved(x: Any, device: Any) -> Any:
        return x.to(device) if isinstance(x, Tensor) else x

    copies = inputs._make(moved(x, "cpu") for x in inputs)
    outputs = kernel(copies, *(moved(x, "cpu") for x in rest))
    if isinstance(outputs, Tensor):
        return outputs.to(inputs.image.device)
    return type(outputs)(x.to(inputs.image.device) for x in outputs)
