"""Damage as a torchvision transform, offered as torch_ch.damage.RandomDamage."""

import math
from collections.abc import Callable
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2


class RandomDamage(v2.Transform):
    """Sets the pixels of `generator(shape, *args, **kwargs)` to `fill`, in all channels.

    The default fill is NaN, which `CHInpaint` takes for the damage. Each image of a batch gets its
    own mask, drawn from torch's global generator. Labels, boxes and masks pass through.

    >>> from torch_ch import damage
    >>> int(damage.RandomDamage(damage.random_rows, 8)(torch.zeros(1, 28, 28)).isnan().sum())
    224
    """

    _transformed_types = (tv_tensors.Image, Image.Image, lambda x: type(x) is Tensor and x.ndim > 1)

    def __init__(
        self, generator: Callable[..., Tensor], *args: Any, fill: float = math.nan, **kwargs: Any
    ) -> None:
        super().__init__()
        if not callable(generator):
            raise TypeError("generator must be a function, such as torch_ch.damage.random_rows")
        self.generator, self.args, self.kwargs, self.fill = generator, args, kwargs, fill

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not isinstance(inpt, Tensor) or (math.isnan(self.fill) and not inpt.is_floating_point()):
            raise TypeError(
                "RandomDamage needs a tensor, and a floating-point one to fill with NaN; put "
                "v2.ToImage() and v2.ToDtype(torch.float32, scale=True) before it"
            )
        shape = inpt.shape if inpt.ndim == 2 else (*inpt.shape[:-3], 1, *inpt.shape[-2:])
        mask = self.generator(shape, *self.args, **self.kwargs).to(inpt.device)
        damaged = torch.masked_fill(inpt, mask, self.fill)
        return (
            tv_tensors.wrap(damaged, like=inpt) if isinstance(inpt, tv_tensors.Image) else damaged
        )
