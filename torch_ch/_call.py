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
    """What `return_info=True` adds. Arrays have the batch's shape, channels last of all.

    Attributes:
        backend: "native" or "torch".
        iterations: the most Newton iterations that one solve took; 1 for a linear preset.
        residual: the largest error that Newton estimates it left in one solve; 0 for a linear
            preset.
        steps: (..., stages), the steps taken in each stage. For "steered", those of the first
            pass and of all later ones; "textured" reports its steered start, and "smooth"
            takes none.
        change: (..., steps), each step's L1 change; NaN for steps not taken. With
            `return_history=True` only.
        energy: like `change`, the free energy after each step.
        preset: the preset that ran. It is no item of the tuple, which unpacks into six.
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
        if is_tv_tensor(given):  # whose own operations all return plain tensors
            result = result.as_subclass(type(given))
        return result if info is None else (result, info)
    array = result.numpy(force=True)
    if info is None:
        return array
    parts: list[Any] = [x.numpy(force=True) if isinstance(x, Tensor) else x for x in info]
    return array, type(info)(*parts)
