"""A small U-Net."""

from torch import Tensor, nn
from torch.nn import functional


def _layer(given: int, made: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(given, made, 3, stride, 1), nn.ReLU(True))


class UNet(nn.Module):
    """(N, inputs, H, W) to (N, outputs, H, W), which start near 0. It works on blocks of 2 x 2
    pixels and coarser, for a quarter of the cost."""

    def __init__(self, inputs: int, outputs: int, width: int) -> None:
        super().__init__()
        wide, last = 2 * width, nn.Conv2d(width, 4 * outputs, 1)
        for parameter in last.parameters():
            parameter.data *= 0.05
        self.fine = nn.Sequential(
            nn.Conv2d(inputs, width, 4, 2, 1), nn.ReLU(True), _layer(width, width)
        )
        self.middle = nn.Sequential(_layer(width, wide, 2), _layer(wide, wide))
        self.coarse = nn.Sequential(_layer(wide, wide, 2), _layer(wide, wide), _layer(wide, wide))
        self.up = _layer(wide, width)
        self.last = nn.Sequential(_layer(width, width), last, nn.PixelShuffle(2))

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[2:]
        if height % 8 or width % 8:
            x = functional.pad(x, (0, -width % 8, 0, -height % 8), mode="replicate")
        fine = self.fine(x)
        middle = self.middle(fine)
        middle = functional.interpolate(self.coarse(middle), scale_factor=2).add_(middle)
        fine = functional.interpolate(self.up(middle), scale_factor=2).add_(fine)
        return self.last(fine)[..., :height, :width]
