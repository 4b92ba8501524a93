"""Keeps float64 away from a device that lacks it, as Apple's GPUs do."""

import torch
from torch import Tensor

from .pixels import working_dtype
from .torch_private import constant_when_compiled


@constant_when_compiled
def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        return device.type != "mps" and torch.empty(0, dtype=torch.float64, device=device).ndim == 1
    except (TypeError, RuntimeError):
        return False


def where_computable(image: Tensor) -> Tensor:
    """Wide integers are worked on in float64, so they may have to go to the CPU."""
    if image.is_cpu or working_dtype(image.dtype) != torch.float64 or has_float64(image.device):
        return image
    return image.cpu()


def beside(image: Tensor, x: Tensor) -> Tensor:
    """`x` on the image's device."""
    if x.dtype == torch.float64 and not has_float64(image.device):
        x = x.float()
    return x.to(image.device)
