"""A damaged image as a phase field on the double well.

phi = (value - middle) / half * amplitude + base
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.pixels import damage_of, known_range
from .arguments import Inputs, Settings, problem_of
from .problem import Problem


class WellMapping(NamedTuple):
    amplitude: float | Tensor = 1.0
    base: float | Tensor = 0.0
    contrast: float | Tensor = 1.0  # on the way back
    holds_samples: float | Tensor = 0.0  # 1 if thin samples hold their coarse cells still


def middle_and_half(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    low, high = low / 2, high / 2  # halved first, so that no finite range overflows
    half = high - low
    return high + low, half.masked_fill(half < torch.finfo(half.dtype).tiny, 1)


class Phase:
    """Of a chunk of images. Per-image values have the chunk's rank."""

    def __init__(self, chunk: Inputs, settings: Settings) -> None:
        self.problem = problem_of(chunk, settings)
        self.image, self._chunk = self.problem.start, chunk
        self.damaged = damage_of(chunk.image, chunk.mask).expand(self.image.shape)
        self.known_range = known_range(self.image, ~self.damaged, len(settings.dx))
        if settings.value_range is None:
            self.low, self.high = (x.nan_to_num(0.0, 0.0, 0.0) for x in self.known_range)
        else:
            like = self.known_range[0]
            self.low, self.high = (torch.full_like(like, x) for x in settings.value_range)
        self.middle, self.half = middle_and_half(self.low, self.high)
        # Once what lies under the mask is gone, products take the place of the slower `where`.
        self.holes = self.damaged.to(self.image.dtype)
        self.kept = 1 - self.holes

    def data(self, mapping: WellMapping) -> Tensor:
        """Zero in the damage."""
        known = torch.where(self.damaged, self.middle, self.image)
        return self._to_phase(known, mapping) * self.kept

    def guess(self, mapping: WellMapping) -> Tensor | None:
        if self._chunk.guess is None:
            return None
        guess = torch.where(self.damaged, self._chunk.guess.to(self.image.dtype), self.middle)
        return self._to_phase(guess, mapping)

    def finest(self, data: Tensor, fill: Tensor | None) -> Problem:
        """The damage starts from `fill`, or else from grey."""
        start = data if fill is None else torch.addcmul(data, self.holes, fill)
        if self._chunk.fidelity is None:
            return self.problem._replace(start=start, movable=self.damaged)
        fidelity = self.kept * self._chunk.fidelity.to(data.dtype)
        return self.problem._replace(start=start, target=data, fidelity=fidelity)

    def to_value(self, phi: Tensor, mapping: WellMapping) -> Tensor:
        unit = (phi - mapping.base) * (mapping.contrast / mapping.amplitude)
        value = torch.addcmul(self.middle, unit, self.half)
        return torch.where(self.known_range[0] == torch.inf, self.middle, value)

    def _to_phase(self, value: Tensor, mapping: WellMapping) -> Tensor:
        return (value - self.middle) / self.half * mapping.amplitude + mapping.base
