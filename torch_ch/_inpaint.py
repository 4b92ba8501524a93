"""`inpaint`."""

from __future__ import annotations  # older versions of torch.compile cannot evaluate X | Y

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from . import _presets
from ._call import Fields, Info, returned
from ._core import arrays
from ._core import options as _options
from ._core.checks import check_mask
from ._core.choices import Backend, Preset, Scheme, Tone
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
) -> Any:
    """Fills the damaged pixels of an image with a Cahn-Hilliard equation. By default it finds

        L(Lu + kappa u) = 0,    L = -div(A grad),

    in the damage, where A follows the image's own edges. `preset="paper"` steps the paper's

        d(phi)/dt = laplace(phi^3 - phi - epsilon^2 laplace(phi)) + lambda (image - phi),

    where lambda is `fidelity` on known pixels and 0 on damaged ones. Gradients reach `image`,
    `initial_guess`, `epsilon`, `dt` and `fidelity`.

    Args:
        image: (*batch, *space), a tensor or NumPy array of any real dtype.
        mask: True or non-zero where damaged. It has the spatial shape, or the image's rank with
            axes of size 1, or is (N, *space) for an (N, C, *space) batch. Without it, NaN pixels
            or a masked array's own mask are the damage.
        preset: "steered" suits any picture. "textured" also restores patterns such as cloth and
            brick, and takes far longer. "smooth" is for terrain and other smooth fields. "paper"
            is the paper's filter for MNIST, and "multiscale" its scheme from coarse to fine.
            "auto" is "steered", or "multiscale" if an option of the time stepping is set.
        value_range: the darkest and the lightest value.
        spatial_dims: how many trailing axes are space: 1, 2 or 3.
        channel_axis: an axis of channels elsewhere, such as -1 for H x W x C.
        backend: "native", "torch", or "auto" for native where it applies.
        return_info: also return the preset and backend that ran, and the work for each image.
        tone: "binary" sharpens the fill to two levels, "grey" never does, and "auto" decides for
            each image. "labels" fills a class map with classes that it has.
        passes: of "steered", 2 by default. More take longer and follow fine stripes further.
            For "textured" it is the number of rounds, 4 by default.
        grain: from 0 to 1, how much fine detail to borrow from like places nearby. A hole is then
            harder to see, but its pixels are further from the truth.
        ignore: shaped like a mask. These pixels are never read and come back as they were; nothing
            flows across them. A pixel that is also in `mask` is filled.
        spacing: the size of a pixel along each spatial axis.

    The options of the time stepping:
        epsilon: the interface width, one value or one for each stage.
        steps: time steps, one count or one for each stage.
        dt: the time step, one value or one for each stage.
        fidelity: a number, or a map shaped like a mask.
        scheme: "red_black", the default, "sequential" or "unsplit".
        initial_guess: where damaged pixels start, in the image's units and shaped like a mask.
            `preset="steered"` takes it too.
        stop_tolerance: ends a stage once a step changes an image's phi by less than this in the
            L1 norm; `steps` is then the cap.
        return_history: adds each step's change and free energy to the info.
        tolerance: on Newton's error in each solve.
        max_iterations: on Newton's iterations in each solve, damped ones included.

    Returns:
        An array of the image's kind, shape, dtype and device; with `return_info`, (that, info).

    Raises:
        ValueError, TypeError: for bad input, before any work.
        ConvergenceError: if an iteration fails.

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
    if channel_axis is None and getattr(mask, "ndim", None) != spatial_dims:
        arrays.warn_of_channels_last(tensor, spatial_dims, stacklevel=4)
    hidden = None
    own = arrays.hidden_in(image, channel_axis, spatial_dims)
    if own is not None:
        fields, hidden = _without_hidden_values(fields, own, plan.takes_walls)
    if find is not None:
        fields = Fields(fields.image, find(fields.image, fields.mask, fields.ignore), *fields[2:])
    if fields.mask is None and not tensor.is_floating_point():
        raise ValueError(f"an image of {tensor.dtype} has no NaN to mark damage; pass a mask")
    result, info = plan.solve(fields)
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
