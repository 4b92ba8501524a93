"""A very small network that predicts where the solver should start."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class GuessNetwork(nn.Module):
    """Takes (..., H, W) images and masks, a plane at a time. It works at a half and a quarter of
    their size, which keeps it cheap."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Conv2d(2, width // 2, 6, 2, 2), nn.ReLU())
        self.down = nn.Sequential(nn.Conv2d(width // 2, width, 3, 2, 1), nn.ReLU())
        self.place = nn.Parameter(torch.zeros(width, 7, 7))  # digits are centred: position matters
        self.context = nn.ModuleList(nn.Conv2d(width, width, 3, 1, 1) for _ in range(3))
        self.up = nn.Sequential(nn.Conv2d(width, 16, 3, 1, 1), nn.PixelShuffle(4))

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        seen = torch.stack([(image + 1).masked_fill(mask, 0), mask.to(image.dtype)], -1)
        height, width = image.shape[-2:]
        seen = seen.reshape(-1, height, width, 2).permute(0, 3, 1, 2)
        if height % 4 or width % 4:
            seen = functional.pad(seen, (0, -width % 4, 0, -height % 4))
        features = self.down(self.fine(seen))
        features = features + functional.interpolate(
            self.place[None], features.shape[2:], mode="bilinear"
        )
        for layer in self.context:
            features = features + layer(features).relu()
        return self.up(features)[:, 0, :height, :width].tanh().reshape(image.shape)
