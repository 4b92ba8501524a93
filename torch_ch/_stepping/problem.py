"""What every backend is given, and what it gives back."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .potentials import Potential

PINNED = 1e18
"""A fidelity that holds a cell still to the last bit, and whose products stay finite in float32."""


class Discretisation(NamedTuple):
    """The equation and its discretisation."""

    dx: tuple[float, ...]
    scheme: str
    mobility: str
    potential: Potential
    tolerance: float
    max_iterations: int

    @property
    def degenerate(self) -> bool:
        return self.mobility == "degenerate"

    @property
    def bounded(self) -> bool:
        """Whether the equation is defined for |phi| <= 1 only."""
        return self.degenerate or self.potential.is_bounded

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Discretisation":
        """In place of those of the potential."""
        return self._replace(potential=self.potential.with_tensors(tensors))


class Problem(NamedTuple):
    """Fields are (images, *space); `epsilon` and `dt` are (images, stages).

    There is either a `target` and a `fidelity`, or else `movable`: cells where it is False keep
    their value, which is the limit of infinite fidelity.
    """

    start: Tensor
    target: Tensor | None
    fidelity: Tensor | None
    epsilon: Tensor
    dt: Tensor
    movable: Tensor | None
    steps: tuple[int, ...]
    discretisation: Discretisation

    def differentiable(self) -> tuple[Tensor | None, ...]:
        """What gradients reach: the fields in DIFFERENTIABLE, and the potential's tensors."""
        return *(
            getattr(self, name) for name in DIFFERENTIABLE
        ), *self.discretisation.potential.tensors

    def with_differentiable(self, tensors: Sequence[Any]) -> "Problem":
        fields = dict(zip(DIFFERENTIABLE, tensors, strict=False))
        return self._replace(
            **fields, discretisation=self.discretisation.with_tensors(tensors[len(fields) :])
        )

    def images(self, index: Tensor | slice) -> "Problem":
        """The same problem for some of the images."""
        return Problem._make(x[index] if isinstance(x, Tensor) else x for x in self)

    def with_fidelity(self) -> "Problem":
        """The same problem, stated without `movable`."""
        if self.movable is None:
            return self
        fidelity = self.start.new_full(self.start.shape, PINNED).masked_fill(self.movable, 0)
        return self._replace(target=self.start, fidelity=fidelity, movable=None)


DIFFERENTIABLE = Problem._fields[:5]
Gradients = list[Tensor | None]
"""One entry for each of `Problem.differentiable`."""


class Solution(NamedTuple):
    """`report` is (images, 2): the most Newton iterations that one solve took, and the largest
    error estimate, which is infinite for an image that did not converge."""

    phi: Tensor
    report: Tensor


class Diverged(Exception):
    """Newton failed on the image with this index."""

    def __init__(self, image: int) -> None:
        self.image = image


class Backend(Protocol):
    def forward(self, problem: Problem) -> Solution: ...

    def backward(self, problem: Problem, grad: Tensor, needs: tuple[bool, ...]) -> Gradients: ...
