"""Grain, after a preset's fill."""

from typing import NamedTuple

from torch import Tensor

from .._call import Fields, Info, Plan
from .._core import options as _options
from .._core.options import Options, restated
from .._core.pictures import filled_from
from .._native.route import beside_triton
from .._steady.arguments import FillSettings
from .operator import GrainSettings, grain


class Grained(NamedTuple):
    start: Plan
    settings: GrainSettings
    takes_walls: bool = True

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]:
        start, info = self.start.solve(fields)
        inputs = filled_from(start, fields.image, fields.mask, fields.ignore)
        return grain(inputs, self.settings), info


def with_grain(plan: Plan, options: Options, steady: FillSettings, rounds: int = 0) -> Plan:
    """`steady` and `rounds` say how `plan` fills."""
    if "grain" not in options:
        return plan
    amount = _options.number("grain", options["grain"], zero_allowed=True)
    if amount > 1:
        raise ValueError(f"grain must be from 0 to 1, got {amount}")
    if len(steady.spacing) != 2:
        raise ValueError("grain needs flat images; drop it, or fill slices with spatial_dims=2")
    if steady.tone in ("binary", "labels"):
        raise ValueError(f"grain adds shades, which tone={steady.tone!r} forbids; drop one of them")
    backend = beside_triton(steady.backend)
    return Grained(
        plan, restated(GrainSettings, steady, amount=amount, rounds=rounds, backend=backend)
    )
