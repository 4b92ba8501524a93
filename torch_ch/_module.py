"""`inpaint` as a layer."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import _options
from ._arrays import as_field
from ._inpaint import Array, inpaint, preset_named
from ._op.checks import as_truth, check_mask

_OPTIONS = tuple(inspect.signature(inpaint).parameters)[2:]
_LEARNABLE = ("epsilon", "dt", "fidelity")
_NEARLY_PINNED = 1e6  # a fidelity that can be learned, for the preset that has an infinite one
_LOG_LIMIT = 30.0  # keeps the exponential positive and finite wherever an optimiser goes


class CHInpaint(nn.Module):
    """Fills damaged pixels; `options` are those of `inpaint`.

    Args:
        mask: used when `forward` gets none. It is a buffer, so it follows `.to()` and is saved
            in the state dict. With no mask at all, NaN pixels are the damage.
        learnable: makes `epsilon`, `dt` (one each per stage) and `fidelity` trainable. They are
            stored as logarithms, and so stay positive.

    >>> from torch_ch import MLP
    >>> model = nn.Sequential(CHInpaint(torch.rand(28, 28) < 0.5), MLP())
    >>> model(torch.rand(8, 1, 28, 28)).shape
    torch.Size([8, 10])
    """

    mask: Tensor | None

    def __init__(
        self, mask: Array | None = None, *, learnable: bool = False, **options: Any
    ) -> None:
        super().__init__()
        unknown = sorted(set(options) - set(_OPTIONS))
        if unknown:
            raise TypeError(f"CHInpaint has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
        _check_options(options)
        self.register_buffer("mask", None if mask is None else _as_mask(mask))
        self.learnable = learnable
        if learnable:
            for name, value in _initial_values(options).items():
                self.register_parameter(f"log_{name}", nn.Parameter(value.log()))
        self._options: dict[str, Any] = {}
        self._tensor_options: list[str] = []
        for name, value in options.items():
            if learnable and name in _LEARNABLE:
                continue
            if isinstance(value, np.ndarray) and name in ("fidelity", "initial_guess"):
                value = as_field(name, value).clone()
            if not isinstance(value, Tensor):
                self._options[name] = value
                continue
            self._tensor_options.append(name)
            register = (
                self.register_parameter if isinstance(value, nn.Parameter) else self.register_buffer
            )
            register(f"given_{name}", value)  # type: ignore[arg-type]

    @property
    def epsilon(self) -> Any:
        """The value in use, or None for the preset's. So too `dt` and `fidelity`."""
        return self._current().get("epsilon")

    @property
    def dt(self) -> Any:
        return self._current().get("dt")

    @property
    def fidelity(self) -> Any:
        return self._current().get("fidelity")

    def forward(
        self, image: Array, mask: Array | None = None, *, initial_guess: Array | None = None
    ) -> Any:
        options = self._current()
        if initial_guess is not None:
            options["initial_guess"] = initial_guess
        return inpaint(image, self.mask if mask is None else mask, **options)

    def extra_repr(self) -> str:
        shown = {"learnable": True} if self.learnable else {}
        return ", ".join(f"{name}={value!r}" for name, value in (shown | self._options).items())

    def _current(self) -> dict[str, Any]:
        options = dict(self._options)
        for name in self._tensor_options:
            options[name] = getattr(self, f"given_{name}")
        for name in _LEARNABLE if self.learnable else ():
            logarithm = getattr(self, f"log_{name}")
            logarithm = logarithm.to(torch.promote_types(logarithm.dtype, torch.float32))
            options[name] = logarithm.clamp(-_LOG_LIMIT, _LOG_LIMIT).exp()
        return options

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # The stored mask is taken whatever mask this module was made with, or none.
        stored = state_dict.get(f"{prefix}mask")
        if isinstance(stored, Tensor) and (self.mask is None or self.mask.shape != stored.shape):
            device = stored.device if self.mask is None else self.mask.device
            self.mask = torch.empty(stored.shape, dtype=torch.bool, device=device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _as_mask(mask: Array) -> Tensor:
    field = as_field("mask", mask).detach()
    if not field.is_meta:
        check_mask(field)
    return as_truth(field)


def _check_options(options: dict[str, Any]) -> None:
    """Fails now and not at the first batch, by running the options on an image without data."""
    maps = [
        name
        for name in ("fidelity", "initial_guess")
        if isinstance(options.get(name), Tensor | np.ndarray)
    ]
    trial = {name: value for name, value in options.items() if name not in maps}
    trial |= {"channel_axis": None, "backend": "torch"}
    _options.check_choice("backend", options.get("backend", "auto"), _options.BACKENDS)
    inpaint(torch.empty(0, 1, 1, 1), **trial)


def _initial_values(options: dict[str, Any]) -> dict[str, Tensor]:
    preset = preset_named(options.get("preset", "auto"))
    stages = preset.stages(options.get("epsilon"), options.get("dt"), options.get("steps"))
    fidelity = options.get("fidelity")
    if fidelity is None:
        fidelity = preset.fidelity or _NEARLY_PINNED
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
