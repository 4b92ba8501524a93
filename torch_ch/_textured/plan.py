"""The rounds, after another preset's fill."""

from typing import NamedTuple

from torch import Tensor

from .._call import Fields, Info, Plan
from .._core.pictures import filled_from
from .arguments import TextureSettings
from .operator import texture


class Textured(NamedTuple):
    start: Plan
    settings: TextureSettings
    takes_walls: bool = True

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]:
        start, info = self.start.solve(fields)
        inputs = filled_from(start, fields.image, fields.mask, fields.ignore)
        return texture(inputs, self.settings), info
