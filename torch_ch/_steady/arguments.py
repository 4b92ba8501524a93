"""The arguments of torch.ops.torch_ch.fill."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class FillInputs(NamedTuple):
    """`image` is (*batch, *space), and the others have its rank and broadcast to it."""

    image: Tensor
    mask: Tensor | None
    ignore: Tensor | None
    guess: Tensor | None


class FillSettings(NamedTuple):
    method: str  # a key of methods.METHODS
    passes: int
    spacing: Sequence[float]
    value_range: Sequence[float] | None
    tone: str
    channels: bool  # whether the last batch axis holds the channels of one picture
    backend: str


# Exported programs store this, so it may only grow, at the end and with defaults.
SCHEMA = (
    "Tensor image, Tensor? mask, Tensor? ignore, Tensor? guess, str method, int passes, "
    "float[] spacing, float[]? value_range, str tone, bool channels, str backend"
)
