"""The paper's full scheme, with L the Neumann Laplacian over all axes:

    xi   = convex'(u) + concave'(v) - (epsilon^2 / 2) (Lu + Lv)
    R(u) = u - v - dt L xi - dt lambda (target - u) = 0
    J    = 1 + dt lambda - dt L (convex''(u) - (epsilon^2 / 2) L)

Newton's systems are solved by preconditioned BiCGStab, so memory is linear in the pixels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .krylov import Operator, bicgstab
from .newton import error_after_step
from .problem import Discretisation, Diverged
from .step import take_step

_KRYLOV_LIMIT = 3000
_STIFF = 100  # the condition number from which a cosine transform repays its cost


class _Laplacian:
    """Acts on flattened fields, (images, cells)."""

    def __init__(self, like: Tensor, dx: tuple[float, ...]) -> None:
        self.shape = like.shape[1:]
        self.norm = sum(4 / width**2 for width in dx)
        cell = torch.arange(self.shape.numel(), device=like.device)
        neighbours = []  # beyond a wall, the cell itself
        self.spectrum = like.new_zeros(())  # of -L, on the field mirrored in every wall
        for axis, (size, width) in enumerate(zip(self.shape, dx, strict=True)):
            stride = self.shape[axis + 1 :].numel()
            position = cell // stride % size
            neighbours += [cell - stride * (position > 0), cell + stride * (position < size - 1)]
            modes = size + 1 if axis == len(dx) - 1 else 2 * size
            angle = torch.arange(modes, dtype=like.dtype, device=like.device) * (math.pi / size)
            self.spectrum = self.spectrum.unsqueeze(-1) + (2 - 2 * angle.cos()) / width**2
        self._neighbours = torch.stack(neighbours)[:, None].expand(-1, len(like), -1)
        self._weights = like.new_tensor(dx).pow(-2).repeat_interleave(2).view(-1, 1, 1)
        self.degree = (self._weights * (self._neighbours[:, :1] != cell)).sum(0)

    def __call__(self, x: Tensor) -> Tensor:
        around = x.expand_as(self._neighbours).gather(2, self._neighbours)
        return (around - x).mul_(self._weights).sum(0)

    def divide_by(self, x: Tensor, symbol: Tensor) -> Tensor:
        """Solves f(-L) y = x, given f(spectrum) for each image."""
        axes = tuple(range(1, len(self.shape) + 1))
        field = x.unflatten(1, self.shape)
        for axis in axes:
            field = torch.cat([field, field.flip(axis)], axis)
        modes = torch.fft.rfftn(field, dim=axes) / symbol
        field = torch.fft.irfftn(modes, field.shape[1:], dim=axes)
        return field[(..., *map(slice, self.shape))].flatten(1)


class _FieldSystem(NamedTuple):
    v: Tensor
    explicit: Tensor  # concave'(v)
    target: Tensor
    fidelity: Tensor
    surface: Tensor  # epsilon^2 / 2
    dt: Tensor
    laplacian: _Laplacian
    discretisation: Discretisation

    def residual(self, u: Tensor) -> Tensor:
        bulk = self.discretisation.potential.convex_derivative(u) + self.explicit
        xi = bulk - self.surface * self.laplacian(u + self.v)
        return u - self.v - self.dt * (self.laplacian(xi) + self.fidelity * (self.target - u))

    def newton_step(self, u: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
        slope, mass, laplacian = self._linearised(u)
        precondition, condition = self._preconditioner(slope, mass)

        def apply(x: Tensor) -> Tensor:
            xi = torch.addcmul(slope * x, self.surface, laplacian(x), value=-1)
            return precondition(torch.addcmul(mass * x, self.dt, laplacian(xi), value=-1))

        # Solve no more exactly than Newton's own error after this step, or the tolerance, asks.
        rhs = precondition(self.residual(u))
        size = rhs.abs().amax(-1, keepdim=True)
        gain = torch.minimum(laplacian.norm * self.dt, (self.dt / self.surface).sqrt() / 2)
        wanted = torch.maximum(gain * size, self.discretisation.tolerance / (2 * size)).clamp(
            max=0.1
        )
        forcing = (wanted / condition).clamp(min=10 * torch.finfo(u.dtype).eps)
        step, reached = bicgstab(apply, rhs, forcing, _KRYLOV_LIMIT)
        error = error_after_step(u, step, peak, gain, reached * condition, self.discretisation)
        return step, error.masked_fill(~(reached <= 0.5), torch.inf)

    def solve_transposed(self, u: Tensor, rhs: Tensor) -> Tensor:
        slope, mass, laplacian = self._linearised(u)
        precondition, _ = self._preconditioner(slope, mass)

        def apply(y: Tensor) -> Tensor:
            z = precondition(y)
            eta = self.dt * laplacian(z)
            return mass * z - slope * eta + self.surface * laplacian(eta)

        goal = torch.full_like(
            self.dt, max(self.discretisation.tolerance, torch.finfo(u.dtype).eps) / 10
        )
        y, reached = bicgstab(apply, rhs, goal, _KRYLOV_LIMIT)
        stalled = ~(reached <= 100 * goal) & rhs.isfinite().all(-1, keepdim=True)
        if stalled.any():
            raise Diverged(int(stalled.int().argmax()))
        return precondition(y)

    def shortened(self, share: Tensor) -> "_FieldSystem":
        return self._replace(dt=self.dt * share)

    def _linearised(self, u: Tensor) -> tuple[Tensor, Tensor, _Laplacian]:
        return (
            self.discretisation.potential.convex_curvature(u),
            1 + self.dt * self.fidelity,
            self.laplacian,
        )

    def _preconditioner(self, slope: Tensor, mass: Tensor) -> tuple[Operator, Tensor]:
        """A symmetric approximation of J^-1, and an estimate of the condition number it leaves.

        J's diagonal serves where a strong fidelity pins most cells, or the step is mild. Stiff
        steps with an even fidelity use J with constant coefficients, which cosines diagonalise.
        """
        degree, norm = self.laplacian.degree, self.laplacian.norm
        diagonal = mass + self.dt * degree * (slope + self.surface * (degree + 1))
        lightest, heaviest = mass.aminmax(dim=-1, keepdim=True)
        steepest = slope.amax(-1, keepdim=True).clamp(min=3)  # which is the double well's at 1
        stiffness = self.dt * norm * (steepest + self.surface * norm) / lightest
        spectral = (stiffness > _STIFF) & (heaviest < _STIFF * lightest)
        condition = torch.where(spectral, 10 * heaviest / lightest, 1 + stiffness / 3)
        if not spectral.any():
            return lambda x: x / diagonal, condition
        spectrum = self.laplacian.spectrum
        mean_mass, mean_slope, dt, surface = (
            x.mean(-1).reshape(-1, *[1] * spectrum.ndim)
            for x in (mass, slope, self.dt, self.surface)
        )
        symbol = mean_mass + dt * spectrum * (mean_slope + surface * spectrum)
        return (
            lambda x: torch.where(spectral, self.laplacian.divide_by(x, symbol), x / diagonal)
        ), condition


class UnsplitStepper:
    def __init__(self, like: Tensor, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._laplacian = _Laplacian(like, discretisation.dx)
        self._change: Tensor | float = 0.0  # the last step's is the next one's first guess

    def __call__(
        self, phi: Tensor, target: Tensor, fidelity: Tensor, epsilon: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor, bool]:
        """The next field, its report and whether it converged; `epsilon` and `dt` are (images,)."""
        v, target, fidelity = (x.flatten(1) for x in (phi, target, fidelity))
        surface = epsilon[:, None] ** 2 / 2
        explicit = self._discretisation.potential.concave_derivative(v)
        system = _FieldSystem(
            v,
            explicit,
            target,
            fidelity,
            surface,
            dt[:, None],
            self._laplacian,
            self._discretisation,
        )
        root = take_step(system, v + self._change)
        self._change = (root.u - v).detach()
        return (
            root.u.reshape(phi.shape),
            torch.cat([root.iterations, root.error], 1),
            root.converged,
        )
