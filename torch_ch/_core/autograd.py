"""Changes to what autograd computes or keeps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


def damped(x: Tensor, factor: Tensor) -> Tensor:
    """The same values, with that factor on their derivative in any mode."""
    return x.detach() + factor.detach() * (x - x.detach())


def recomputed(function: Callable[..., Any], *arguments: Any) -> Any:
    """The backward pass runs it again, and so nothing inside it is kept."""
    first = arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]
    if not (torch.is_grad_enabled() and first.requires_grad):
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
