"""The presets in one native call, for the common case on the CPU.

presets.py says what this computes, and differentiates it. Here an image is read a few times and
everything else happens in cache or around the damage.
"""

import ctypes
from ctypes import c_double, c_int32, c_int64, c_void_p

import torch
from torch import Tensor

from .._solver import abi
from .._solver.cpu_backend import CpuBackend, call_interruptibly
from .._solver.march import Marcher
from .._solver.problem import Backend
from . import presets, pyramid
from .arguments import Inputs, Settings, working_dtype
from .checks import damage_of
from .scaling import Survey, scaling_for

_PIXEL_TYPES = (torch.uint8, torch.float32, torch.float64)


class _ChImages(ctypes.Structure):
    _fields_ = (
        ("is_byte", c_int32),
        ("coarse_to_fine", c_int32),
        ("confidence", c_double),
        ("movable_below", c_double),
        ("mask_stride", c_int64),
        *(
            (name, c_void_p)
            for name in ("pixels", "mask", "survey", "scaling", "fidelity", "result")
        ),
    )


def library_for(backend: Backend, inputs: Inputs, settings: Settings) -> ctypes.CDLL | None:
    """The library, if it covers this call."""
    fidelity = inputs.fidelity
    covered = (
        settings.preset != "none"
        and inputs.guess is None
        and not (settings.stop_tolerance or settings.history)
        and (fidelity is None or fidelity.shape[-len(settings.dx) :].numel() == 1)
    )
    return backend.library if covered and isinstance(backend, CpuBackend) else None


def survey(library: ctypes.CDLL, chunk: Inputs, settings: Settings) -> Survey:
    image = chunk.image
    found = image.new_empty(image.shape[0], len(Survey._fields), dtype=working_dtype(image.dtype))
    images = _describe(chunk, settings, survey=found)
    problem = abi.describe_shape(image.shape, found.dtype)
    abi.raise_for(library.ch_survey(ctypes.byref(problem), ctypes.byref(images)))
    return Survey(*found.unbind(1))


def restore(
    library: ctypes.CDLL,
    chunk: Inputs,
    settings: Settings,
    known: Survey,
    marcher: Marcher,
    out: Tensor,
) -> None:
    image, dtype = chunk.image, known.low.dtype
    result = out if image.dtype in _PIXEL_TYPES else torch.empty_like(out, dtype=dtype)
    report = out.new_zeros(out.shape[0], 2, dtype=dtype)
    images = _describe(
        chunk,
        settings,
        scaling=torch.stack([*scaling_for(known, settings), known.low], 1),
        fidelity=None if chunk.fidelity is None else chunk.fidelity.to(dtype),
        result=result,
    )
    problem = abi.describe_shape(image.shape, dtype)
    abi.set_method(problem, settings.method(), settings.steps)
    abi.attach(problem, epsilon=chunk.epsilon.to(dtype), dt=chunk.dt.to(dtype), report=report)
    work = image.numel() * (1 + sum(settings.steps))
    call_interruptibly(library.ch_restore, problem, work, images)
    marcher.record(report)
    if result is not out:
        result = presets.in_dtype_of(image, result)
        if settings.preset == "auto":
            result = presets.keep_known(image, result, damage_of(chunk))
        out.copy_(result)


def _describe(chunk: Inputs, settings: Settings, **arrays: Tensor | None) -> _ChImages:
    image, mask = chunk.image, chunk.mask
    if mask is None or mask.dtype not in (torch.bool, torch.uint8):
        mask = damage_of(chunk)
    shared = mask.stride(0) == 0
    mask = mask.expand(image.shape)
    images = _ChImages(
        is_byte=image.dtype == torch.uint8,
        coarse_to_fine=settings.preset == "auto",
        confidence=pyramid.CONFIDENCE,
        movable_below=pyramid.MOVABLE_BELOW,
        mask_stride=0 if shared else image.shape[1:].numel(),
    )
    pixels = image if image.dtype in _PIXEL_TYPES else presets.in_working_dtype(image)
    abi.attach(images, pixels=pixels, mask=mask[0] if shared else mask, **arrays)
    return images
