"""`inpaint` as a layer."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from . import _presets
from ._call import is_tv_tensor
from ._core import options as _options
from ._core.arrays import as_field
from ._core.checks import check_mask, check_number, extremes, warn_of_no_gradient
from ._core.choices import Polarity
from ._core.pixels import as_truth
from ._core.types import Array, Kinds, LayerOptions
from ._detect.function import DEFAULT_SENSITIVITY, checked, damage_in, upgraded
from ._inpaint import MAPS, given, run
from ._stepping import plan as stepping

_OPTIONS = tuple(LayerOptions.__annotations__)
_FORMAT_VERSION = 5  # of a pickle
_LEARNABLE = ("epsilon", "dt", "fidelity")
_NEARLY_PINNED = 1e6  # a fidelity that can be learned, for the preset that has an infinite one
_LOG_LIMIT = 30.0  # keeps the exponential positive and finite wherever an optimiser goes


class CHInpaint(nn.Module):
    """A layer that fills damaged pixels, as `inpaint` does.

    Args:
        mask: The damage, for calls that bring no mask of their own. It is a buffer, so it follows
            `.to()` and is saved in the state dict. With no mask at all, NaN pixels are the damage.
        learnable: Whether to train `fidelity`, and each stage's `epsilon` and `dt`. They are
            stored as logarithms, and so stay positive. They belong to the time stepping, so the
            preset "auto" is then "multiscale".
        detect: The kinds of damage for `damage.detect` to find in each image, beside any mask.
        sensitivity: How readily that detection marks a pixel, from 0 to 1.
        polarity: Whether the damage to detect is "light", "dark" or "both".
        **keywords: The options of `inpaint`. The parameters of a `potential` become the layer's.

    >>> from torch_ch import MLP
    >>> model = nn.Sequential(CHInpaint(torch.rand(28, 28) < 0.5), MLP())
    >>> model(torch.rand(8, 1, 28, 28)).shape
    torch.Size([8, 10])
    """

    mask: Tensor | None
    _detection: tuple[str, float, str] | None = None  # as in a pickle before version 3
    _is_named_for_colour = False  # see _keep_meaning_of_version_3
    _moved_to: torch.device | None = None  # see _apply

    def __init__(
        self,
        mask: Array | None = None,
        *,
        learnable: bool = False,
        detect: Kinds | None = None,
        sensitivity: float = DEFAULT_SENSITIVITY,
        polarity: Polarity = "both",
        **keywords: Unpack[LayerOptions],
    ) -> None:
        super().__init__()
        options: dict[str, Any] = dict(keywords)
        unknown = sorted(set(options) - set(_OPTIONS))
        if unknown:
            raise TypeError(f"CHInpaint has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
        _plan(options, learnable)  # fails now, and not at the first batch
        if detect is not None:
            self._detection = checked(detect, sensitivity, polarity)
            if options.get("spatial_dims", 2) != 2:
                raise ValueError("detect looks at flat images; leave out spatial_dims, or detect")
        elif (sensitivity, polarity) != (DEFAULT_SENSITIVITY, "both"):
            name = "sensitivity" if polarity == "both" else "polarity"
            raise ValueError(f"{name} belongs to detection; pass detect too, or leave it out")
        for name in ("epsilon", "dt"):
            if isinstance(options.get(name), Tensor) and not options[name].is_meta:
                for end in extremes(options[name].detach()):
                    check_number(name, end)
        self.register_buffer("mask", None if mask is None else _as_mask(mask))
        self.learnable = learnable
        if learnable:
            # fully_shard refuses a parameter without an axis.
            for name, value in _initial_values(options).items():
                self.register_parameter(f"log_{name}", nn.Parameter(torch.atleast_1d(value).log()))
        self._options: dict[str, Any] = {}
        self._tensor_options: list[str] = []
        for name, value in options.items():
            if learnable and name in _LEARNABLE:
                continue
            if isinstance(value, np.ndarray) and name in MAPS:
                value = as_field(name, value).clone()
            if not isinstance(value, (Tensor, nn.Module)):
                self._options[name] = value
                continue
            self._tensor_options.append(name)
            if isinstance(value, (nn.Parameter, nn.Module)):
                setattr(self, f"given_{name}", value)
            else:
                self.register_buffer(f"given_{name}", value)
        self._keep_plan()

    @property
    def epsilon(self) -> Any:
        """The interface width in use, or None if it is left to the preset."""
        return self._current().get("epsilon")

    @property
    def dt(self) -> Any:
        """The time step in use, or None if it is left to the preset."""
        return self._current().get("dt")

    @property
    def fidelity(self) -> Any:
        """The fidelity in use, or None if it is left to the preset."""
        return self._current().get("fidelity")

    @property
    def potential(self) -> Any:
        """The potential in use, or None if it is left to the preset."""
        return self._current().get("potential")

    def forward(
        self,
        image: Array,
        mask: Array | None = None,
        *,
        initial_guess: Array | None = None,
        ignore: Array | None = None,
    ) -> Any:
        """Returns the filled image. A `mask`, `initial_guess` or `ignore` replaces its own."""
        if mask is not None and is_tv_tensor(mask) and not torch.compiler.is_compiling():
            warnings.warn(
                f"CHInpaint takes its second argument, a {type(mask).__name__}, for the damage. In "
                "v2.Compose use torch_ch.damage.Inpaint, which passes targets through",
                stacklevel=2,
            )
        more = given({"initial_guess": initial_guess, "ignore": ignore})
        if initial_guess is not None and self._is_named_for_colour:
            more["preset"] = "auto"
        if more:
            planned = _plan(self._current() | more, self.learnable)
        else:
            planned = self._planned or _plan(self._current(), self.learnable)
        plan, options, spatial_dims = planned
        find = None
        if self._detection is not None:
            has_channels = options.get("channel_axis") is not None
            find = functools.partial(damage_in, self._detection, has_channels)
        return run(plan, image, self.mask if mask is None else mask, options, spatial_dims, find)

    def extra_repr(self) -> str:
        shown: dict[str, Any] = {"learnable": True} if self.learnable else {}
        if self._detection is not None:
            kinds, sensitivity, polarity = self._detection
            shown |= {"detect": kinds.split(","), "sensitivity": sensitivity}
            shown |= {} if polarity == "both" else {"polarity": polarity}
        return ", ".join(f"{name}={value!r}" for name, value in (shown | self._options).items())

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_planned": None, "_format_version": _FORMAT_VERSION}
        return {name: value for name, value in state.items() if name != "_moved_to"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format_version", 1)
        if version > _FORMAT_VERSION:
            raise ValueError("this CHInpaint was stored by a newer torch_ch; upgrade to read it")
        super().__setstate__(state)
        if version <= 4 and self._detection is not None:
            self._detection = upgraded(*self._detection)
        if version == 1:
            self._keep_meaning_of_version_1()
        elif version <= 3:
            self._keep_meaning_of_version_3()
        else:
            self._keep_plan()

    def _keep_meaning_of_version_1(self) -> None:
        if self._options.get("preset", "auto") == "auto":
            self._options["preset"] = "multiscale"
        self._keep_plan()

    def _keep_meaning_of_version_3(self) -> None:
        """Then "auto" filled colour with "steered", and a call's own guess with "multiscale"."""
        options = given(self._current() | {"learnable": self.learnable or None})
        if options.get("preset", "auto") == "auto" and _chosen(options) == "joint":
            self._options["preset"], self._is_named_for_colour = "steered", True
        self._keep_plan()

    def _keep_plan(self) -> None:
        """Options without tensors cannot change, so they are checked once."""
        changing = self.learnable or self._tensor_options
        self._planned = None if changing else _plan(self._options, False)

    def _current(self) -> dict[str, Any]:
        options = dict(self._options)
        for name in self._tensor_options:
            options[name] = getattr(self, f"given_{name}")
        for name in _LEARNABLE if self.learnable else ():
            logarithm = getattr(self, f"log_{name}")
            logarithm = logarithm.to(torch.promote_types(logarithm.dtype, torch.float32))
            if name == "fidelity" and logarithm.shape == (1,):
                logarithm = logarithm[0]
            options[name] = logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        return options

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """A layer without a mask has no tensor to say where one that is loaded later belongs."""
        self._moved_to = fn(torch.empty(0, dtype=torch.bool, device="cpu")).device
        return super()._apply(fn, recurse)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The stored mask is taken whatever mask this module was made with, or none.
        stored = state_dict.get(f"{prefix}mask")
        if isinstance(stored, Tensor) and (self.mask is None or self.mask.shape != stored.shape):
            device = (self._moved_to or stored.device) if self.mask is None else self.mask.device
            self.mask = torch.empty(stored.shape, dtype=torch.bool, device=device)
        # Earlier versions stored it without an axis. torch takes (1,) for an old pickle's scalar.
        stored = state_dict.get(f"{prefix}log_fidelity")
        if self.learnable and isinstance(stored, Tensor):
            state_dict[f"{prefix}log_fidelity"] = torch.atleast_1d(stored)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _as_mask(mask: Array) -> Tensor:
    warn_of_no_gradient("mask", mask, stacklevel=4)
    field = as_field("mask", mask).detach()
    if not field.is_meta:
        check_mask(field)
    return as_truth(field)


