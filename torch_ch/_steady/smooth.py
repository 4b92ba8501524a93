"""For smooth fields: L L u = 0 with A = I, solved to convergence. csrc/cpu/steady/dense/ has its
compiled twin.

The steered passes would settle on the coarse levels' errors, which are large near a border or a
wall. So here the same levels and relaxation only precondition conjugate gradients.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.errors import ConvergenceError
from .pyramid import DirichletRule, Pyramid
from .stencil import Stencil, isotropic_weights


class Smooth(NamedTuple):
    # Each relaxation's steps and lowest eigenvalue. Coarse steps are cheap, and save iterations.
    finest_steps: int = 2
    coarser_steps: int = 6
    finest_lowest: float = 0.1
    coarser_lowest: float = 0.01
    float32_tolerance: float = 1e-5  # on the last changes, over the whole change
    float64_tolerance: float = 1e-11
    most_iterations: int = 5000
    # Among walls the kernel leaves an image to walled.py after so many, or after a step this short,
    # which shows that its coarse levels overshoot.
    most_walled_iterations: int = 200
    shortest_walled_step: float = 1 / 16


CONSTANTS = Smooth()
# One known pixel holds a coarse cell as it holds a fine one.
DIRICHLET_RULE = DirichletRule(2.0**40)
UNSETTLED = (
    "preset='smooth' did not converge; use preset='steered', which takes a fixed number of steps"
)


class _System:
    """B = L L on the damage, which is symmetric and positive definite."""

    def __init__(self, pyramid: Pyramid) -> None:
        self._levels = pyramid.levels
        self._space = list(self._levels[0].grid.axes)
        self._stencils = [
            Stencil(isotropic_weights(level.grid, torch.float64), level.movable, 0.0)
            for level in self._levels
        ]

    def apply(self, u: Tensor, depth: int = 0) -> Tensor:
        return self._stencils[depth].apply(u) * self._levels[depth].movable

    def solve(self, source: Tensor, tolerance: float) -> Tensor:
        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(self._space, keepdim=True)

        def largest(x: Tensor) -> Tensor:
            return x.abs().amax(self._space, keepdim=True)

        residual = source * self._levels[0].movable
        unit = largest(residual).clamp(min=torch.finfo(source.dtype).tiny)
        residual = residual / unit
        u, direction = torch.zeros_like(residual), torch.zeros_like(residual)
        before, step = torch.ones_like(unit), torch.zeros_like(unit)
        moving = torch.ones_like(unit, dtype=torch.bool)
        for _ in range(CONSTANTS.most_iterations):
            estimate = self._cycle(residual, 0)
            energy = dot(residual, estimate)
            change = torch.maximum(largest(estimate), step * largest(direction))
            moving = moving & (energy > 0) & (change > tolerance * largest(u))
            if not moving.any():
                return u * unit
            direction = estimate + torch.where(moving, energy / before, 0) * direction
            product = self.apply(direction)
            step = torch.where(moving, energy / dot(direction, product), 0)
            u, residual, before = u + step * direction, residual - step * product, energy
        raise ConvergenceError(UNSETTLED)

    def _cycle(self, source: Tensor, depth: int) -> Tensor:
        grid, movable, _, down = self._levels[depth]
        if down is None:
            return torch.zeros_like(source)
        relax = self._stencils[depth].relax
        steps = CONSTANTS.coarser_steps if depth else CONSTANTS.finest_steps
        lowest = CONSTANTS.coarser_lowest if depth else CONSTANTS.finest_lowest
        u = relax(torch.zeros_like(source), steps, lowest, source)
        left = down.prolong_adjoint(source * movable - self.apply(u, depth))
        # Each level's operator is in units of its own finest spacing.
        scale = (down.coarse.finest / grid.finest) ** 4 / down.children
        u = u + movable * down.prolong(self._cycle(scale * left, depth + 1))
        return relax(u, steps, lowest, source)


class _Inverse(torch.autograd.Function):
    """A symmetric linear map is its own derivative, in either mode."""

    @staticmethod
    def forward(source: Tensor, system: _System, tolerance: float) -> Tensor:
        return system.solve(source, tolerance)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _System, float], output: Tensor) -> None:
        _, ctx.system, ctx.tolerance = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        # The gradient is a fourth difference of this solution, and so needs more of its digits.
        return _Inverse.apply(grad, ctx.system, ctx.tolerance / 10), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Inverse.apply(tangent, ctx.system, ctx.tolerance)


def constants_for(dims: int) -> Smooth:
    """A volume's sparse matrices are large, so it is left to them only after many iterations."""
    return CONSTANTS._replace(shortest_walled_step=0.0) if dims == 3 else CONSTANTS


def tolerance_for(dtype: torch.dtype) -> float:
    return CONSTANTS.float64_tolerance if dtype == torch.float64 else CONSTANTS.float32_tolerance


def solve(
    u: Tensor, guess: Tensor | None, pyramid: Pyramid, passes: int, coupling: object
) -> Tensor:
    system = _System(pyramid)
    # In float32, rounding would swamp a wide hole's slowest modes.
    precise = u.double()
    start = pyramid.first_pass(precise.detach(), lambda level, _: level)
    start = torch.where(pyramid.levels[0].movable, start, precise)
    return (start - _Inverse.apply(system.apply(start), system, tolerance_for(u.dtype))).to(u.dtype)
