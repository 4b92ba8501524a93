"""Runs a problem on a backend, differentiably, with the stopping rule and the bookkeeping."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .equations import free_energy
from .problem import DIFFERENTIABLE, Backend, Diverged, Gradients, Problem


def check_converged(report: Tensor) -> None:
    if not report.max().item() < torch.inf:
        raise Diverged(int(report[:, 1].isfinite().int().argmin()))


class _WithAdjoint(torch.autograd.Function):
    """Joins a backend's solution to autograd: its gradient comes from that backend too."""

    @staticmethod
    def forward(ctx: Any, phi: Tensor, adjoint: Callable[..., Gradients], *_: Any) -> Tensor:
        ctx.adjoint = adjoint
        return phi.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("time stepping has first derivatives only")
        needs = ctx.needs_input_grad[2:]
        grads = zip(ctx.adjoint(grad, needs), needs, strict=True)
        return None, None, *(x if need else None for x, need in grads)


def _adjoint(
    backend: Backend, problem: Problem, steps: Tensor | None, grad: Tensor, needs: tuple[bool, ...]
) -> Gradients:
    """If images stopped early, those that took the same `steps` go back together."""
    if steps is None:
        return backend.backward(problem, grad, needs)
    totals = [
        torch.zeros_like(x) if need and x is not None else None
        for x, need in zip(problem.differentiable(), needs, strict=True)
    ]
    for taken in steps.unique(dim=0):
        images = (steps == taken).all(1)
        part = problem.images(images)._replace(steps=tuple(taken.tolist()))
        shares = backend.backward(part, grad[images], needs)
        for k, (total, share) in enumerate(zip(totals, shares, strict=True)):
            if total is not None and share is not None:
                total[images if k < len(DIFFERENTIABLE) else ...] += share
    return totals


@dataclass
class Marcher:
    """Solves problems on the same images, and keeps what `return_info` reports of them."""

    backend: Backend
    stop_tolerance: float = 0.0
    keep_history: bool = False
    report: Tensor | None = None  # the worst of all problems so far
    steps: Tensor | None = None  # of the latest problem, (images, stages); None if all were taken
    history: Tensor | None = None  # of the latest problem, (images, steps, 2)

    def __call__(self, problem: Problem, *, only_gradient: bool = False) -> Tensor:
        """With `only_gradient` the value returned may be anything, which saves the solve."""
        if not torch.is_grad_enabled():
            return self.solve(problem)
        with torch.no_grad():
            is_needed = self.stop_tolerance or not only_gradient
            phi = self.solve(problem) if is_needed else problem.start.detach()
        steps = self.steps if self.stop_tolerance else None
        adjoint = functools.partial(_adjoint, self.backend, problem, steps)
        return _WithAdjoint.apply(phi, adjoint, *problem.differentiable())

    def solve(self, problem: Problem) -> Tensor:
        if self.stop_tolerance or self.keep_history:
            return self._step_by_step(problem)
        phi, report = self.backend.forward(problem)
        self.record(report)
        return phi

    def record(self, report: Tensor) -> None:
        check_converged(report)
        self.report = report if self.report is None else self.report.maximum(report)

    def _step_by_step(self, problem: Problem) -> Tensor:
        phi, discretisation = problem.start.clone(), problem.discretisation
        count, stages = problem.epsilon.shape
        volume = math.prod(discretisation.dx)
        steps = torch.zeros(count, stages, dtype=torch.long, device=phi.device)
        worst = phi.new_zeros(count, 2)
        history = phi.new_full((count, sum(problem.steps) * self.keep_history, 2), torch.nan)
        for stage, limit in enumerate(problem.steps):
            one_step = tuple(int(k == stage) for k in range(stages))
            live = torch.arange(count, device=phi.device)
            part = problem._replace(start=phi, steps=one_step).images(live)
            for step in range(limit):
                after, report = self.backend.forward(part)
                worst[live] = worst[live].maximum(report)
                self.record(worst)
                change = (after - part.start).abs().flatten(1).sum(1) * volume
                if self.keep_history:
                    energy = free_energy(
                        after, part.epsilon[:, stage], discretisation.dx, discretisation.potential
                    )
                    position = sum(problem.steps[:stage]) + step
                    history[live, position] = torch.stack([change, energy], 1)
                phi[live] = after
                steps[live, stage] = step + 1
                part = part._replace(start=after)
                moving = change >= self.stop_tolerance
                if not moving.all():
                    live, part = live[moving], part.images(moving)
                    if not len(live):
                        break
        self.steps, self.history = steps, history
        return phi
