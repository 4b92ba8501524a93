"""The bare Cahn-Hilliard solver: `evolve` and `free_energy`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from ._call import Fields, Info, returned
from ._core import arrays
from ._core import options as _options
from ._core.checks import check_number
from ._core.memory import raise_if_out_of_memory
from ._core.options import PerStage, Steps
from ._core.pixels import working_dtype
from ._core.tracing import is_plain
from ._stepping import equations, potentials
from ._stepping import plan as stepping
from ._stepping.checks import check_bounded

Array = Tensor | np.ndarray
_TOLERANCE = 3e-6  # without a fidelity, errors add up over the steps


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
    potential: str | nn.Module = "double_well",
    scheme: str = "red_black",
    spatial_dims: int = 2,
    backend: str = "auto",
    return_info: bool = False,
    theta: float = potentials.THETA,
    theta_c: float = potentials.THETA_C,
    stop_tolerance: float | None = None,
    return_history: bool = False,
    tolerance: float | None = None,
    max_iterations: int = stepping.MAX_ITERATIONS,
) -> Any:
    """Advances a field under the Cahn-Hilliard equation, with the paper's finite-volume scheme::

        d(phi)/dt = div(M grad(H'(phi) - epsilon^2 laplace(phi))) + fidelity (target - phi).

    Nothing flows through the borders. Without a fidelity, every step conserves mass and never
    raises `free_energy`, for any `dt`. Gradients reach `phi`, `epsilon`, `dt`, `target` and
    `fidelity`. The result and the errors are as in `inpaint`.

    Args:
        phi: A floating-point tensor or NumPy array, with the shape `(*batch, *space)`.
        epsilon: The width of an interface, as one value or one for each stage.
        dt: The time step, as one value or one for each stage.
        steps: The number of time steps, as one count or one for each stage.
        dx: The size of a cell, as one value or one for each spatial axis.
        target: What the fidelity pulls towards: a number, or an array that broadcasts to `phi`.
        fidelity: How strongly it pulls, likewise. A split scheme applies it in the sweep along
            each axis, so there it acts `spatial_dims` times as strongly.
        mobility: M is "constant", or "degenerate": the upwind `1 - phi^2`, which keeps `phi`
            within -1 and 1.
        potential: H is "double_well", "logarithmic", or a module whose methods `convex(u)` and
            `concave(u)` sum to it, cell by cell. A step takes the first at the new time and the
            second at the old. A module runs in tensor code, and gradients reach its parameters.
        theta: The temperature of the logarithmic potential.
        theta_c: Its critical temperature.
        scheme: "red_black" and "sequential" are split into rows and columns; "unsplit" is not.
        spatial_dims: How many of the last axes are space: 1, 2 or 3.
        backend: "native" is the compiled kernel, "torch" is tensor code, and "auto" chooses.
        return_info: Whether to return an `Info` too.
        stop_tolerance: A stage ends once a step changes a field by less than this in the L1 norm.
        return_history: Whether to add each step's change and free energy to the `Info`.
        tolerance: The error that Newton's method may leave in one solve.
        max_iterations: The most Newton iterations in one solve.

    >>> import torch
    >>> phi = torch.linspace(-1, 1, 16, dtype=torch.float64) ** 2
    >>> after = evolve(phi, epsilon=1.0, dt=10.0, steps=3, spatial_dims=1)
    >>> bool((after.sum() - phi.sum()).abs() < 1e-10)
    True
    """
    _options.check_choice("backend", backend, _options.BACKENDS)
    field = _as_phase_field(phi, spatial_dims)
    _options.check_choice("mobility", mobility, ("constant", "degenerate"))
    well = _temperatures(potential, theta, theta_c)
    is_map = _options.is_array(fidelity)
    strength = fidelity if is_map else _options.number("fidelity", fidelity, zero_allowed=True)
    if target is None and (is_map or strength != 0):
        raise ValueError("a fidelity needs a target to pull towards; pass target=")

    def aligned(name: str, value: Any) -> Tensor:
        if isinstance(value, (int, float)):
            value = _options.as_tensor(value, working_dtype(field.dtype), field.device)
        return arrays.broadcast_to_rank(name, arrays.as_field(name, value), field)

    fields = Fields(field)
    if target is not None:
        fields = Fields(
            field, fidelity=aligned("fidelity", strength), target=aligned("target", target)
        )
    options = {
        "epsilon": epsilon,
        "dt": dt,
        "steps": steps,
        "mobility": mobility,
        "potential": potential,
        "theta": well[0],
        "theta_c": well[1],
        "scheme": scheme,
        "backend": backend,
        "tolerance": tolerance,
        "stop_tolerance": stop_tolerance,
        "max_iterations": max_iterations,
        "return_info": return_info,
        "return_history": return_history,
    }
    widths = _options.per_axis("dx", dx, spatial_dims)
    try:
        return returned(
            *stepping.plan("none", options, widths, _TOLERANCE, Info).solve(fields), phi
        )
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise


def free_energy(
    phi: Array,
    *,
    epsilon: float | Tensor,
    dx: float | Sequence[float] = 1.0,
    potential: str | nn.Module = "double_well",
    spatial_dims: int = 2,
    theta: float = potentials.THETA,
    theta_c: float = potentials.THETA_C,
) -> Any:
    """Returns the discrete free energy of each field, in an array of the batch's shape.

    It sums `H(phi)` over the cells and `(epsilon^2 / 2) |grad phi|^2` over the faces between them,
    times the volume of a cell.

    Args:
        phi: A floating-point tensor or NumPy array, with the shape `(*batch, *space)`.
        epsilon: The width of an interface.
        dx: The size of a cell, as one value or one for each spatial axis.
        potential: H is "double_well", "logarithmic" or a module, as in `evolve`.
        spatial_dims: How many of the last axes are space: 1, 2 or 3.
        theta: The temperature of the logarithmic potential.
        theta_c: Its critical temperature.

    >>> import torch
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
        if is_plain(epsilon):
            check_number("epsilon", epsilon.item())
    if logarithmic and is_plain(field) and field.numel():
        check_bounded("phi", field.detach())
    widths = tuple(_options.per_axis("dx", dx, spatial_dims))
    field = field.to(working_dtype(field.dtype))
    if isinstance(potential, str):
        own = potentials.built_in(potential, *well)
    else:
        own = potentials.FromModule(potential, field)
    return returned(equations.free_energy(field, epsilon, widths, own), None, phi)


def _as_phase_field(phi: Array, spatial_dims: int) -> Tensor:
    field = arrays.as_image("phi", phi, spatial_dims)
    if not field.is_floating_point():
        raise TypeError(f"phi must be floating point, not {field.dtype}; convert it first")
    return field


def _temperatures(potential: object, theta: float, theta_c: float) -> tuple[float, float]:
    potentials.check(potential)
    return _options.number("theta", theta), _options.number("theta_c", theta_c, zero_allowed=True)
