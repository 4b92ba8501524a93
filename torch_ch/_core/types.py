"""The arrays and keywords of the public functions, for type checkers."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from torch import Tensor, nn

from .choices import Backend, Kind, Preset, Scheme, Tone
from .options import PerStage, Steps

Array = Tensor | np.ndarray
Kinds = Kind | Sequence[Kind]


class InpaintOptions(TypedDict, total=False):
    """The keywords of `inpaint`, but for `return_info`, which changes its result's type."""

    preset: Preset
    epsilon: PerStage | None
    steps: Steps | None
    dt: PerStage | None
    fidelity: float | Array | None
    scheme: Scheme | None
    value_range: Sequence[float] | None
    spatial_dims: int
    channel_axis: int | None
    backend: Backend
    tone: Tone
    initial_guess: Array | None
    stop_tolerance: float | None
    return_history: bool
    tolerance: float | None
    max_iterations: int | None
    passes: int | None
    ignore: Array | None
    spacing: float | Sequence[float] | None
    grain: float
    potential: str | nn.Module | None


class LayerOptions(InpaintOptions, total=False):
    return_info: bool
