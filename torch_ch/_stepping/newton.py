"""Newton's method on a batch of independent systems, and the gradient of its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .problem import Method


class System(Protocol):
    """R(u) = 0 for one implicit step from `v`. The last axis holds one system's unknowns."""

    @property
    def v(self) -> Tensor: ...

    @property
    def method(self) -> Method: ...

    def residual(self, u: Tensor) -> Tensor: ...

    def newton_step(self, u: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
        """J^-1 R(u), and an estimate of the error that subtracting it leaves, for |u| <= peak."""

    def solve_transposed(self, u: Tensor, rhs: Tensor) -> Tensor: ...

    def shortened(self, share: Tensor) -> "System":
        """The same system with dt times `share`."""


class Root(NamedTuple):
    u: Tensor
    iterations: Tensor
    error: Tensor  # infinite where Newton failed


def error_after_step(
    step: Tensor, peak: Tensor, gain: Tensor, inexactness: Tensor, method: Method
) -> Tensor:
    """`gain` bounds how far an error in xi moves u; `inexactness` is the linear solve's."""
    size = step.abs().amax(-1, keepdim=True)
    error = size * inexactness.clamp(min=1)
    if method.bounded:
        return error
    # With the double well, a full step x leaves exactly 3u x^2 + x^3 of xi unaccounted for.
    return torch.minimum(error, size * (gain * (3 * peak + size) * size + inexactness))


def find_root(system: System, guess: Tensor) -> tuple[Root, bool]:
    """The solution, differentiable in the system's tensors, and whether all systems converged."""
    with torch.no_grad():
        root, converged = _iterate(system, guess)
        if not converged:
            root, converged = _continue_in_dt(system, root)
    if not torch.is_grad_enabled():
        return root, converged
    u = root.u
    adjoint = lambda grad: system.solve_transposed(u, grad)  # noqa: E731
    return root._replace(u=_ImplicitRoot.apply(system.residual(u), u, adjoint)), converged


class _ImplicitRoot(torch.autograd.Function):
    """The implicit function theorem: du = -J^-1 dR, so the gradient in R is -J^-T grad."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, u: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return u.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return -ctx.solve(grad), None, None


def _tries(method: Method) -> int:
    """Newton's iterations before dt is cut. Kinks and the singularity both slow it down."""
    return 40 if method.bounded else 12


def _admit(u: Tensor, method: Method) -> Tensor:
    limit = 1 - 4 * torch.finfo(u.dtype).eps if method.logarithmic else 1
    return u.clamp(-limit, limit) if method.bounded else u


def _iterate(system: System, guess: Tensor) -> tuple[Root, bool]:
    method = system.method
    u = _admit(guess, method)
    iterations = torch.zeros_like(u[..., :1])
    settled = torch.zeros_like(iterations, dtype=torch.bool)
    for done in range(min(_tries(method), method.max_iterations)):
        iterations += ~settled
        peak = u.abs().amax(-1, keepdim=True).clamp(min=1)
        step, error = system.newton_step(u, peak)
        error = error / peak
        moved = u - step
        # Newton can cycle between upwind directions, or stall against a bound. Some half steps
        # that bounce off the bounds free it.
        if method.degenerate and done >= 8 and done % 8 < 2:
            moved = u - step / 2 - 8 * (moved - _admit(moved, method))
        if method.logarithmic:
            moved = moved.clamp(-1 + 0.01 * (1 + u), 1 - 0.01 * (1 - u))
            error = _error_beside_singularity(u, step, error)
        u = _admit(moved, method)
        settled = error <= method.tolerance
        if settled.all():  # the one wait for the device in an iteration
            return Root(u, iterations, error), True
    return Root(u, iterations, error.masked_fill(~settled, torch.inf)), False


def _error_beside_singularity(u: Tensor, step: Tensor, error: Tensor) -> Tensor:
    room, inward, size = 1 - u.abs(), u * step, step.abs()
    # The solution can be nearer to 1 than a float: a few rounding errors outwards are no error.
    slack = 1024 * torch.finfo(u.dtype).eps
    pressed = (room < slack) & (inward < 0) & (size < slack)
    counted = torch.where(pressed, room.minimum(size), size).amax(-1, keepdim=True)
    error = torch.where(error > 0, error * counted / size.amax(-1, keepdim=True), error)
    # Steps inwards are tiny there, however far off the solution is.
    return error.masked_fill((2 * inward > room).any(-1, keepdim=True), torch.inf)


def _continue_in_dt(system: System, failed: Root) -> tuple[Root, bool]:
    """The damping: follow the solution from dt = 0, where it is v, up to the full dt."""
    _, iterations, error = failed
    reached = error.isfinite().to(error.dtype)
    anchor = torch.where(reached == 1, failed.u, system.v)
    stride, guess = torch.full_like(reached, 0.125), anchor
    for _ in range(system.method.max_iterations // _tries(system.method) - 1):
        share = (reached + stride).clamp(max=1)
        attempt, _ = _iterate(system.shortened(share), guess)
        advanced = attempt.error.isfinite() & (reached < 1)
        anchor = guess = torch.where(advanced, attempt.u, anchor)
        iterations = iterations + attempt.iterations * (reached < 1)
        error = torch.where(advanced & (share == 1), attempt.error, error)
        stride = torch.where(advanced, 3 * (share - reached), (share - reached) / 4)
        reached = torch.where(advanced, share, reached)
        if (reached == 1).all():
            return Root(anchor, iterations, error), True
        if system.method.degenerate:
            # The path has folded back. Jump to the full dt, from a guess clear of the bounds.
            folded = (stride < reached / 64) & (reached < 1)
            stride, guess = stride.masked_fill(folded, 1), torch.where(folded, anchor / 2, anchor)
    return Root(anchor, iterations, error), False
