"""`inpaint`, and its presets."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from . import _arrays, _options
from ._call import Equation, Fields, call, returned
from ._op.arguments import working_dtype
from ._options import MAX_ITERATIONS, PerStage, Schedule, Solving, Steps

Array = Tensor | np.ndarray


class Preset(NamedTuple):
    epsilon: tuple[float, ...]
    dt: float
    steps: tuple[int, ...]
    fidelity: float | None  # None holds known pixels still
    value_range: tuple[float, float] | None

    def stages(
        self, epsilon: PerStage | None, dt: PerStage | None, steps: Steps | None
    ) -> Schedule:
        return _options.schedule(
            self.epsilon if epsilon is None else epsilon,
            self.dt if dt is None else dt,
            self.steps if steps is None else steps,
        )


_PRESETS = {
    "auto": Preset((4.0, 1.4), 0.03, (8, 4), None, None),
    "paper": Preset((1.5, 0.5), 0.1, (12, 48), 1000.0, (-1.0, 1.0)),
}


def preset_named(name: str) -> Preset:
    _options.check_choice("preset", name, tuple(_PRESETS))
    return _PRESETS[name]


def inpaint(
    image: Array,
    mask: Array | None = None,
    *,
    preset: str = "auto",
    epsilon: PerStage | None = None,
    steps: Steps | None = None,
    dt: PerStage | None = None,
    fidelity: float | Array | None = None,
    scheme: str = "red_black",
    value_range: Sequence[float] | None = None,
    spatial_dims: int = 2,
    channel_axis: int | None = None,
    backend: str = "auto",
    return_info: bool = False,
    tone: str = "auto",
    initial_guess: Array | None = None,
    stop_tolerance: float | None = None,
    return_history: bool = False,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Any:
    """Fills the damaged pixels of an image by solving the modified Cahn-Hilliard equation

        d(phi)/dt = laplace(phi^3 - phi - epsilon^2 laplace(phi)) + lambda (image - phi),

    where lambda is `fidelity` on known pixels and 0 on damaged ones. Gradients reach `image`,
    `epsilon`, `dt`, `fidelity` and `initial_guess`.

    Args:
        image: (*batch, *space), a tensor or NumPy array of any real dtype.
        mask: True or non-zero where damaged. It has the spatial shape, or the image's rank with
            axes of size 1, or is (N, *space) for an (N, C, *space) batch. Without it, NaN pixels
            are the damage.
        preset: fills in what is left as None. "auto" suits any image, returns known pixels bit
            for bit and stays within their range. "paper" is the paper's settings for MNIST.
        epsilon: the interface width, one value or one for each stage.
        steps: time steps, one count or one for each stage.
        dt: the time step, one value or one for each stage.
        fidelity: a number, or a map shaped like a mask.
        scheme: "red_black", "sequential" or "unsplit".
        value_range: the darkest and the lightest value.
        spatial_dims: how many trailing axes are space: 1, 2 or 3.
        channel_axis: an axis of channels elsewhere, such as -1 for H x W x C.
        backend: "native", "torch", or "auto" for native where it applies.
        return_info: also return the backend, and iterations, residual and steps per image.
        tone: with preset "auto": "binary" drives the fill to two levels, "grey" keeps it smooth,
            and "auto" decides for each image.
        initial_guess: where damaged pixels start, in the image's units and shaped like a mask.
        stop_tolerance: ends a stage once a step changes an image's phi by less than this in the
            L1 norm; `steps` is then the cap.
        return_history: adds each step's change and free energy to the info.
        tolerance: on Newton's error in each solve.
        max_iterations: on Newton's iterations in each solve, damped ones included.

    Returns:
        An array of the image's kind, shape, dtype and device; with `return_info`, (that, info).

    Raises:
        ValueError, TypeError: for bad input, before any work.
        ConvergenceError: if Newton's method fails.

    >>> import torch
    >>> image = torch.tensor([[0, 0, 255, 255]] * 5, dtype=torch.uint8)
    >>> mask = torch.zeros(5, 4, dtype=torch.bool)
    >>> mask[2] = True
    >>> inpaint(image.masked_fill(mask, 77), mask)[2]
    tensor([  0,   0, 255, 255], dtype=torch.uint8)
    """
    defaults = preset_named(preset)
    stages = defaults.stages(epsilon, dt, steps)
    solving = Solving(
        scheme, backend, tolerance, max_iterations, stop_tolerance, return_info, return_history
    )
    solving.check()
    _options.check_choice("tone", tone, ("auto", "binary", "grey"))
    if tone != "auto" and preset != "auto":
        raise ValueError(
            f"tone={tone!r} needs preset='auto'; the paper's is always the double well"
        )
    bounds = _checked_range(defaults.value_range if value_range is None else value_range)

    tensor = _arrays.as_image("image", image, spatial_dims)
    _check_channel_axis(channel_axis, tensor, spatial_dims)
    if mask is None and isinstance(image, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(image)
    if mask is None and not tensor.is_floating_point():
        raise ValueError(f"an image of {tensor.dtype} has no NaN to mark damage; pass a mask")

    def aligned(name: str, value: Any) -> Tensor | None:
        if value is None:
            return None
        if name == "fidelity" and not isinstance(value, Tensor | np.ndarray):
            value = _options.number(name, value, zero_allowed=True)
            value = _options.as_tensor(value, working_dtype(tensor.dtype), tensor.device)
        field = _arrays.as_field(name, value)
        if name != "mask" and field.ndim == 0:
            return _arrays.broadcast_to_rank(name, field, tensor)
        return _arrays.aligned_like_mask(name, field, tensor, spatial_dims, channel_axis)

    fields = Fields(
        _arrays.channels_first(tensor, channel_axis, spatial_dims),
        aligned("mask", mask),
        aligned("initial_guess", initial_guess),
        None,
        aligned("fidelity", defaults.fidelity if fidelity is None else fidelity),
    )
    equation = Equation(preset, [1.0] * spatial_dims, bounds, tone)
    result, info = call(fields, stages, equation, solving)
    if channel_axis is not None:
        result = result.movedim(-spatial_dims - 1, channel_axis).contiguous()
    return returned(result, info, image)


def _checked_range(value_range: Any) -> list[float] | None:
    if value_range is None:
        return None
    if _options.is_sequence(value_range) and len(value_range) == 2:
        low, high = float(value_range[0]), float(value_range[1])
        if -math.inf < low < high < math.inf:
            return [low, high]
    raise ValueError(f"value_range must be (low, high), finite and rising; got {value_range!r}")


def _check_channel_axis(channel_axis: Any, image: Tensor, spatial_dims: int) -> None:
    if channel_axis is None:
        return
    if not isinstance(channel_axis, numbers.Integral):
        raise TypeError(f"channel_axis must be a whole number or None, got {channel_axis!r}")
    if image.ndim <= spatial_dims or not -image.ndim <= int(channel_axis) < image.ndim:
        raise ValueError(
            f"channel_axis={channel_axis} does not fit an image of shape {tuple(image.shape)} "
            f"with {spatial_dims} spatial axes; leave it out for an image without channels"
        )
