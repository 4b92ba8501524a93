"""Restores a picture of three grey levels with a potential of its own, and draws three_wells.png.

The paper's double well knows only black and white, so it breaks a grey hole up into those two.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn

from torch_ch import inpaint


class ThreeWells(nn.Module):
    """H = 2 u^2 (u^2 - 1)^2, which is lowest at -1, 0 and 1."""

    def convex(self, u: torch.Tensor) -> torch.Tensor:
        return 2 * u**6 + 2 * u**2

    def concave(self, u: torch.Tensor) -> torch.Tensor:
        return -4 * u**4


y, x = torch.meshgrid(torch.arange(48), torch.arange(48), indexing="ij")
picture = torch.where(
    x < 6 + y / 5, -1.0, torch.where((x - 46) ** 2 + (y - 24) ** 2 < 450, 1.0, 0.0)
)
mask = ((y - 16).abs() < 4) | ((y - 31).abs() < 4)

options = {"preset": "paper", "epsilon": (1.0, 0.5), "dt": 0.5, "steps": (20, 20)}
options["initial_guess"] = inpaint(picture, mask)
two = inpaint(picture, mask, **options)
three = inpaint(picture, mask, potential=ThreeWells(), **options)

shown = {"Original": picture, "Damaged": picture.masked_fill(mask, torch.nan)}
shown |= {"Double well": two, "Three wells": three}
_, panels = plt.subplots(1, 4, figsize=(13, 3.6), layout="constrained")
for panel, (title, image) in zip(panels, shown.items(), strict=True):
    panel.imshow(image, cmap=plt.get_cmap("gray").with_extremes(bad="tab:red"), vmin=-1, vmax=1)
    panel.set(title=title, xticks=[], yticks=[])
plt.savefig("three_wells.png")
