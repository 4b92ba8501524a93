"""The arguments of torch.ops.torch_ch.fill, and what one look at their values finds."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._core.pixels import as_truth, damage_of, in_working_dtype, known_range


class FillInputs(NamedTuple):
    """`image` is (*batch, *space), and the others have its rank and broadcast to it."""

    image: Tensor
    mask: Tensor | None
    ignore: Tensor | None
    guess: Tensor | None

    def damaged(self) -> Tensor:
        return damage_of(self.image, self.mask, self.ignore)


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


class Survey(NamedTuple):
    image: Tensor  # in the working dtype
    damaged: Tensor
    low: Tensor  # of the known pixels, with the batch's shape
    high: Tensor


def survey_of(inputs: FillInputs, dims: int) -> Survey:
    image, damaged = in_working_dtype(inputs.image), inputs.damaged()
    known = ~damaged if inputs.ignore is None else ~damaged & ~as_truth(inputs.ignore)
    low, high = (x.view(image.shape[:-dims]) for x in known_range(image, known, dims))
    return Survey(image, damaged, low, high)
