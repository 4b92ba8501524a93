"""The bare Cahn-Hilliard solver: `evolve` and `free_energy`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _arrays, _options
from ._call import Equation, Fields, call, returned
from ._op.arguments import working_dtype
from ._op.checks import check_bounded, check_number
from ._options import MAX_ITERATIONS, PerStage, Solving, Steps
from ._solver import equations

Array = Tensor | np.ndarray


def evolve(
    phi: Array,
    *,
    epsilon: PerStage,
    dt: PerStage,
    steps: Steps = 1,
    dx: float | Sequence[float] = 1.0,
    target: float | Array | None = None,
    fidelity: float | Array = 0.0,
    mobility: str = "constant",
    potential: str = "double_well",
    scheme: str = "red_black",
    spatial_dims: int = 2,
    backend: str = "auto",
    return_info: bool = False,
    theta: float = 0.3,
    theta_c: float = 1.0,
    stop_tolerance: float | None = None,
    return_history: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Any:
    """Takes finite-volume steps, between walls without flux, of

        d(phi)/dt = div(M grad(H'(phi) - epsilon^2 laplace(phi))) + fidelity (target - phi).

    Without fidelity every step conserves mass and never raises `free_energy`, for any `dt`. A
    split scheme applies the fidelity in each sweep, so it acts `spatial_dims` times as strongly.
    Gradients reach `phi`, `epsilon`, `dt`, `target` and `fidelity`.

    Args:
        phi: (*batch, *space), floating point.
        dx: the cell size, one value or one for each spatial axis.
        target, fidelity: numbers, or arrays that broadcast to `phi`.
        mobility: "constant", or "degenerate", the upwind 1 - phi^2 that keeps |phi| <= 1.
        potential: "double_well", or "logarithmic" with the temperatures `theta` and `theta_c`.

    The other arguments, the result and the errors are as in `inpaint`.

    >>> phi = torch.linspace(-1, 1, 16, dtype=torch.float64) ** 2
    >>> after = evolve(phi, epsilon=1.0, dt=10.0, steps=3, spatial_dims=1)
    >>> bool((after.sum() - phi.sum()).abs() < 1e-10)
    True
    """
    stages = _options.schedule(epsilon, dt, steps)
    solving = Solving(
        scheme, backend, tolerance, max_iterations, stop_tolerance, return_info, return_history
    )
    solving.check()
    field = _as_phase_field(phi, spatial_dims)
    _options.check_choice("mobility", mobility, ("constant", "degenerate"))
    well = _temperatures(potential, theta, theta_c)
    if scheme == "unsplit" and (mobility, potential) != ("constant", "double_well"):
        raise ValueError(
            f"scheme='unsplit' does not support mobility={mobility!r} with "
            f"potential={potential!r}; use scheme='red_black' or 'sequential'"
        )
    is_map = isinstance(fidelity, Tensor | np.ndarray)
    strength = fidelity if is_map else _options.number("fidelity", fidelity, zero_allowed=True)
    if target is None and (is_map or strength != 0):
        raise ValueError("a fidelity needs a target to pull towards; pass target=")

    def aligned(name: str, value: Any) -> Tensor:
        if isinstance(value, int | float):
            value = _options.as_tensor(value, working_dtype(field.dtype), field.device)
        return _arrays.broadcast_to_rank(name, _arrays.as_field(name, value), field)

    fields = Fields(field)
    if target is not None:
        fields = Fields(field, None, None, aligned("target", target), aligned("fidelity", strength))
    widths = _cell_sizes(dx, spatial_dims)
    equation = Equation("none", widths, None, "auto", mobility, potential, *well)
    return returned(*call(fields, stages, equation, solving), phi)


def free_energy(
    phi: Array,
    *,
    epsilon: float | Tensor,
    dx: float | Sequence[float] = 1.0,
    potential: str = "double_well",
    spatial_dims: int = 2,
    theta: float = 0.3,
    theta_c: float = 1.0,
) -> Any:
    """The discrete free energy of each field in (*batch, *space), with shape `batch`: the sum of
    H(phi) over cells and of (epsilon^2 / 2) |grad phi|^2 over inner faces, times the cell volume.

    >>> free_energy(torch.tensor([[-1.0, 1.0]]), epsilon=0.5)
    tensor(0.5000)
    """
    field = _as_phase_field(phi, spatial_dims)
    well = _temperatures(potential, theta, theta_c)
    logarithmic = potential == "logarithmic"
    if not isinstance(epsilon, Tensor):
        epsilon = _options.number("epsilon", epsilon)
    elif epsilon.numel() != 1:
        raise ValueError(f"epsilon must be one value, got shape {tuple(epsilon.shape)}")
    else:
        epsilon = epsilon.reshape(())
        if _readable(epsilon):
            check_number("epsilon", epsilon.item())
    if logarithmic and _readable(field):
        check_bounded("phi", field.detach())
    widths = tuple(_cell_sizes(dx, spatial_dims))
    field = field.to(working_dtype(field.dtype))
    energy = equations.free_energy(field, epsilon, widths, well if logarithmic else None)
    return returned(energy, None, phi)


def _readable(x: Tensor) -> bool:
    """Whether Python can look at the values, as it cannot under a compiler or vmap."""
    if torch.compiler.is_compiling() or x.is_meta or x.numel() == 0:
        return False
    return not torch._C._are_functorch_transforms_active()


def _as_phase_field(phi: Array, spatial_dims: int) -> Tensor:
    field = _arrays.as_image("phi", phi, spatial_dims)
    if not field.is_floating_point():
        raise TypeError(f"phi must be floating point, not {field.dtype}; convert it first")
    return field


def _temperatures(potential: str, theta: float, theta_c: float) -> tuple[float, float]:
    _options.check_choice("potential", potential, ("double_well", "logarithmic"))
    return _options.number("theta", theta), _options.number("theta_c", theta_c, zero_allowed=True)


def _cell_sizes(dx: Any, spatial_dims: int) -> list[float]:
    widths = list(dx) if _options.is_sequence(dx) else [dx] * spatial_dims
    if len(widths) != spatial_dims:
        raise ValueError(f"dx must be one value or {spatial_dims}, one for each axis; got {dx}")
    return [_options.number("dx", width) for width in widths]
