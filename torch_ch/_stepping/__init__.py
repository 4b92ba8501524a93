"""The paper's scheme: time steps of

    d(phi)/dt = laplace(phi^3 - phi - epsilon^2 laplace(phi)) + lambda (target - phi).

`CahnHilliardSteps`, below, is those steps with their gradient. From there, read on in this order:

    equations.py, newton.py   the equation of one line, and how it is solved
    split.py, unsplit.py      one step, in tensor code
    backends.py               that code, or its compiled twins in csrc/
    paper.py, multiscale.py   from a damaged image to a phase field, and back
    operator.py               all of it as torch.ops.torch_ch.solve
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .problem import DIFFERENTIABLE, Backend, Gradients, Problem

if TYPE_CHECKING:
    from .march import Marcher


class CahnHilliardSteps(torch.autograd.Function):
    """Steps a problem forwards. The backward pass undoes each solve with one transposed solve."""

    @staticmethod
    def forward(ctx: Any, marcher: "Marcher", problem: Problem, skip: bool, *_: Any) -> Tensor:
        phi = problem.start if skip else marcher.solve(problem)
        ctx.backend, ctx.problem = marcher.backend, problem
        ctx.steps = marcher.steps if marcher.stop_tolerance else None
        return phi.clone() if phi is problem.start else phi

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[3:]
        if ctx.steps is None:
            grads = ctx.backend.backward(ctx.problem, grad, needs)
        else:
            grads = _backward_by_steps(ctx.backend, ctx.problem, grad, needs, ctx.steps)
        return (
            None,
            None,
            None,
            *(g if need else None for g, need in zip(grads, needs, strict=True)),
        )


def _backward_by_steps(
    backend: Backend, problem: Problem, grad: Tensor, needs: tuple[bool, ...], steps: Tensor
) -> Gradients:
    """Images that stopped after the same steps go back together."""
    grads = [
        torch.zeros_like(getattr(problem, name)) if need else None
        for name, need in zip(DIFFERENTIABLE, needs, strict=True)
    ]
    for taken in steps.unique(dim=0):
        images = (steps == taken).all(1)
        part = problem.images(images)._replace(steps=tuple(taken.tolist()))
        for total, share in zip(grads, backend.backward(part, grad[images], needs), strict=True):
            if total is not None and share is not None:
                total[images] = share
    return grads
