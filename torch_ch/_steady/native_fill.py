"""torch.ops.torch_ch.fill on the CPU library: one call surveys, solves and writes the pixels."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.errors import ConvergenceError
from .._core.pixels import ROUNDING, keep_known, working_dtype
from .._native.calls import as_structure, call_interruptibly, point_at, structure_for
from .._native.images import Images, Note
from .arguments import FillInputs, FillSettings
from .methods import method_of
from .pyramid import DirichletRule
from .smooth import UNSETTLED
from .tensor_fill import CONTRAST

_TONES = {"auto": 0, "binary": 1, "grey": 2}
# For a cell, in the units of call_interruptibly. A thread would cost a scratched picture a tenth.
_WORK_A_PASS = 0.5
# The steps that a backward pass keeps for the picture in hand. Those that do not fit are run twice.
TAPE_BYTES = 32 << 20


class ChFill(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("passes", "tone", "clamps", "shares_tone")),
        ("tape_bytes", c_int64),
        ("dirichlet_rule", structure_for(DirichletRule)),
        *((name, c_double) for name in ("contrast", "rounding")),
        ("spacing", c_double * 3),
        *((name, c_void_p) for name in ("steered", "smooth")),
        *((name, c_void_p) for name in ("guess", "unfinished")),
        *((name, c_void_p) for name in ("grad_result", "grad_pixels", "grad_guess")),
    )


class Unfinished(NamedTuple):
    """What the kernel leaves to its caller, as csrc/cpu/steady/api.h says."""

    images: Tensor  # flags, with the batch's shape
    known_ranges: Tensor


def forward(
    library: ctypes.CDLL,
    inputs: FillInputs,
    settings: FillSettings,
    keeps_layout: bool,
    *,
    again: bool = False,
) -> tuple[Tensor, Unfinished | None]:
    """With `keeps_layout`, a picture whose channels are interleaved may give a result like it.
    A call that is made `again` repeats no warning."""
    image, guess = inputs.image, inputs.guess
    if guess is not None:
        checks.check_guess(guess.to(working_dtype(image.dtype)), inputs.damaged())
    images = _images(inputs, settings, any_type=True, may_interleave=keeps_layout)
    result = images.new_result()
    unfinished = _run(library, images, inputs, settings)
    if not again:
        images.check(settings.channels)
        if images.noted(Note.CUT_OFF):
            checks.warn_of_cut_off_damage()
    if result.dtype != image.dtype:
        result = keep_known(image, result, inputs.damaged())
    return result, unfinished


def backward(
    library: ctypes.CDLL,
    inputs: FillInputs,
    settings: FillSettings,
    grad: Tensor,
    needs: Sequence[bool],
) -> tuple[list[Tensor], Unfinished | None]:
    """Gradients have the image's shape."""
    images = _images(inputs, settings, any_type=False, may_interleave=True)
    grads = {"grad_result": images.like_pixels(grad)}
    grads["grad_pixels"] = torch.empty_like(grads["grad_result"])
    if inputs.guess is not None:
        grads["grad_guess"] = torch.zeros_like(grads["grad_result"])
    unfinished = _run(library, images, inputs, settings, **grads)
    found = zip(
        inputs, (grads["grad_pixels"], None, None, grads.get("grad_guess")), needs, strict=True
    )
    wanted = [g.to(x.dtype) for x, g, need in found if need and g is not None and x is not None]
    return wanted, unfinished


def _images(
    inputs: FillInputs, settings: FillSettings, *, any_type: bool, may_interleave: bool
) -> Images:
    """Only the kernel's bricks take either, and they serve steered planes."""
    dims = len(settings.spacing)
    in_bricks = dims == 2 and settings.method != "smooth"
    return Images(
        inputs.image,
        inputs.mask,
        inputs.ignore,
        dims,
        settings.value_range,
        any_type=any_type and in_bricks,
        may_interleave=may_interleave and in_bricks,
    )


def _run(
    library: ctypes.CDLL,
    images: Images,
    inputs: FillInputs,
    settings: FillSettings,
    **arrays: Tensor,
) -> Unfinished | None:
    image, guess = inputs.image, inputs.guess
    method, dims = method_of(settings, image), len(settings.spacing)
    fill = ChFill(
        settings.passes,
        _TONES[settings.tone],
        method.clamps,
        settings.channels,
        TAPE_BYTES,
        as_structure(method.dirichlet_rule),
        CONTRAST,
        ROUNDING,
        (1.0,) * (3 - dims) + tuple(settings.spacing),
    )
    constants = method.constants(dims)
    setattr(fill, type(constants).__name__.lower(), ctypes.addressof(as_structure(constants)))
    unfinished = (ctypes.c_bool * images.description.count)()
    fill.unfinished = ctypes.addressof(unfinished)
    if guess is not None:
        arrays["guess"] = images.like_pixels(guess)
    for name, array in arrays.items():
        point_at(fill, name, array)
    work = image.numel() * (_WORK_A_PASS * settings.passes if method.has_fixed_steps else 1000)
    call_interruptibly(library.ch_fill, images.description, work, fill)
    if images.noted(Note.UNSETTLED):
        raise ConvergenceError(UNSETTLED)
    if not images.noted(Note.UNFINISHED):
        return None
    flags = torch.frombuffer(unfinished, dtype=torch.bool).view(image.shape[:-dims])
    return Unfinished(flags, images.known_ranges())
