"""`make lint` runs mypy on this. An `ignore` that it does not need is an error, so each one is a
mistake that must be caught."""

import numpy as np
import torch
from typing_extensions import assert_type

from torch_ch import CHInpaint, damage, inpaint


def cases(image: torch.Tensor, array: np.ndarray) -> None:
    assert_type(inpaint(image, array, preset="paper"), torch.Tensor)
    assert_type(inpaint(array, channel_axis=-1), np.ndarray)
    assert_type(inpaint(image, return_info=True)[0], torch.Tensor)
    CHInpaint(image, epsilon=1, learnable=True)
    assert_type(damage.detect(array, ["dust", "lines"]), np.ndarray)
    assert_type(damage.narrow(image, 8), torch.Tensor)
    CHInpaint(detect="dirt")  # type: ignore[arg-type]
    inpaint(image, preset="papre")  # type: ignore[call-overload]
    CHInpaint(epsilom=1)  # type: ignore[call-arg]
