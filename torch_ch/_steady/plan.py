"""What the presets that find a steady state share: their options, and their call."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._call import Fields, Info, Plan
from .._core import options as _options
from .._core.options import Options
from .._core.pixels import working_dtype
from .arguments import FillInputs, FillSettings
from .operator import fill
from .route import backend_name

OPTIONS = ("ignore", "spacing")
_WIDEST_RATIO = 1000  # of spacings; the weights go with its square


class Steady(NamedTuple):
    """Checked options, which `solve` applies to the fields."""

    settings: FillSettings
    steps: tuple[int, int]
    info: type[Info] | None
    takes_walls: bool = True
    for_one_channel: Plan | None = None

    def solve(self, fields: Fields) -> tuple[Tensor, Info | None]:
        image, settings = fields.image, self.settings
        if self.for_one_channel is not None and image.shape[-3] == 1:
            return self.for_one_channel.solve(fields)
        inputs = FillInputs(image, fields.mask, fields.ignore, fields.initial_guess)
        result = fill(inputs, settings)
        if self.info is None:
            return result, None
        batch = image.shape[: image.ndim - len(settings.spacing)]
        ones = torch.ones(batch, dtype=torch.long, device=image.device)
        return result, self.info(
            backend_name(inputs, settings),
            ones,
            torch.zeros_like(ones, dtype=working_dtype(image.dtype)),
            ones[..., None] * torch.tensor(self.steps, device=image.device),
        )


def plan(
    method: str,
    options: Options,
    spatial_dims: int,
    passes: int,
    steps: tuple[int, int],
    info: type[Info],
) -> Steady:
    spacing = [1.0] * spatial_dims
    if "spacing" in options:
        spacing = _options.per_axis("spacing", options["spacing"], spatial_dims)
        if max(spacing) > _WIDEST_RATIO * min(spacing):
            raise ValueError(
                f"spacing={tuple(spacing)} differs between axes by over {_WIDEST_RATIO} times; "
                "give all in one unit, or fill the slices apart with a lower spatial_dims"
            )
        spacing = [size / min(spacing) for size in spacing]
    settings = FillSettings(
        method,
        passes,
        spacing,
        _options.checked_range(options.get("value_range")),
        options["tone"],
        "channel_axis" in options,
        options.get("backend", "auto"),
    )
    return Steady(settings, steps, info if options.get("return_info") else None)
