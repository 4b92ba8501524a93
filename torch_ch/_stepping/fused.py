"""A time-stepping preset in one native call, for the common case on the CPU.

paper.py and multiscale.py say what this computes, and differentiate it. Here an image is read a few
times and everything else happens in cache or around the damage.
"""

import ctypes
from ctypes import c_double, c_int32, c_void_p

from torch import Tensor

from .._core.pixels import damage_of, in_dtype_of, keep_known, working_dtype
from .._native.calls import attach, call_interruptibly
from .._native.images import Images, Note
from . import abi, checks
from .arguments import Inputs, Settings
from .march import check_converged


class ChRestore(ctypes.Structure):
    _fields_ = (
        ("coarse_to_fine", c_int32),
        *((name, c_double) for name in ("confidence", "movable_below", "blown_up")),
        ("mapping_from", c_double * 2),
        ("mappings", c_double * 4 * 3),
        ("fidelity", c_void_p),
    )


def covers(inputs: Inputs, settings: Settings) -> bool:
    fidelity = inputs.fidelity
    return (
        inputs.guess is None
        and settings.potential == "double_well"
        and not (settings.stop_tolerance or settings.history)
        and (fidelity is None or fidelity.shape[-len(settings.dx) :].numel() == 1)
    )


def restore(
    library: ctypes.CDLL, preset: ChRestore, inputs: Inputs, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    image, dims, stages = inputs.image, len(settings.dx), len(settings.steps)
    batch, dtype = image.shape[:-dims], working_dtype(image.dtype)
    images = Images(image, inputs.mask, None, dims, settings.value_range)
    result = images.new_result()

    def per_image(x: Tensor, *rest: int) -> Tensor:
        x = x if x.dtype == dtype else x.to(dtype)
        return x if x.shape[: len(batch)] == batch else x.expand(*batch, *rest)

    if inputs.fidelity is not None:
        attach(preset, fidelity=per_image(inputs.fidelity, *[1] * dims))
    report = image.new_empty((*batch, 2 + stages), dtype=dtype)
    problem = abi.describe_shape((batch.numel(), *image.shape[-dims:]), dtype)
    abi.set_discretisation(problem, settings.discretisation(), settings.steps)
    epsilon, dt = per_image(inputs.epsilon, stages), per_image(inputs.dt, stages)
    attach(problem, epsilon=epsilon, dt=dt, report=report)
    work = image.numel() * (1 + sum(settings.steps))
    call_interruptibly(library.ch_restore, problem, work, images.description, preset)
    images.check()
    if images.noted(Note.UNSETTLED):
        check_converged(report.view(-1, 2 + stages)[:, :2])
    if images.noted(Note.BLOWN_UP):
        checks.warn_of_blow_up(inputs, settings)
    if result.dtype != image.dtype and preset.coarse_to_fine:
        result = keep_known(image, result, damage_of(image, inputs.mask)).contiguous()
    elif result.dtype != image.dtype:
        result = in_dtype_of(image, result)
    return result, report, report.new_empty((*batch, 0, 2))
