"""Momentum with orthogonalised steps (Muon, by Jordan and co-authors).

torch's own takes no convolutions, and works in bfloat16, which most processors only emulate.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_FORGETTING = 0.08


class Muon(torch.optim.Optimizer):
    """A kernel's step has singular values near `lr`, as a matrix with a row for each output. Biases
    and 1 x 1 kernels step as in Adam, at a fifth of that rate."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    step = _direction(weights.grad, self.state[weights])
                    weights.sub_(step.add_(weights, alpha=group["weight_decay"]), alpha=group["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Tensor]) -> Tensor:
    mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, _FORGETTING)
    if gradient.shape[2:].numel() > 1:
        return orthogonalised(mean.lerp(gradient, _FORGETTING).flatten(1)).view(gradient.shape)
    square = state.setdefault("square", gradient.square()).lerp_(gradient.square(), 0.02)
    return mean / (5 * square.sqrt() + 1e-8)


def orthogonalised(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps bring the singular values to within about a third of 1."""
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        factor = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrix = torch.addmm(matrix, factor, matrix, beta=3.4445)
    return matrix
