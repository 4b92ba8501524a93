"""The presets of `inpaint`. Each module owns its defaults and its checks, and names a solver.

A module has OPTIONS and TONES, which it honours, and plan(options, spatial_dims), which checks
them and returns a Plan.
"""

import functools
from types import ModuleType
from typing import Any, get_args

import torch

from .._call import Plan
from .._core.choices import Tone
from .._core.options import BACKENDS, Options, check_choice, checked_range
from .._native.route import NOT_IN_TRITON
from . import joint, multiscale, paper, smooth, steered, textured
from .log_tone import LogTone

PRESETS: dict[str, ModuleType] = {
    "paper": paper,
    "steered": steered,
    "joint": joint,
    "textured": textured,
    "smooth": smooth,
    "multiscale": multiscale,
}
_EVERYWHERE = ("backend", "return_info", "value_range", "channel_axis", "tone")
_TONES = get_args(Tone)
_PLAIN = frozenset((str, int, float, bool))


def chosen(name: str, options: Options, spatial_dims: int) -> str:
    """Calls that set a part of the time stepping keep the meaning that it has."""
    if name != "auto":
        check_choice("preset", name, ("auto", *PRESETS))
        return name
    if any(option in multiscale.OPTIONS for option in options):
        return "multiscale"
    return "joint" if joint.can_honour(options, spatial_dims) else "steered"


def plan(name: str, options: Options, spatial_dims: int) -> Plan:
    """Checking the options takes a twentieth of a small fill, so plain ones are checked once."""
    values = name, spatial_dims, *options.values()
    if torch.compiler.is_compiling() or not _PLAIN.issuperset(map(type, values)):
        return _new_plan(name, options, spatial_dims)
    return _kept_plan(name, spatial_dims, **options)


@functools.lru_cache(maxsize=32, typed=True)
def _kept_plan(name: str, spatial_dims: int, /, **options: Any) -> Plan:
    return _new_plan(name, options, spatial_dims)


def _new_plan(name: str, options: Options, spatial_dims: int) -> Plan:
    preset = PRESETS[chosen(name, options, spatial_dims)]
    check_choice("spatial_dims", spatial_dims, (1, 2, 3))
    check_choice("backend", options.get("backend", "auto"), BACKENDS)
    tone = options.get("tone", "auto")
    check_choice("tone", tone, _TONES)
    own_tone = "grey" if tone in ("gray", "log") else tone
    if own_tone not in preset.TONES:
        able = [other for other in PRESETS if own_tone in PRESETS[other].TONES]
        raise ValueError(_refusal(f"tone={tone!r}", name, options, able))
    for option in options:
        if option not in _EVERYWHERE and option not in preset.OPTIONS:
            able = [other for other in PRESETS if option in PRESETS[other].OPTIONS]
            raise ValueError(_refusal(option, name, options, able))
    if options.get("backend") == "triton" and (
        preset not in (steered, joint)
        or spatial_dims != 2
        or tone == "labels"
        or "ignore" in options
    ):
        raise ValueError(NOT_IN_TRITON)
    planned = preset.plan({**options, "tone": own_tone}, spatial_dims)
    if tone != "log":
        return planned
    value_range = checked_range(options.get("value_range"))
    return LogTone(planned, value_range, spatial_dims, "channel_axis" in options)


def _refusal(option: str, name: str, options: Options, able: list[str]) -> str:
    remedy = f"{option} needs preset={' or '.join(map(repr, able))}"
    if name != "auto":
        return f"{remedy}; preset={name!r} cannot honour it"
    cause = next(other for other in multiscale.OPTIONS if other in options)
    return f"{remedy}, but {cause} makes preset='auto' choose 'multiscale'; name one or drop one"
