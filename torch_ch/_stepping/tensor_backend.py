"""The "torch" backend: the method in plain tensor code, for any device."""

import torch
from torch import Tensor

from .checkpoints import Segment, segments_in_reverse
from .problem import Gradients, Problem, Solution
from .split import SplitStepper
from .unsplit import UnsplitStepper


class TensorBackend:
    def forward(self, problem: Problem) -> Solution:
        with torch.inference_mode():  # every one of many small operations is quicker
            phi, report = _run(problem)
        return Solution(phi.clone(), report.clone())

    def backward(self, problem: Problem, grad: Tensor, needs: tuple[bool, ...]) -> Gradients:
        """It takes each segment's steps again, the last segment first, and autograd undoes them."""

        def advance(phi: Tensor, steps: Segment) -> Tensor:
            return self.forward(problem._replace(start=phi, steps=steps)).phi

        tensors = [
            x if x is None else x.detach().requires_grad_(need)
            for x, need in zip(problem.differentiable()[1:], needs[1:], strict=True)
        ]
        leaves = [x for x in tensors if x is not None and x.requires_grad]
        for phi, steps in segments_in_reverse(problem.start, problem.steps, advance, 1):
            phi = phi.detach().requires_grad_()
            segment = problem.with_differentiable([phi, *tensors])._replace(steps=steps)
            with torch.enable_grad():
                result = _run(segment).phi
            result.backward(grad, inputs=[phi, *leaves])
            assert phi.grad is not None
            grad = phi.grad
        return [grad, *(x if x is None else x.grad for x in tensors)]


def _run(problem: Problem) -> Solution:
    phi, target, fidelity = problem.with_fidelity()[:3]
    assert target is not None and fidelity is not None
    unsplit = problem.discretisation.scheme == "unsplit"
    step = (UnsplitStepper if unsplit else SplitStepper)(phi, problem.discretisation)
    report = phi.new_zeros(len(phi), 2)
    for stage, count in enumerate(problem.steps):
        epsilon, dt = problem.epsilon[:, stage], problem.dt[:, stage]
        for _ in range(count):
            phi, latest, converged = step(phi, target, fidelity, epsilon, dt)
            report = report.maximum(latest)
            if not converged:
                return Solution(phi, report)
    return Solution(phi, report)
