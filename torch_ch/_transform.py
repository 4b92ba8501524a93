"""torchvision transforms, offered in torch_ch.damage. Labels, boxes and masks pass through."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2
from typing_extensions import Unpack

from ._core.choices import Polarity
from ._core.types import Array, InpaintOptions, Kinds
from ._detect.function import DEFAULT_SENSITIVITY
from ._module import CHInpaint

_CONVERT = "put v2.ToImage() and v2.ToDtype(torch.float32, scale=True) before it"


class _OnImages(v2.Transform):
    _transformed_types = (tv_tensors.Image, Image.Image, lambda x: type(x) is Tensor and x.ndim > 1)

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        """Without this, an image that is no tensor would pass through as a target does."""
        kinds = (tv_tensors.Image, tv_tensors.Video, Image.Image)
        images = [
            x for x in flat_inputs if isinstance(x, kinds) or (type(x) is Tensor and x.ndim > 1)
        ]
        arrays = [x for x in flat_inputs if isinstance(x, np.ndarray) and x.ndim > 1]
        if any(isinstance(x, Image.Image) for x in images) or (arrays and not images):
            raise TypeError(f"{type(self).__name__} needs a tensor; {_CONVERT}")


class RandomDamage(_OnImages):
    """A torchvision v2 transform that damages images afresh, in all their channels.

    Each image of a batch gets its own mask, drawn from torch's global generator.

    Args:
        generator: A function that makes a mask from a shape, such as `random_rows`.
        *args: The arguments that it takes after the shape.
        fill: The value of damaged pixels. `CHInpaint` takes the default, NaN, for the damage.
        **kwargs: The generator's keyword arguments.

    >>> from torch_ch import damage
    >>> int(damage.RandomDamage(damage.random_rows, 8)(torch.zeros(1, 28, 28)).isnan().sum())
    224
    """

    def __init__(
        self, generator: Callable[..., Tensor], *args: Any, fill: float = math.nan, **kwargs: Any
    ) -> None:
        super().__init__()
        if not callable(generator):
            raise TypeError("generator must be a function, such as torch_ch.damage.random_rows")
        self.generator, self.args, self.kwargs, self.fill = generator, args, kwargs, fill

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if math.isnan(self.fill) and not inpt.is_floating_point():
            raise TypeError(f"RandomDamage needs floating point to fill with NaN; {_CONVERT}")
        shape = inpt.shape if inpt.ndim == 2 else (*inpt.shape[:-3], 1, *inpt.shape[-2:])
        mask = self.generator(shape, *self.args, **self.kwargs).to(inpt.device)
        damaged = torch.masked_fill(inpt, mask, self.fill)
        return (
            tv_tensors.wrap(damaged, like=inpt) if isinstance(inpt, tv_tensors.Image) else damaged
        )


class Inpaint(_OnImages):
    """A torchvision v2 transform that fills the images of a sample, and passes its targets through.

    `mask`, `detect`, `sensitivity`, `polarity` and the other `options` are those of `CHInpaint`.
    Without a mask, NaN pixels are the damage.

    >>> from torch_ch import damage
    >>> both = v2.Compose([damage.RandomDamage(damage.random_rows, 8), damage.Inpaint()])
    >>> image, target = both(torch.ones(1, 28, 28), tv_tensors.Mask(torch.ones(28, 28)))
    >>> int(image.sum()), int(target.sum())
    (784, 784)
    """

    def __init__(
        self,
        mask: Array | None = None,
        *,
        detect: Kinds | None = None,
        sensitivity: float = DEFAULT_SENSITIVITY,
        polarity: Polarity = "both",
        **options: Unpack[InpaintOptions],
    ) -> None:
        super().__init__()
        self.layer = CHInpaint(
            mask, detect=detect, sensitivity=sensitivity, polarity=polarity, **options
        )

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return self.layer(inpt)
