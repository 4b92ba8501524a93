"""BiCGStab (van der Vorst, 1992) on a batch of independent systems, one to a row."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def bicgstab(apply: Operator, rhs: Tensor, tolerance: Tensor, limit: int) -> tuple[Tensor, Tensor]:
    """x with apply(x) = rhs, and the relative residual that each row reached."""
    tiny = torch.finfo(rhs.dtype).tiny
    scale = rhs.abs().amax(-1, keepdim=True).clamp(min=tiny)
    residual = rhs / scale
    shadow, direction, x = residual, residual, torch.zeros_like(rhs)
    rho = first = _dot(residual, residual)
    goal = first * tolerance**2
    left = first
    for _ in range(limit):
        active = left > goal
        if not active.any():
            break
        product = apply(direction)
        alpha = _ratio(rho * active, _dot(shadow, product))
        half = torch.addcmul(residual, alpha, product, value=-1)
        half_product = apply(half)
        omega = _ratio(_dot(half_product, half) * active, _dot(half_product, half_product))
        x.addcmul_(alpha, direction).addcmul_(omega, half)
        residual = torch.addcmul(half, omega, half_product, value=-1)
        left, next_rho = _dot(residual, residual), _dot(shadow, residual)
        beta = _ratio(next_rho * alpha, rho * omega)
        direction = torch.addcmul(
            residual, beta, torch.addcmul(direction, omega, product, value=-1)
        )
        rho = next_rho
    return x * scale, (left / first.clamp(min=tiny)).sqrt()


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _ratio(a: Tensor, b: Tensor) -> Tensor:
    """Zero where b is, so that a finished row stands still."""
    return (a / b).nan_to_num_(0.0, 0.0, 0.0)
