"""The "native" backend on the CPU: one call into the library runs a whole schedule."""

import ctypes

from torch import Tensor

from .._native.calls import call_interruptibly
from . import abi
from .problem import DIFFERENTIABLE, Gradients, Problem, Solution


class CpuBackend:
    def __init__(self, library: ctypes.CDLL) -> None:
        self.library = library

    def forward(self, problem: Problem) -> Solution:
        start = problem.start
        solution = Solution(start.new_empty(start.shape), start.new_zeros(start.shape[0], 2))
        self._solve(problem, abi.describe(problem, result=solution.phi, report=solution.report))
        return solution

    def backward(self, problem: Problem, grad: Tensor, needs: tuple[bool, ...]) -> Gradients:
        grads = zero_gradients(problem, needs)
        report = grad.new_zeros(len(grad), 2)
        self._solve(
            problem, abi.describe(problem, report=report, grad_result=grad.contiguous(), **grads)
        )
        return list(grads.values())

    def _solve(self, problem: Problem, description: abi.ChProblem) -> None:
        discretisation = problem.discretisation
        work = problem.start.numel() * sum(problem.steps) * (100 if discretisation.bounded else 1)
        call_interruptibly(self.library.ch_solve, description, work)


def zero_gradients(problem: Problem, needs: tuple[bool, ...]) -> dict[str, Tensor | None]:
    """The arrays that a backward kernel fills, under their names in the C structure."""
    grads: dict[str, Tensor | None] = {}
    for name, needed in zip(DIFFERENTIABLE, needs, strict=True):
        tensor = getattr(problem, name)
        wanted = needed or name not in ("target", "fidelity")
        grads[f"grad_{name}"] = tensor.new_zeros(tensor.shape) if wanted else None
    return grads
