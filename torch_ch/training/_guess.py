"""A very small network that predicts where the solver should start."""

import torch
from torch import Tensor, nn


class GuessNetwork(nn.Module):
    """Takes (N, 28, 28) images and masks. It works at 14 x 14 and 7 x 7, which keeps it cheap."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Conv2d(2, width // 2, 6, 2, 2), nn.ReLU())
        self.down = nn.Sequential(nn.Conv2d(width // 2, width, 3, 2, 1), nn.ReLU())
        self.place = nn.Parameter(torch.zeros(width, 7, 7))  # digits are centred: position matters
        self.context = nn.ModuleList(nn.Conv2d(width, width, 3, 1, 1) for _ in range(3))
        self.up = nn.Sequential(nn.Conv2d(width, 16, 3, 1, 1), nn.PixelShuffle(4))

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        seen = torch.stack([(image + 1).masked_fill(mask, 0), mask.to(image.dtype)], -1)
        features = self.down(self.fine(seen.permute(0, 3, 1, 2))) + self.place
        for layer in self.context:
            features = features + layer(features).relu()
        return self.up(features).squeeze(1).tanh()
