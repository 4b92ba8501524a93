"""One split step in tensor code: a sweep along each axis, the last axis first."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from . import banded
from .equations import Lines
from .newton import error_after_step
from .problem import Discretisation
from .step import take_step


class _LineSystem(Lines):
    def newton_step(self, u: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
        step = banded.solve(self.jacobian(u), self.residual(u))
        tau, along = self.dt / self.dx**2, self.epsilon**2 / (2 * self.dx**2)
        gain = torch.minimum(4 * tau, (tau / along).sqrt() / 2)
        roundoff = torch.finfo(u.dtype).eps * (1 + tau * (12 + 32 * along))
        return step, error_after_step(u, step, peak, gain, roundoff, self.discretisation)

    def solve_transposed(self, u: Tensor, rhs: Tensor) -> Tensor:
        return banded.solve(banded.transpose(self.jacobian(u)), rhs)

    def shortened(self, share: Tensor) -> "_LineSystem":
        return self._replace(dt=self.dt * share)


class _Group(NamedTuple):
    """Lines that are solved together."""

    lines: Tensor  # (count,)
    neighbours: Tensor  # (count, sides)
    weights: Tensor  # (count, sides, 1), zero towards a wall


class SplitStepper:
    def __init__(self, like: Tensor, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._groups = {
            axis: list(_groups(like, axis, discretisation)) for axis in range(like.ndim - 1, 0, -1)
        }

    def __call__(
        self, phi: Tensor, target: Tensor, fidelity: Tensor, epsilon: Tensor, dt: Tensor
    ) -> tuple[Tensor, Tensor, bool]:
        """The next field, its report and whether it converged; `epsilon` and `dt` are (images,)."""
        report = phi.new_zeros(len(phi), 2)
        for axis, groups in self._groups.items():
            shape = phi.movedim(axis, -1).shape
            field, targets, fidelities = (
                x.movedim(axis, -1).reshape(shape[0], -1, shape[-1])
                for x in (phi, target, fidelity)
            )
            for lines, neighbours, weights in groups:
                v = field[:, lines]
                system = _LineSystem(
                    v=v,
                    explicit=self._discretisation.potential.concave_derivative(v),
                    sides=(field[:, neighbours] * weights).sum(2),
                    side_weight=weights.sum(1),
                    target=targets[:, lines],
                    fidelity=fidelities[:, lines],
                    epsilon=epsilon[:, None, None],
                    dt=dt[:, None, None],
                    dx=self._discretisation.dx[axis - 1],
                    discretisation=self._discretisation,
                )
                root = take_step(system, v)
                report = report.maximum(torch.cat([root.iterations, root.error], -1).amax(1))
                if not root.converged:
                    return phi, report, False
                field = field.index_copy(1, lines, root.u)
            phi = field.reshape(shape).movedim(-1, axis)
        return phi, report, True


def _groups(like: Tensor, axis: int, discretisation: Discretisation) -> Iterator[_Group]:
    """The lines along `axis` in the order they are solved, numbered by their other indices."""
    count = like[0].numel() // like.shape[axis]
    lines = torch.arange(count, device="cpu")
    neighbours, weights = [lines], [torch.zeros_like(lines, dtype=like.dtype)]
    parity, stride = torch.zeros_like(lines), 1
    for other in range(like.ndim - 1, 0, -1):
        if other == axis:
            continue
        position = lines // stride % like.shape[other]
        for direction, inside in ((-1, position > 0), (1, position < like.shape[other] - 1)):
            neighbours.append(lines + direction * stride * inside)
            weights.append(inside.to(like.dtype) / discretisation.dx[other - 1] ** 2)
        parity += position
        stride *= like.shape[other]
    order = parity % 2 if discretisation.scheme == "red_black" else lines
    sizes = order.bincount().tolist()
    tables = lines, torch.stack(neighbours, 1), torch.stack(weights, 1).unsqueeze(-1)
    ordered = (x[order.argsort(stable=True)].to(like.device).split(sizes) for x in tables)
    return map(_Group, *ordered)
