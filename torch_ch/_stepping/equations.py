"""The split scheme on one line. With D the Neumann Laplacian along the line, S the weighted sum
of its frozen neighbouring lines and k the sum of their weights:

    xi   = convex'(u) + concave'(v) - (epsilon^2 / 2) (Du + Dv + 2S - ku - kv)
    R(u) = u - v - dt div(M grad xi) - dt lambda (target - u) = 0

Lines lie along the last axis. csrc/stepping/line.h is the compiled twin of this file.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .potentials import Potential
from .problem import Discretisation


def divergence(flux: Tensor) -> Tensor:
    """From the inner faces to the cells; nothing crosses a wall."""
    return pad(flux, (1, 1)).diff()


class Lines(NamedTuple):
    """The equations of a batch of lines. All tensors broadcast to (..., length)."""

    v: Tensor
    explicit: Tensor  # concave'(v)
    sides: Tensor
    side_weight: Tensor
    target: Tensor
    fidelity: Tensor
    epsilon: Tensor
    dt: Tensor
    dx: float
    discretisation: Discretisation

    def xi(self, u: Tensor) -> Tensor:
        both = u + self.v
        laplacians = divergence(both.diff()) / self.dx**2 + 2 * self.sides - self.side_weight * both
        bulk = self.discretisation.potential.convex_derivative(u) + self.explicit
        return bulk - self.epsilon**2 / 2 * laplacians

    def residual(self, u: Tensor) -> Tensor:
        rise = self.xi(u).diff()
        flux = rise
        if self.discretisation.degenerate:
            _, lower, upper = _upwind_factors(u, rise)
            flux = lower * upper * rise
        forcing = divergence(flux) / self.dx**2 + self.fidelity * (self.target - u)
        return u - self.v - self.dt * forcing

    def jacobian(self, u: Tensor) -> Tensor:
        """The bands of dR/du, (5, ..., length): entry [k, ..., i] is J[i, i + k - 2]."""
        surface, tau = self.epsilon**2 / 2, self.dt / self.dx**2
        along = surface / self.dx**2
        conductance = tau * torch.ones_like(u[..., 1:])
        inner = pad(torch.ones_like(conductance), (1, 1))
        neighbours = inner[..., :-1] + inner[..., 1:]
        curvature = self.discretisation.potential.convex_curvature(u)
        slope = curvature + surface * self.side_weight + along * neighbours

        # Each face's flux, differentiated in the four cells that it depends on.
        by_lower, by_upper = -(slope[..., :-1] + along), slope[..., 1:] + along
        if self.discretisation.degenerate:
            rise = self.xi(u).diff()
            upwind, lower, upper = _upwind_factors(u, rise)
            conductance = conductance * lower * upper
            by_lower = conductance * by_lower + tau * rise * upwind * upper
            by_upper = conductance * by_upper - tau * rise * upwind * lower
        else:
            by_lower, by_upper = conductance * by_lower, conductance * by_upper
        by_before = conductance * along * inner[..., :-2]
        by_after = -conductance * along * inner[..., 2:]
        faces = pad(torch.stack([by_before, by_lower, by_upper, by_after]), (1, 1))

        bands = u.new_zeros(5, *u.shape)
        bands[:4] += faces[..., :-1]
        bands[1:] -= faces[..., 1:]
        bands[2] += 1 + self.dt * self.fidelity
        return bands


def _upwind_factors(u: Tensor, rise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The flow's direction, and the mobility's factors from the cells below and above a face."""
    upwind = 2 * (rise < 0).to(u.dtype) - 1
    return upwind, 1 + upwind * u[..., :-1], 1 - upwind * u[..., 1:]


def free_energy(
    phi: Tensor, epsilon: Tensor | float, dx: tuple[float, ...], potential: Potential
) -> Tensor:
    """The integral of H(phi) + (epsilon^2 / 2) |grad phi|^2 over the last len(dx) axes."""
    space, density = tuple(range(-len(dx), 0)), potential.density(phi)
    energy, volume = density.sum(space), 1.0
    for axis, width in zip(space, dx, strict=True):
        energy = energy + epsilon**2 / 2 * (phi.diff(dim=axis) / width).square().sum(space)
        volume *= width
    return energy * volume
