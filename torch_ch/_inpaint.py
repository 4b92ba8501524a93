"""`inpaint`."""

from __future__ import annotations  # older versions of torch.compile cannot evaluate X | Y

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from . import _presets
from ._call import Fields, Info, returned
from ._core import arrays
from ._core import options as _options
from ._core.checks import check_mask, warn_of_no_gradient
from ._core.choices import Backend, Preset, Scheme, Tone
from ._core.memory import raise_if_out_of_memory
from ._core.options import Options, PerStage, Steps
from ._core.pixels import as_truth
from ._core.types import Array, InpaintOptions
from ._presets import Plan

MAPS = ("ignore", "initial_guess", "fidelity")
"""The options that may be arrays shaped like a mask."""


@overload
def inpaint(
    image: Tensor,
    mask: Array | None = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[InpaintOptions],
) -> Tensor: ...
@overload
def inpaint(
    image: np.ndarray,
    mask: Array | None = None,
    *,
    return_info: Literal[False] = False,
    **options: Unpack[InpaintOptions],
) -> np.ndarray: ...
@overload
def inpaint(
    image: Tensor,
    mask: Array | None = None,
    *,
    return_info: Literal[True],
    **options: Unpack[InpaintOptions],
) -> tuple[Tensor, Info]: ...
@overload
def inpaint(
    image: np.ndarray,
    mask: Array | None = None,
    *,
    return_info: Literal[True],
    **options: Unpack[InpaintOptions],
) -> tuple[np.ndarray, Info]: ...
@overload
def inpaint(
    image: Array, mask: Array | None = None, *, return_info: bool, **options: Unpack[InpaintOptions]
) -> Any: ...


def inpaint(
    image: Array,
    mask: Array | None = None,
    *,
    preset: Preset = "auto",
    epsilon: PerStage | None = None,
    steps: Steps | None = None,
    dt: PerStage | None = None,
    fidelity: float | Array | None = None,
    scheme: Scheme | None = None,
    value_range: Sequence[float] | None = None,
    spatial_dims: int = 2,
    channel_axis: int | None = None,
    backend: Backend = "auto",
    return_info: bool = False,
    tone: Tone = "auto",
    initial_guess: Array | None = None,
    stop_tolerance: float | None = None,
    return_history: bool = False,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    passes: int | None = None,
    ignore: Array | None = None,
    spacing: float | Sequence[float] | None = None,
    grain: float = 0.0,
    potential: str | nn.Module | None = None,
) -> Any:
    """Fills the damaged pixels of an image by solving a Cahn-Hilliard equation.

    By default it holds the known pixels still, and in the damage finds the steady state::

        L(Lu + kappa u) = 0,    L = -div(A grad),

    where A follows the image's own edges. `preset="paper"` takes the paper's time steps of::

        d(phi)/dt = laplace(phi^3 - phi - epsilon^2 laplace(phi)) + lambda (image - phi),

    where lambda is `fidelity` on known pixels and 0 on damaged ones. Gradients reach `image`,
    `initial_guess`, `epsilon`, `dt`, `fidelity` and the parameters of `potential`. An option that
    is None is left to the preset.

    Args:
        image: A tensor or NumPy array of any real dtype, with the shape `(*batch, *space)`.
        mask: True or non-zero where the image is damaged. It has the spatial shape, or the image's
            rank with axes of size 1, or the image's shape less its channel axis, such as
            `(N, *space)` for an `(N, C, *space)` batch. Without it, the damage is the NaN pixels,
            or a masked array's own mask.
        preset: "steered" suits any picture, and "joint" is its quicker form for one with channels.
            "textured" also restores patterns such as cloth and brick, and takes far longer.
            "smooth" is for terrain and other smooth fields. "paper" is the paper's filter for
            MNIST, and "multiscale" runs its scheme from coarse to fine. "auto" is "joint" where
            that can honour the call, and else "steered", but it is "multiscale" if an option of
            the time stepping is set.
        value_range: The darkest and the lightest value. By default they are those of each image's
            known pixels, or -1 and 1 for "paper".
        spatial_dims: How many of the last axes are space: 1, 2 or 3.
        channel_axis: The axis of colour, such as -1 for H x W x C or 1 for N x C x H x W.
        tone: "binary" sharpens the fill to two levels, "grey" never does, and "auto" decides for
            each image. "labels" fills a class map with the classes that it has. "log" is for
            linear light and counts, and fills their logarithm.
        passes: How often "steered" and "joint" find the edges and fill along them, 2 by default.
            More take longer, and follow fine stripes further. For "textured" it is the number of
            times that it searches for similar patches, 4 by default.
        grain: How much fine detail to borrow from similar places nearby, from 0 to 1. A hole is
            then harder to see, but its pixels are further from the truth.
        ignore: Pixels that are neither data nor damage, shaped like a mask. They are never read,
            they come back as they were, and the fill does not cross them. A pixel that is also in
            `mask` is filled.
        spacing: The size of a pixel along each spatial axis. Only the ratios matter.
        initial_guess: Where the damaged pixels start, in the image's units and shaped like a mask.
        backend: "native" is the compiled kernel, "triton" is the GPU kernel of "steered" and
            "joint", "torch" is tensor code, and "auto" chooses.
        return_info: Whether to return an `Info` too, which says what ran and how much work it took.

    Other Parameters:
        epsilon: The width of an interface, as one value or one for each stage. This option and
            those below belong to "paper" and "multiscale", which take time steps in stages.
        steps: The number of time steps, as one count or one for each stage.
        dt: The time step, as one value or one for each stage.
        fidelity: How strongly known pixels are held: a number, or a map shaped like a mask.
        scheme: "red_black", the default, solves every other row or column at once. "sequential"
            solves them in order, and "unsplit" solves the whole image together.
        potential: H is "double_well", "logarithmic", or a module whose methods `convex(u)` and
            `concave(u)` sum to it, cell by cell. A module runs in tensor code.
        stop_tolerance: A stage ends once a step changes an image's phi by less than this in the
            L1 norm. `steps` is then the most that it may take.
        return_history: Whether to add each step's change and free energy to the `Info`.
        tolerance: The error that Newton's method may leave in one solve.
        max_iterations: The most Newton iterations in one solve, damped ones included.

    Returns:
        An array of the image's kind, shape, dtype and device. With `return_info`, it returns that
        array and the `Info`.

    Raises:
        ValueError: If the input is bad. This and `TypeError` come before any work.
        ConvergenceError: If an iteration fails.

    >>> import torch
    >>> image = torch.tensor([[0, 0, 255, 255]] * 5, dtype=torch.uint8)
    >>> mask = torch.zeros(5, 4, dtype=torch.bool)
    >>> mask[2] = True
    >>> inpaint(image.masked_fill(mask, 77), mask)[2]
    tensor([  0,   0, 255, 255], dtype=torch.uint8)
    """
    options = given(
        {
            "epsilon": epsilon,
            "steps": steps,
            "dt": dt,
            "fidelity": fidelity,
            "scheme": scheme,
            "value_range": value_range,
            "channel_axis": channel_axis,
            "backend": backend,
            "return_info": return_info,
            "tone": tone,
            "initial_guess": initial_guess,
            "stop_tolerance": stop_tolerance,
            "return_history": return_history,
            "tolerance": tolerance,
            "max_iterations": max_iterations,
            "passes": passes,
            "ignore": ignore,
            "spacing": spacing,
            "grain": grain,
            "potential": potential,
        }
    )
    return run(_presets.plan(preset, options, spatial_dims), image, mask, options, spatial_dims)


