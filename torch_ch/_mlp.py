"""The paper's classifier."""

from torch import Tensor, nn


class MLP(nn.Module):
    """The paper's classifier: layers of 784, 64, 64 and 10 units, with ReLU between them.

    It takes digits as (N, 28, 28), (N, 1, 28, 28) or (N, 784), and returns (N, 10) logits.

    >>> import torch
    >>> MLP()(torch.zeros(3, 1, 28, 28)).shape
    torch.Size([3, 10])
    """

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
        )

    def forward(self, image: Tensor) -> Tensor:
        unbatched = image.ndim == 2 and image.shape[0] == 28 and image.shape[1] == 28
        return self.layers(image.flatten(0 if unbatched else 1))
