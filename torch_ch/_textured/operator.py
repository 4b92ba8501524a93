"""torch.ops.torch_ch.texture: the rounds, natively or in tensor code."""

import ctypes
from ctypes import c_int32, c_int64, c_void_p

from torch import Tensor

from .._core import pictures
from .._core.pictures import Filled
from .._core.pixels import as_truth, keep_known
from .._native.calls import as_structure, call_interruptibly, structure_for
from .._native.host import on_host
from .._native.images import Images
from .._native.route import choose_route
from .arguments import SCHEMA, TextureSettings
from .constants import PATCHES, Patches, Round, rounds_for
from .tensor_texture import tensor_texture

_WORK_A_ROUND = 200  # for a cell, in the units of call_interruptibly


class ChTexture(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("round_count", "spares_two_tones")),
        ("channels", c_int64),
        ("patches", structure_for(Patches)),
        ("rounds", c_void_p),
        *((name, c_int64) for name in ("done", "total")),
    )


def _forward(inputs: Filled, settings: TextureSettings) -> Tensor:
    """Other devices borrow the CPU's kernel, as the tensor code waits on the host at every tile."""
    image = inputs.image
    _, _, library, borrows = choose_route(settings.backend, image.device)
    if library is None:
        return tensor_texture(inputs, settings)
    if borrows:
        return on_host(_forward, inputs, settings)
    rounds = rounds_for(settings.passes, *image.shape[-2:])
    table = (structure_for(Round) * len(rounds))(*map(as_structure, rounds))
    call = ChTexture(
        len(rounds),
        settings.tone == "auto",
        image.shape[-3] if settings.channels else 1,
        as_structure(PATCHES),
        ctypes.addressof(table),
    )
    images = Images(*inputs, 2, settings.value_range)
    result = images.new_result()
    work = image.numel() * len(rounds) * _WORK_A_ROUND
    call_interruptibly(
        library.ch_texture, images.description, work, call, status=lambda: (call.done, call.total)
    )
    if not call.total:  # nothing was to be done, or a known pixel is not finite
        return pictures.copy_of(image)
    if result.dtype == image.dtype:
        return result
    return keep_known(image, result, as_truth(inputs.mask)).contiguous()


texture = pictures.refinement("texture", SCHEMA, TextureSettings, _forward, tensor_texture)
