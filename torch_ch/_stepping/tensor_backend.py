"""The "torch" backend: the method in plain tensor code, for any device."""

import torch
from torch import Tensor

from .checkpoints import Segment, segments_in_reverse
from .problem import DIFFERENTIABLE, Gradients, Problem, Solution
from .split import SplitStepper
from .unsplit import UnsplitStepper


class TensorBackend:
    def forward(self, problem: Problem) -> Solution:
        with torch.inference_mode():  # every one of many small operations is quicker
            phi, report = _run(problem)
        return Solution(phi.clone(), report.clone())

    def backward(self, problem: Problem, grad: Tensor, needs: tuple[bool, ...]) -> Gradients:
        """Autograd links the solves of one segment; each is undone by one transposed solve."""

        def advance(phi: Tensor, steps: Segment) -> Tensor:
            return self.forward(problem._replace(start=phi, steps=steps)).phi

        leaves = {
            name: getattr(problem, name).detach().requires_grad_()
            for name, needed in zip(DIFFERENTIABLE[1:], needs[1:], strict=True)
            if needed
        }
        for phi, steps in segments_in_reverse(problem.start, problem.steps, advance, 1):
            phi = phi.detach().requires_grad_()
            with torch.enable_grad():
                result = _run(problem._replace(start=phi, steps=steps, **leaves)).phi
            result.backward(grad, inputs=[phi, *leaves.values()])
            assert phi.grad is not None
            grad = phi.grad
        return [
            grad,
            *(leaves[name].grad if name in leaves else None for name in DIFFERENTIABLE[1:]),
        ]


def _run(problem: Problem) -> Solution:
    phi, target, fidelity = problem.with_fidelity()[:3]
    assert target is not None and fidelity is not None
    unsplit = problem.method.scheme == "unsplit"
    step = (UnsplitStepper if unsplit else SplitStepper)(phi, problem.method)
    report = phi.new_zeros(len(phi), 2)
    for stage, count in enumerate(problem.steps):
        epsilon, dt = problem.epsilon[:, stage], problem.dt[:, stage]
        for _ in range(count):
            phi, latest, converged = step(phi, target, fidelity, epsilon, dt)
            report = report.maximum(latest)
            if not converged:
                return Solution(phi, report)
    return Solution(phi, report)
