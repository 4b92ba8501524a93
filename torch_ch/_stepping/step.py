"""One semi-implicit time step, as a torch.autograd.Function."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .newton import Root, System, find_root


class CahnHilliardStep(torch.autograd.Function):
    """From the old values v to the new ones u, which solve R(u) = 0.

    A system is a batch of rows or of columns, or in the unsplit scheme of whole images. `tensors`
    are those that R depends on, given apart so that autograd sees them.
    """

    @staticmethod
    def forward(ctx: Any, system: System, guess: Tensor, *tensors: Tensor) -> tuple[Any, ...]:
        """Newton's method: u <- u - J^-1 R(u), with J = dR/du, until the error is small."""
        root = find_root(system, guess)
        ctx.system = system
        ctx.save_for_backward(root.u, *tensors)
        ctx.mark_non_differentiable(root.iterations, root.error)
        return tuple(root)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        """R stays zero, so du = -J^-1 dR. One transposed solve therefore gives the gradient of R,
        whatever Newton's iterations were, and autograd takes that to what R is made of."""
        u, *tensors = (x.detach() for x in ctx.saved_tensors)
        grad_residual = -ctx.system.solve_transposed(u, grad)
        needs = ctx.needs_input_grad[2:]
        leaves = [x.requires_grad_() for x, need in zip(tensors, needs, strict=True) if need]
        with torch.enable_grad():
            residual = _with_tensors(ctx.system, tensors).residual(u)
        grads: list[Tensor | None] = [None] * len(leaves)
        if residual.requires_grad:
            grads = list(torch.autograd.grad(residual, leaves, grad_residual, allow_unused=True))
        return None, None, *(grads.pop(0) if need else None for need in needs)


def take_step(system: Any, guess: Tensor) -> Root:
    """`system` is a named tuple."""
    tensors = (
        *(x for x in system if isinstance(x, Tensor)),
        *system.discretisation.potential.tensors,
    )
    system.discretisation.potential.check_convex_over(system.v.detach())
    root = Root(*CahnHilliardStep.apply(system, guess.detach(), *tensors))
    if root.converged:
        system.discretisation.potential.check_convex_over(root.u.detach())
    return root


def _with_tensors(system: Any, tensors: list[Tensor]) -> System:
    rest = iter(tensors)
    system = system._make(next(rest) if isinstance(x, Tensor) else x for x in system)
    return system._replace(discretisation=system.discretisation.with_tensors(list(rest)))