def given(options: Options) -> dict[str, Any]:
    """Without those that are left to the preset."""
    return {
        name: value
        for name, value in options.items()
        if value is not None
        and (not name.startswith("return_") or value)
        # float comes first because the test for a Real is slow, and every call makes it.
        and not (name == "grain" and isinstance(value, (float, numbers.Real)) and value == 0)
    }


def run(
    plan: Plan,
    image: Array,
    mask: Array | None,
    options: Options,
    spatial_dims: int,
    find: Callable[[Tensor, Tensor | None, Tensor | None], Tensor] | None = None,
) -> Any:
    """`find` takes the image, its mask and what to ignore, and returns the mask to fill."""
    tensor = arrays.as_image("image", image, spatial_dims)
    channel_axis = options.get("channel_axis")
    arrays.check_channel_axis(channel_axis, tensor, spatial_dims)

    def aligned(name: str, value: Any) -> Tensor | None:
        if value is None or (name == "fidelity" and not _options.is_array(value)):
            return None
        field = arrays.as_field(name, value)
        if name != "mask" and field.ndim == 0:
            return arrays.broadcast_to_rank(name, field, tensor)
        return arrays.aligned_like_mask(name, field, tensor, spatial_dims, channel_axis)

    def restored_axes(x: Tensor) -> Tensor:
        return x if channel_axis is None else x.movedim(-spatial_dims - 1, channel_axis)

    fields = Fields(
        arrays.channels_first(tensor, channel_axis, spatial_dims),
        aligned("mask", mask),
        *[aligned(name, options.get(name)) for name in MAPS],
    )
    warn_of_no_gradient("mask", mask, stacklevel=4)
    warn_of_no_gradient("ignore", fields.ignore, stacklevel=4)
    if channel_axis is None and getattr(mask, "ndim", None) != spatial_dims:
        arrays.warn_of_channels_last(tensor, spatial_dims, stacklevel=4)
    hidden = None
    own = arrays.hidden_in(image, channel_axis, spatial_dims)
    if own is not None:
        fields, hidden = _without_hidden_values(fields, own, plan.takes_walls)
    if find is not None:
        fields = _options.restated(
            Fields, fields, mask=find(fields.image, fields.mask, fields.ignore)
        )
    if fields.mask is None and not tensor.is_floating_point():
        raise ValueError(f"an image of {tensor.dtype} has no NaN to mark damage; pass a mask")
    try:
        result, info = plan.solve(fields)
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        raise
    output = returned(
        arrays.laid_out_like(tensor, restored_axes(result), channel_axis), info, image
    )
    if hidden is None:
        return output
    assert isinstance(image, np.ma.MaskedArray)
    array, under = output if info is None else output[0], restored_axes(hidden).numpy()
    np.copyto(array, image.data, where=under)
    array = np.ma.MaskedArray(array, under, fill_value=image.fill_value)
    return array if info is None else (array, output[1])


def _without_hidden_values(
    fields: Fields, own: Tensor, takes_walls: bool
) -> tuple[Fields, Tensor | None]:
    """A masked array's own mask is the damage if nothing else is, and else stays as it is.
    Returns what stays masked, too."""
    check_mask(fields.mask)
    check_mask(fields.ignore, "ignore")
    if fields.mask is None and fields.ignore is None:
        return fields._replace(mask=own), None
    ignored = torch.zeros_like(own) if fields.ignore is None else as_truth(fields.ignore)
    damaged = own & ~ignored if fields.mask is None else as_truth(fields.mask)
    if takes_walls:
        return fields._replace(mask=damaged, ignore=ignored | own), own & ~damaged
    return fields._replace(mask=damaged | own), own & ~damaged
