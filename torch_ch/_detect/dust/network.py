"""The network that finds light defects. Dark ones are the light defects of the negative."""

import functools
from pathlib import Path

import torch
from torch import Tensor, nn

from ..._core.tiles import in_tiles
from ..._state_dicts import read_tensors
from ..._unet import UNet
from ..windows import around


class DustNetwork(nn.Module):
    """Takes (N, H, W) from 0 to 1. A result above 0 says that a mark there gains more than it
    risks, in the training data."""

    def __init__(self) -> None:
        super().__init__()
        self.unet = UNet(4, 1, 24)

    def forward(self, planes: Tensor) -> Tensor:
        detail = 40 * (planes - around(planes, 5, torch.add) / 25)
        ground = around(around(planes, 7, torch.minimum), 7, torch.maximum)
        seen = [
            2 * planes - 1,
            # asinh, which torch does not vectorise, so that faint defects count beside strong ones
            0.6 * (detail + (detail.square() + 1).sqrt()).log(),
            3 * (planes - ground) / (1.1 - ground),  # the opacity of thin white on that ground
            -0.5 * (1.02 - planes).log() - 0.5,  # to which a veil adds the same on any tone
        ]
        return self.unet(torch.stack(seen, -1).permute(0, 3, 1, 2))[:, 0] - 3


@functools.cache
def trained(device: torch.device) -> DustNetwork:
    # Whatever mode the first call comes in, and without drawing from the caller's generator.
    with torch.inference_mode(False), torch.device("meta"):
        network = DustNetwork()
    network.load_state_dict(read_tensors(Path(__file__).with_suffix(".pt")), assign=True)
    return network.requires_grad_(False).to(device)


def scores_of(planes: Tensor) -> Tensor:
    return in_tiles(trained(planes.device), planes, side=768, margin=16)
