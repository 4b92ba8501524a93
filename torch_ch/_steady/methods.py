"""What torch.ops.torch_ch.fill can run, by the name that an exported program stores."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import passes, smooth
from .pyramid import Holding, Pyramid


class Method(NamedTuple):
    """A way to find the steady state on a pyramid.

    Attributes:
        solve: takes the field, the same with the guess in its damage, the levels and the passes.
        holding: which coarse cells move.
        clamps: whether the fill stays within the known pixels' range.
        has_fixed_steps: whether `solve` can be traced, as its steps do not depend on the values.
        constants: for so many dimensions. The library gets them under the method's name.
    """

    solve: Callable[[Tensor, Tensor | None, Pyramid, int], Tensor]
    holding: Holding
    clamps: bool
    has_fixed_steps: bool
    constants: Callable[[int], NamedTuple]


METHODS = {
    "steered": Method(
        passes.solve,
        passes.HOLDING,
        clamps=True,
        has_fixed_steps=True,
        constants=passes.CONSTANTS.__getitem__,
    ),
    "smooth": Method(
        smooth.solve,
        smooth.HOLDING,
        clamps=False,
        has_fixed_steps=False,
        constants=lambda _: smooth.CONSTANTS,
    ),
}
