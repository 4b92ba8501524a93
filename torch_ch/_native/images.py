"""Hands a batch of pixels to the CPU library, which surveys them before it solves."""

import ctypes
import enum
import math
from collections.abc import Sequence
from ctypes import c_double, c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._core import checks
from .._core.pixels import as_truth, in_working_dtype
from .calls import attach

_PIXEL_TYPES = (torch.uint8, torch.float32, torch.float64)


class Note(enum.IntEnum):
    """ChNote in csrc/api.h: what the kernel found that Python must put into words."""

    ODD_RANGE = 1
    CUT_OFF = 2
    BLOWN_UP = 4
    UNSETTLED = 8


class ChImages(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("pixel_bytes", "dims", "threads", "has_range", "notes")),
        *((name, c_int64) for name in ("count", "mask_repeat", "ignore_repeat")),
        ("size", c_int64 * 3),
        *((name, c_double) for name in ("low", "high", "margin")),
        *((name, c_void_p) for name in ("pixels", "mask", "ignore", "result", "known_range")),
        ("cancelled", ctypes.POINTER(c_int32)),
    )


class Images:
    """`pixels` are the image's own, or in its working dtype if the library has no such type.
    `interleaved` is how many channels alternate in their memory and the result's, or 1."""

    def __init__(
        self,
        image: Tensor,
        mask: Tensor | None,
        ignore: Tensor | None,
        dims: int,
        value_range: Sequence[float] | None,
        may_interleave: bool = False,
    ) -> None:
        checks.check_mask(mask)
        checks.check_mask(ignore, "ignore")
        shape = tuple(image.shape)
        self._batch, self._value_range = shape[:-dims], value_range
        self.pixels = image if image.dtype in _PIXEL_TYPES else in_working_dtype(image)
        count = math.prod(self._batch)
        self._known_range = (c_double * 2 * count)()
        self.description = images = ChImages(
            pixel_bytes=self.pixels.element_size(),
            dims=dims,
            threads=torch.get_num_threads(),
            count=count,
            size=(1,) * (3 - dims) + shape[-dims:],
            known_range=ctypes.addressof(self._known_range),
        )
        if value_range is not None:
            images.has_range, images.margin = True, checks.RANGE_MARGIN
            images.low, images.high = value_range
        mask, images.mask_repeat = _as_bytes(mask, shape, dims)
        ignore, images.ignore_repeat = _as_bytes(ignore, shape, dims)
        pixels, self.interleaved = self.pixels, 1
        if may_interleave and len(shape) > dims and not pixels.is_contiguous():
            channels_last = pixels.movedim(-dims - 1, -1)
            if channels_last.is_contiguous():
                pixels, self.interleaved = channels_last, shape[-dims - 1]
        attach(images, pixels=pixels, mask=mask, ignore=ignore)

    def new_result(self) -> Tensor:
        layout = torch.preserve_format if self.interleaved > 1 else torch.contiguous_format
        result = torch.empty_like(self.pixels, memory_format=layout)
        self.description.result = result.data_ptr()
        return result

    def noted(self, note: Note) -> bool:
        return bool(self.description.notes & note)

    def check(self) -> None:
        """After the call. If this raises, the kernel has done no work."""
        if self.noted(Note.ODD_RANGE):
            found = torch.frombuffer(self._known_range, dtype=torch.float64).view(*self._batch, 2)
            checks.check_known(found[..., 0], found[..., 1], self._value_range)


def _as_bytes(mask: Tensor | None, shape: tuple[int, ...], dims: int) -> tuple[Tensor | None, int]:
    """Whole planes, and how many successive images share each."""
    if mask is None:
        return None, 1
    mask = mask if mask.dtype in (torch.bool, torch.uint8) else as_truth(mask)
    own, repeat = list(shape), 1
    for axis in reversed(range(len(shape) - dims)):
        if mask.shape[axis] != 1:
            break
        repeat, own[axis] = repeat * shape[axis], 1
    return (mask if list(mask.shape) == own else mask.expand(own)), repeat
