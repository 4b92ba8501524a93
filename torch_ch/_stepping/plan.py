"""What `evolve` and the presets that step in time share: their options, and their call."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from .._call import Fields, Info
from .._core import options as _options
from .._core.choices import Scheme
from .._core.options import Options, Schedule
from .._core.pixels import damage_of, working_dtype
from .._core.tracing import is_plain
from . import potentials
from .arguments import Inputs, Settings
from .backends import backend_name
from .operator import solve, solve_with_module

OPTIONS = (
    *("epsilon", "dt", "steps", "fidelity", "scheme", "initial_guess", "potential"),
    *("tolerance", "stop_tolerance", "max_iterations", "return_history", "learnable"),
)
MAX_ITERATIONS = 2000
_SCHEMES = get_args(Scheme)
_FLOAT64_TOLERANCE = 1e-11


def schedule(options: Options) -> Schedule:
    return _options.schedule(options["epsilon"], options["dt"], options["steps"])


class Stepping(NamedTuple):
    """Checked options, which `solve` applies to the fields."""

    stages: Schedule
    settings: Settings
    float64_tolerance: float
    fidelity: float | None  # unless the fields have a map
    info: type[Info] | None
    takes_walls: bool = False
    checks_fidelity: bool = False  # whether the caller gave one for an inpainting
    module: nn.Module | None = None  # that is the potential

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]:
        image, settings, fidelity = fields.image, self.settings, fields.fidelity
        dtype, device = working_dtype(image.dtype), image.device
        if self.checks_fidelity and is_plain(image):
            _warn_of_idle_fidelity(fields, settings.preset)
        if dtype == torch.float64:
            settings = _options.restated(Settings, settings, tolerance=self.float64_tolerance)
        if fidelity is None and self.fidelity is not None:
            fidelity = torch.full([1] * image.ndim, self.fidelity, dtype=dtype, device=device)
        shape = [1] * (image.ndim - len(settings.dx)) + [-1]
        epsilon, dt = (_options.stacked(x, dtype, device).view(shape) for x in self.stages[:2])
        inputs = Inputs(
            image, fields.mask, fields.initial_guess, fields.target, fidelity, epsilon, dt
        )
        if self.module is None:
            result, report, history = solve(inputs, settings)
        else:
            result, report, history = solve_with_module(inputs, settings, self.module)
        if self.info is None:
            return result, None
        return result, self.info(
            backend_name(settings.backend, device, settings.scheme),
            report[..., 0].long(),
            report[..., 1],
            report[..., 2:].long(),
            history[..., 0] if settings.history else None,
            history[..., 1] if settings.history else None,
        )


def _warn_of_idle_fidelity(fields: Fields, preset: str) -> None:
    damaged, fidelity = damage_of(fields.image, fields.mask), fields.fidelity
    if preset == "multiscale" and damaged.numel() and not damaged.any():
        warnings.warn(
            "fidelity has no effect, because nothing is damaged and known pixels come back as they "
            "were; give a mask, and to remove noise filter the result",
            stacklevel=5,
        )
    elif fidelity is not None:
        damaged, fidelity = torch.broadcast_tensors(damaged, fidelity.detach())
        outside, inside = fidelity[~damaged], fidelity[damaged]
        if (
            len(outside)
            and (outside == outside[0]).all()
            and ((inside > 0) & (inside != outside[0])).any()
        ):
            warnings.warn(
                "fidelity varies only in the damage, where it has no effect; take the pixels that "
                "it should hold loosely out of the mask",
                stacklevel=5,
            )


def plan(
    preset: str,
    options: Options,
    dx: Sequence[float],
    tolerance: float,
    info: type[Info],
    *,
    checks_fidelity: bool = False,
) -> Stepping:
    """`options` have the preset's defaults in them. `tolerance` is its default in float32."""

    def number(name: str, default: Any, *, zero_allowed: bool = False) -> Any:
        value = options.get(name)
        return default if value is None else _options.number(name, value, zero_allowed=zero_allowed)

    stages, scheme = schedule(options), options.get("scheme", "red_black")
    _options.check_choice("scheme", scheme, _SCHEMES)
    if options.get("return_history") and not options.get("return_info"):
        raise ValueError("the history is part of the info; pass return_info=True as well")
    potential, backend = options.get("potential", "double_well"), options.get("backend", "auto")
    mobility, module = options.get("mobility", "constant"), None
    potentials.check(potential)
    if isinstance(potential, nn.Module):
        if backend not in ("auto", "torch"):
            raise ValueError(
                f"backend={backend!r} has no kernel for a potential that is a module; use "
                "backend='torch' or 'auto'"
            )
        module, potential, backend = potential, "module", "torch"
    if scheme == "unsplit" and (mobility == "degenerate" or potential == "logarithmic"):
        raise ValueError(
            f"scheme='unsplit' does not support mobility={mobility!r} with "
            f"potential={potential!r}; use scheme='red_black' or 'sequential'"
        )
    settings = Settings(
        preset=preset,
        steps=stages.steps,
        dx=dx,
        value_range=_options.checked_range(options.get("value_range")),
        tone=options.get("tone", "auto"),
        scheme=scheme,
        mobility=mobility,
        potential=potential,
        theta=options.get("theta", potentials.THETA),
        theta_c=options.get("theta_c", potentials.THETA_C),
        tolerance=number("tolerance", tolerance),
        max_iterations=_options.count(
            "max_iterations", options.get("max_iterations", MAX_ITERATIONS), 1
        ),
        stop_tolerance=number("stop_tolerance", 0.0),
        history=bool(options.get("return_history")),
        backend=backend,
    )
    is_map = _options.is_array(options.get("fidelity"))
    return Stepping(
        stages,
        settings,
        number("tolerance", _FLOAT64_TOLERANCE),
        None if is_map else number("fidelity", None, zero_allowed=True),
        info if options.get("return_info") else None,
        checks_fidelity=checks_fidelity,
        module=module,
    )
