"""The arguments of torch.ops.torch_ch.fill, and what it needs of a preset."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from .pyramid import Pyramid


class FillInputs(NamedTuple):
    """`image` is (*batch, *space), and the others have its rank and broadcast to it."""

    image: Tensor
    mask: Tensor | None
    ignore: Tensor | None
    guess: Tensor | None


class FillSettings(NamedTuple):
    method: str  # a key of METHODS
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


class Method(NamedTuple):
    """Each preset's module enters its own.

    Attributes:
        solve: takes the field, the same with the guess in its damage, the levels and the passes.
        movable_below: a coarse cell moves if less of it is known.
        clamps: whether the fill stays within the known pixels' range.
        has_fixed_steps: whether `solve` can be traced, as its steps do not depend on the values.
        kernel, constants: the library's function for the same, and what it is told for so many
            dimensions.
    """

    solve: Callable[[Tensor, Tensor | None, Pyramid, int], Tensor]
    movable_below: float
    clamps: bool
    has_fixed_steps: bool
    kernel: str
    constants: Callable[[int], tuple[float, ...]]


METHODS: dict[str, Method] = {}
