"""The choices and keywords of the public functions, for type checkers."""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np
from torch import Tensor

from .options import PerStage, Steps

Array = Tensor | np.ndarray
Preset = Literal["auto", "steered", "smooth", "multiscale", "paper"]
Scheme = Literal["red_black", "sequential", "unsplit"]
Backend = Literal["auto", "native", "torch"]
Tone = Literal["auto", "binary", "grey", "gray", "labels"]
Kind = Literal["lines", "pixels", "dust"]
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


class LayerOptions(InpaintOptions, total=False):
    return_info: bool