def _plan(keywords: dict[str, Any], learnable: bool) -> tuple[_presets.Plan, dict[str, Any], int]:
    options = given(keywords | {"learnable": learnable or None})
    preset, spatial_dims = options.pop("preset", "auto"), options.pop("spatial_dims", 2)
    return _presets.plan(preset, options, spatial_dims), options, spatial_dims


def _chosen(options: dict[str, Any]) -> str:
    return _presets.chosen(options.get("preset", "auto"), options, options.get("spatial_dims", 2))


def _initial_values(keywords: dict[str, Any]) -> dict[str, Tensor]:
    options = given(keywords | {"learnable": True})
    preset = _presets.PRESETS[_chosen(options)]
    options = {"fidelity": _NEARLY_PINNED} | preset.DEFAULTS | options
    stages, fidelity = stepping.schedule(options), options["fidelity"]
    dtype, device = torch.get_default_dtype(), torch.get_default_device()
    strength = as_field("fidelity", fidelity).detach().to(dtype)
    if not ((strength > 0) & strength.isfinite()).all():
        raise ValueError(
            "a learnable fidelity must start positive and finite, as its log is stored"
        )
    return {
        "epsilon": _options.stacked(stages.epsilon, dtype, device).detach(),
        "dt": _options.stacked(stages.dt, dtype, device).detach(),
        "fidelity": strength.to(device),
    }
