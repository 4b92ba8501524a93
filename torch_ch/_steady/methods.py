"""What torch.ops.torch_ch.fill can run, by the name that an exported program stores."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from . import passes, smooth
from .arguments import FillSettings
from .pyramid import DirichletRule, Pyramid
from .steering import Coupling


class Method(NamedTuple):
    """A way to find the steady state on a pyramid.

    Attributes:
        solve: takes the field, the same with the guess in its damage, the levels, the passes, and
            how the channels steer together if they do.
        dirichlet_rule: which coarse cells move.
        clamps: whether the fill stays within the known pixels' range.
        has_fixed_steps: whether `solve` can be traced, as its steps do not depend on the values.
        constants: for so many dimensions. The library gets them under their class's name.
    """

    solve: Callable[[Tensor, Tensor | None, Pyramid, int, Coupling], Tensor]
    dirichlet_rule: DirichletRule
    clamps: bool
    has_fixed_steps: bool
    constants: Callable[[int], NamedTuple]


METHODS = {
    "steered": Method(
        passes.solve,
        passes.DIRICHLET_RULE,
        clamps=True,
        has_fixed_steps=True,
        constants=passes.CONSTANTS.__getitem__,
    ),
    "joint": Method(
        passes.solve,
        passes.DIRICHLET_RULE,
        clamps=True,
        has_fixed_steps=True,
        constants=lambda _: passes.JOINT,
    ),
    "smooth": Method(
        smooth.solve,
        smooth.DIRICHLET_RULE,
        clamps=False,
        has_fixed_steps=False,
        constants=smooth.constants_for,
    ),
}


def is_joint(settings: FillSettings, image: Tensor) -> bool:
    """With one channel, "joint" is "steered"."""
    return settings.method == "joint" and image.shape[-3] > 1


def method_of(settings: FillSettings, image: Tensor) -> Method:
    is_alone = settings.method == "joint" and not is_joint(settings, image)
    return METHODS["steered" if is_alone else settings.method]
