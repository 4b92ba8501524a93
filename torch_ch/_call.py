"""What a preset is called with, and what a call reports."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor


class Fields(NamedTuple):
    """`image` is (*batch, *space), and the others have its rank and broadcast to it."""

    image: Tensor
    mask: Tensor | None = None
    ignore: Tensor | None = None
    initial_guess: Tensor | None = None
    fidelity: Tensor | None = None
    target: Tensor | None = None


class _Info(NamedTuple):
    backend: str
    iterations: Any
    residual: Any
    steps: Any
    change: Any = None
    energy: Any = None


class Info(_Info):
    """The named tuple that `return_info=True` adds to a result.

    Its arrays have a value for each image, so they have the batch's shape, with channels last.

    Attributes:
        backend: "native" for a compiled kernel, "triton" or "torch".
        iterations: The most Newton iterations that one solve took, or 1 without time stepping.
        residual: The largest error that Newton's method estimates it left in one solve, or 0
            without time stepping.
        steps: The steps taken in each stage, along a last axis. "steered" and "joint" report those
            of their first pass and of all later ones, "textured" those of its steered start, and
            "smooth" takes none.
        change: Each step's change in the L1 norm, along a last axis, with NaN for steps that were
            not taken. It needs `return_history=True`.
        energy: The free energy after each step, laid out like `change`.
        preset: The preset that ran. It is not an item of the tuple, which unpacks into six.
    """

    __slots__ = ()
    preset: str | None = None


class Plan(Protocol):
    @property
    def takes_walls(self) -> bool:
        """Whether the fields may have pixels to ignore."""

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]: ...


def is_tv_tensor(x: object) -> bool:
    """Asked by name, as importing torchvision takes seconds."""
    return type(x) is not Tensor and type(x).__module__.startswith("torchvision.tv_tensors")


def returned(result: Tensor, info: Info | None, given: object) -> Any:
    """What the user gets: NumPy arrays if `given` was one."""
    if isinstance(given, Tensor):
        if not given.is_cpu:
            result = result.to(given.device)
        if is_tv_tensor(given):  # whose own operations all return plain tensors
            result = result.as_subclass(type(given))
        return result if info is None else (result, info)
    array = result.numpy(force=True)
    if info is None:
        return array
    parts: list[Any] = [x.numpy(force=True) if isinstance(x, Tensor) else x for x in info]
    return array, type(info)(*parts)
