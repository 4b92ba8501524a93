"""Newton's method on a batch of independent systems."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .problem import Discretisation


class System(Protocol):
    """R(u) = 0 for one implicit step from `v`. The last axis holds one system's unknowns."""

    @property
    def v(self) -> Tensor: ...

    @property
    def discretisation(self) -> Discretisation: ...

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
    converged: bool  # in all systems


def error_after_step(
    u: Tensor,
    step: Tensor,
    peak: Tensor,
    gain: Tensor,
    inexactness: Tensor,
    discretisation: Discretisation,
) -> Tensor:
    """`gain` bounds how far an error in xi moves u; `inexactness` is the linear solve's."""
    size = step.abs().amax(-1, keepdim=True)
    error = size * inexactness.clamp(min=1)
    if discretisation.bounded:
        return error
    change = discretisation.potential.curvature_change(u, step, peak, size)
    return torch.minimum(error, size * (gain * change + inexactness))


def find_root(system: System, guess: Tensor) -> Root:
    root = _iterate(system, guess)
    return root if root.converged else _continue_in_dt(system, root)


def _tries(discretisation: Discretisation) -> int:
    """Newton's iterations before dt is cut. Kinks and the singularity both slow it down."""
    return 40 if discretisation.bounded else 12


def _admit(u: Tensor, discretisation: Discretisation) -> Tensor:
    return discretisation.potential.admitted(u.clamp(-1, 1) if discretisation.degenerate else u)


def _iterate(system: System, guess: Tensor) -> Root:
    discretisation = system.discretisation
    u = _admit(guess, discretisation)
    iterations = torch.zeros_like(u[..., :1])
    settled = torch.zeros_like(iterations, dtype=torch.bool)
    for done in range(min(_tries(discretisation), discretisation.max_iterations)):
        iterations += ~settled
        peak = u.abs().amax(-1, keepdim=True).clamp(min=1)
        step, error = system.newton_step(u, peak)
        error = error / peak
        moved = u - step
        # Newton can cycle between upwind directions, or stall against a bound. Some half steps
        # that bounce off the bounds free it.
        if discretisation.degenerate and done >= 8 and done % 8 < 2:
            moved = u - step / 2 - 8 * (moved - _admit(moved, discretisation))
        moved, error = discretisation.potential.safeguarded(u, step, moved, error)
        u = _admit(moved, discretisation)
        settled = error <= discretisation.tolerance
        if settled.all():  # the one wait for the device in an iteration
            return Root(u, iterations, error, True)
    return Root(u, iterations, error.masked_fill(~settled, torch.inf), False)


def _continue_in_dt(system: System, failed: Root) -> Root:
    """The damping: follow the solution from dt = 0, where it is v, up to the full dt."""
    iterations, error = failed.iterations, failed.error
    reached = error.isfinite().to(error.dtype)
    anchor = torch.where(reached == 1, failed.u, system.v)
    stride, guess = torch.full_like(reached, 0.125), anchor
    for _ in range(system.discretisation.max_iterations // _tries(system.discretisation) - 1):
        share = (reached + stride).clamp(max=1)
        attempt = _iterate(system.shortened(share), guess)
        advanced = attempt.error.isfinite() & (reached < 1)
        anchor = guess = torch.where(advanced, attempt.u, anchor)
        iterations = iterations + attempt.iterations * (reached < 1)
        error = torch.where(advanced & (share == 1), attempt.error, error)
        stride = torch.where(advanced, 3 * (share - reached), (share - reached) / 4)
        reached = torch.where(advanced, share, reached)
        if (reached == 1).all():
            return Root(anchor, iterations, error, True)
        if system.discretisation.degenerate:
            # The path has folded back. Jump to the full dt, from a guess clear of the bounds.
            folded = (stride < reached / 64) & (reached < 1)
            stride, guess = stride.masked_fill(folded, 1), torch.where(folded, anchor / 2, anchor)
    return Root(anchor, iterations, error, False)
