"""The arguments of torch.ops.torch_ch.texture."""

from collections.abc import Sequence
from typing import NamedTuple


class TextureSettings(NamedTuple):
    passes: int
    value_range: Sequence[float] | None
    tone: str
    channels: bool  # whether the last batch axis holds the channels of one picture
    backend: str


# Exported programs store this, so it may only grow, at the end and with defaults.
SCHEMA = (
    "Tensor image, Tensor mask, Tensor? ignore, int passes, float[]? value_range, str tone, "
    "bool channels, str backend"
)
