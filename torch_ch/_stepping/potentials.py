"""The potential H, split into a convex part that a step takes at the new time and a concave part
that it takes at the old (Eyre, 1998). csrc/stepping/model.h has the twins of the built-in two."""

import abc
import copy
import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._core.options import check_choice
from .._core.torch_private import autograd_restored

NAMES = ("double_well", "logarithmic")
THETA, THETA_C = 0.3, 1.0
_CHECKED_POINTS = 1025
_ROUNDING = 100  # how many rounding errors autograd may leave a curvature below zero


class Potential(abc.ABC):
    tensors: Sequence[Tensor] = ()  # that gradients may reach
    is_bounded = False  # whether it is defined for |u| < 1 only

    @abc.abstractmethod
    def density(self, u: Tensor) -> Tensor:
        """H itself."""

    @abc.abstractmethod
    def convex_derivative(self, u: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def convex_curvature(self, u: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def concave_derivative(self, v: Tensor) -> Tensor: ...

    def curvature_change(self, u: Tensor, step: Tensor, peak: Tensor, size: Tensor) -> Tensor:
        """Times `size`, it is what a Newton step leaves unaccounted for in `convex_derivative`.
        `peak` and `size` bound |u| and |step| along the last axis."""
        change = self.convex_curvature(u) - self.convex_curvature(u - step)
        return change.abs().amax(-1, keepdim=True)

    def check_convex_over(self, values: Tensor) -> None:  # noqa: B027
        """Raises unless the convex part is convex between the lowest and the highest of them."""

    def admitted(self, u: Tensor) -> Tensor:
        """The nearest values that it is defined for."""
        return u

    def safeguarded(
        self, u: Tensor, step: Tensor, moved: Tensor, error: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where a Newton step from `u` may go, and the estimate of the error that is left."""
        return moved, error

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Potential":
        twin = copy.copy(self)
        twin.tensors = tensors
        return twin


class DoubleWell(Potential):
    def density(self, u: Tensor) -> Tensor:
        return (u * u - 1) ** 2 / 4

    def convex_derivative(self, u: Tensor) -> Tensor:
        return u * u * u

    def convex_curvature(self, u: Tensor) -> Tensor:
        return 3 * u * u

    def concave_derivative(self, v: Tensor) -> Tensor:
        return -v

    def curvature_change(self, u: Tensor, step: Tensor, peak: Tensor, size: Tensor) -> Tensor:
        return (3 * peak + size) * size  # a step x leaves exactly 3u x^2 + x^3


@dataclasses.dataclass
class Logarithmic(Potential):
    theta: float
    theta_c: float
    is_bounded = True

    def density(self, u: Tensor) -> Tensor:
        entropy = torch.xlogy(1 + u, (1 + u) / 2) + torch.xlogy(1 - u, (1 - u) / 2)
        return self.theta / 2 * entropy + self.theta_c / 2 * (1 - u * u)

    def convex_derivative(self, u: Tensor) -> Tensor:
        return self.theta * u.atanh()

    def convex_curvature(self, u: Tensor) -> Tensor:
        return self.theta / ((1 - u) * (1 + u))

    def concave_derivative(self, v: Tensor) -> Tensor:
        return -self.theta_c * v

    def admitted(self, u: Tensor) -> Tensor:
        limit = 1 - 4 * torch.finfo(u.dtype).eps
        return u.clamp(-limit, limit)

    def safeguarded(
        self, u: Tensor, step: Tensor, moved: Tensor, error: Tensor
    ) -> tuple[Tensor, Tensor]:
        room, inward, size = 1 - u.abs(), u * step, step.abs()
        # The solution can be nearer to 1 than a float: a few rounding errors outwards are no error.
        slack = 1024 * torch.finfo(u.dtype).eps
        pressed = (room < slack) & (inward < 0) & (size < slack)
        counted = torch.where(pressed, room.minimum(size), size).amax(-1, keepdim=True)
        error = torch.where(error > 0, error * counted / size.amax(-1, keepdim=True), error)
        # Steps inwards are tiny there, however far off the solution is.
        error = error.masked_fill((2 * inward > room).any(-1, keepdim=True), torch.inf)
        return moved.clamp(-1 + 0.01 * (1 + u), 1 - 0.01 * (1 - u)), error


class _Parts(nn.Module):
    """torch.func.functional_call runs only `forward`."""

    def __init__(self, potential: nn.Module) -> None:
        super().__init__()
        self.potential = potential

    def forward(self, part: str, u: Tensor) -> Tensor:
        return getattr(self.potential, part)(u)


class FromModule(Potential):
    """A user's module, with the tensors that it has now, in the dtype and on the device of `like`.
    The backward pass so sees the same ones, whatever has become of the module."""

    def __init__(self, module: nn.Module, like: Tensor) -> None:
        self._parts = _Parts(module)
        self._latest: tuple[Tensor, Tensor] | None = None  # u, and its curvature
        self._checked: list[float] = []  # the range of u
        named = dict(self._parts.named_parameters()) | dict(self._parts.named_buffers())
        for prefix, owner in self._parts.named_modules():
            named |= {f"{prefix}.{k}": x for k, x in vars(owner).items() if isinstance(x, Tensor)}
        self._names, is_recorded = list(named), torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(is_recorded):
            self.tensors = [
                x.to(like.device, like.dtype if x.is_floating_point() else x.dtype, copy=True)
                for x in named.values()
            ]
        if is_recorded:
            self._check_it_has_no_other_tensors(like)

    def _check_it_has_no_other_tensors(self, like: Tensor) -> None:
        detached = self.with_tensors([x.detach() for x in self.tensors])
        if detached.density(like.new_zeros([1] * like.ndim)).requires_grad:
            raise ValueError(
                "the potential uses a tensor that requires a gradient and is not its own; make "
                "that an attribute or a parameter of the module"
            )

    def density(self, u: Tensor) -> Tensor:
        return self._part("convex", u) + self._part("concave", u)

    def convex_derivative(self, u: Tensor) -> Tensor:
        return self._derivative("convex", u, 1)

    def convex_curvature(self, u: Tensor) -> Tensor:
        """Newton asks three times for that of each iterate. No gradient goes through it."""
        if self._latest is None or not torch.equal(u, self._latest[0]):
            self._latest = u, self._derivative("convex", u, 2)
        return self._latest[1]

    def check_convex_over(self, values: Tensor) -> None:
        ends = [*torch.stack(values.aminmax()).tolist(), *self._checked]
        if [min(ends), max(ends)] == self._checked:
            return
        low, high = self._checked[:] = min(ends), max(ends)
        u = torch.linspace(low, high, _CHECKED_POINTS, dtype=values.dtype, device=values.device)
        curvature = self._derivative("convex", u, 2).detach().nan_to_num(0, 0, 0)
        lowest, highest = curvature.aminmax()
        if lowest < -_ROUNDING * torch.finfo(u.dtype).eps * highest.clamp(min=1):
            raise ValueError(
                "the potential's convex part is not convex: its second derivative is "
                f"{lowest.item():.3g} at u = {u[curvature.argmin()].item():.3g}; add a multiple "
                "of u^2 to convex(u), and subtract it from concave(u)"
            )

    def concave_derivative(self, v: Tensor) -> Tensor:
        return self._derivative("concave", v, 1)

    def _part(self, name: str, u: Tensor) -> Tensor:
        tensors = dict(zip(self._names, self.tensors, strict=True))
        with torch.autocast(u.device.type, enabled=False):
            value = torch.func.functional_call(self._parts, tensors, (name, u))
        if not isinstance(value, Tensor) or value.shape != u.shape:
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                f"the potential's {name}(u) must give a value for each cell, in a tensor of shape "
                f"{tuple(u.shape)}, but it gave {found}"
            )
        return value

    def _derivative(self, name: str, u: Tensor, order: int) -> Tensor:
        is_recorded = torch.is_grad_enabled()
        with autograd_restored(), torch.autocast(u.device.type, enabled=False):
            x = u if is_recorded and u.requires_grad else u.detach().clone().requires_grad_()
            value = self._part(name, x)
            for left in range(order, 0, -1):
                if not value.requires_grad:
                    return torch.zeros_like(u)
                (value,) = torch.autograd.grad(
                    value.sum(), x, create_graph=is_recorded or left > 1, materialize_grads=True
                )
        return value


def check(potential: object) -> None:
    if isinstance(potential, str):
        check_choice("potential", potential, NAMES)
    elif not isinstance(potential, nn.Module) or not all(
        callable(getattr(potential, part, None)) for part in ("convex", "concave")
    ):
        raise TypeError(
            f"potential must be {' or '.join(map(repr, NAMES))}, or an nn.Module with the methods "
            f"convex(u) and concave(u), not {type(potential).__name__}"
        )


def built_in(name: str, theta: float, theta_c: float) -> Potential:
    check_choice("potential", name, NAMES)
    return Logarithmic(theta, theta_c) if name == "logarithmic" else DoubleWell()
