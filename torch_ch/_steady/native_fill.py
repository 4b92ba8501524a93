"""torch.ops.torch_ch.fill on the CPU library: one call surveys, solves and writes the pixels."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p

from torch import Tensor

from .._core import checks
from .._core.errors import ConvergenceError
from .._core.pixels import ROUNDING, damage_of, keep_known, working_dtype
from .._native.calls import as_structure, attach, call_interruptibly, structure_for
from .._native.images import Images, Note
from .arguments import FillInputs, FillSettings
from .methods import METHODS
from .pyramid import Holding
from .smooth import UNSETTLED
from .tensor_fill import CONTRAST

_TONES = {"auto": 0, "binary": 1, "grey": 2}
_WORK_A_PASS = 4  # for a cell, in the units of call_interruptibly
# The steps that a backward pass keeps for the image in hand. Those that do not fit are run twice.
TAPE_BYTES = 32 << 20


class ChFill(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("passes", "tone", "clamps")),
        *((name, c_int64) for name in ("channels", "interleaved", "tape_bytes")),
        ("holding", structure_for(Holding)),
        *((name, c_double) for name in ("contrast", "rounding")),
        ("spacing", c_double * 3),
        *((name, c_void_p) for name in ("steered", "smooth")),
        *((name, c_void_p) for name in ("guess", "grad_result", "grad_pixels", "grad_guess")),
    )


def forward(
    library: ctypes.CDLL, inputs: FillInputs, settings: FillSettings, keeps_layout: bool
) -> Tensor:
    """With `keeps_layout`, an image whose channels are innermost gives a result like it."""
    image, mask, ignore, guess = inputs
    if guess is not None:
        checks.check_guess(guess.to(working_dtype(image.dtype)), damage_of(image, mask, ignore))
    images = Images(image, mask, ignore, len(settings.spacing), settings.value_range, keeps_layout)
    result = images.new_result()
    _run(library, images, inputs, settings)
    images.check()
    if images.noted(Note.CUT_OFF):
        checks.warn_of_cut_off_damage()
    if result.dtype == image.dtype:
        return result
    return keep_known(image, result, damage_of(image, mask, ignore)).contiguous()


def backward(
    library: ctypes.CDLL,
    inputs: FillInputs,
    settings: FillSettings,
    grad: Tensor,
    needs: Sequence[bool],
) -> list[Tensor]:
    """Gradients have the image's shape."""
    image, mask, ignore, guess = inputs
    images = Images(image, mask, ignore, len(settings.spacing), settings.value_range)
    grad = grad.to(images.pixels.dtype).expand(image.shape)
    by_image = grad.new_empty(image.shape)
    by_guess = None if guess is None else grad.new_zeros(image.shape)
    _run(
        library,
        images,
        inputs,
        settings,
        grad_result=grad,
        grad_pixels=by_image,
        grad_guess=by_guess,
    )
    found = zip(inputs, (by_image, None, None, by_guess), needs, strict=True)
    return [g.to(x.dtype) for x, g, need in found if need and g is not None and x is not None]


def _run(
    library: ctypes.CDLL,
    images: Images,
    inputs: FillInputs,
    settings: FillSettings,
    **grads: Tensor | None,
) -> None:
    image, guess = inputs.image, inputs.guess
    method, dims = METHODS[settings.method], len(settings.spacing)
    fill = ChFill(
        settings.passes,
        _TONES[settings.tone],
        method.clamps,
        image.shape[-dims - 1] if settings.channels else 1,
        images.interleaved,
        TAPE_BYTES,
        as_structure(method.holding),
        CONTRAST,
        ROUNDING,
        (1.0,) * (3 - dims) + tuple(settings.spacing),
    )
    setattr(fill, settings.method, ctypes.addressof(as_structure(method.constants(dims))))
    if guess is not None:
        guess = guess.to(working_dtype(image.dtype)).expand(image.shape)
    attach(fill, guess=guess, **grads)
    work = image.numel() * (_WORK_A_PASS * settings.passes if method.has_fixed_steps else 1000)
    call_interruptibly(library.ch_fill, images.description, work, fill)
    if images.noted(Note.UNSETTLED):
        raise ConvergenceError(UNSETTLED)
