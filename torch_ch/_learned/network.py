"""Improves a fill: spectral steps continue its texture, the solver runs again from the result, and
a U-Net blends the three fills."""

import torch
from torch import Tensor, nn

from .. import _presets
from .._call import Fields
from .._unet import UNet
from .spectral import SpectralSteps
from .windows import STEP

_FEW = 0.003  # known pixels, as a share of those nearby


class Refiner(nn.Module):
    """Takes a fill from 0 to 1 and its damage, both (N, H, W)."""

    def __init__(self) -> None:
        super().__init__()
        self.rounds = nn.ModuleList(SpectralSteps(margin) for margin in (STEP, STEP // 2))
        self.blend = UNet(6, 6, 24)

    def forward(self, start: Tensor, damaged: Tensor) -> Tensor:
        flags, fill = damaged.to(start.dtype), start
        for steps in self.rounds:
            fill = steps(fill, flags)
        solved = self.solve_from(fill, damaged)
        fine, coarse = blurred(fill, 1.5), blurred(fill, 4)
        known = blurred(1 - flags, 8)
        surroundings = (blurred(fill * (1 - flags), 8) + _FEW * coarse) / (known + _FEW)
        contrast = (blurred((fill - coarse).square(), 6) + 1e-5).sqrt()
        # The U-Net sees these in units of the local contrast, and says how much of each to add.
        # Both are bounded, so that an image unlike any it has seen comes to little harm.
        differences = [fill - x for x in (start, solved, fine)]
        differences += [(fill - coarse) / 2, (coarse - surroundings) / 4]
        seen = torch.stack([*(4 * (x / (2 * contrast)).tanh() for x in differences), flags], -1)
        shares = (2 * (self.blend(seen.permute(0, 3, 1, 2)) / 2).tanh()).unbind(1)
        parts = zip(shares, [*differences, contrast], strict=True)
        blend = fill + sum(share * part for share, part in parts)
        # Deep in a wide hole there is nothing to go by, and the solver's fill stands.
        return start + flags * known / (known + _FEW) * (blend - start)

    def solve_from(self, fill: Tensor, damaged: Tensor) -> Tensor:
        """The guess steers the solver, and the gradient returns through it."""
        plan = _presets.plan("steered", {"passes": 1, "tone": "grey", "value_range": (0, 1)}, 2)
        # A tile may lie within one hole, and the solver needs a known pixel.
        movable = damaged & ~damaged.flatten(1).all(1)[:, None, None]
        return plan.solve(Fields(fill, movable, initial_guess=fill))[0]


def blurred(planes: Tensor, sigma: float) -> Tensor:
    """Tiles are small, so dense matrices are quicker than convolutions."""

    def gaussian(length: int) -> Tensor:
        place = torch.arange(length, dtype=planes.dtype, device=planes.device)
        apart = (place[:, None] - place).abs() / sigma
        weights = (-apart.clamp(max=5).square() / 2).exp() * (apart < 4)
        return weights / weights.sum(0)

    return gaussian(planes.shape[1]).T @ planes @ gaussian(planes.shape[2])
