"""Runs a problem on a backend, differentiably, with the stopping rule and the bookkeeping."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from . import CahnHilliardSteps
from .equations import free_energy
from .problem import DIFFERENTIABLE, Backend, Diverged, Problem


def check_converged(report: Tensor) -> None:
    if not report.max().item() < torch.inf:
        raise Diverged(int(report[:, 1].isfinite().int().argmin()))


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
        skip = only_gradient and not self.stop_tolerance
        return CahnHilliardSteps.apply(self, problem, skip, *problem[: len(DIFFERENTIABLE)])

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
        phi, method = problem.start.clone(), problem.method
        count, stages = problem.epsilon.shape
        well = (method.theta, method.theta_c) if method.logarithmic else None
        volume = math.prod(method.dx)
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
                    energy = free_energy(after, part.epsilon[:, stage], method.dx, well)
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
