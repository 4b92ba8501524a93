"""What torch.ops.torch_ch.solve can run, by the name that an exported program stores."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from . import bare, multiscale, paper
from .arguments import Inputs, Settings
from .checks import check_damaged_images
from .fused import ChRestore
from .march import Marcher


class SteppingPreset(NamedTuple):
    """A chunk is `Inputs` with one batch axis.

    Attributes:
        check: of the values in all chunks of a batch of this shape, before any work.
        run: the steps, in differentiable tensor code. If its last argument is set, only the
            gradient is wanted, and the result's value may be wrong where the gradient allows.
        compiled: describes the same steps to csrc/cpu/stepping/restore.h.
    """

    check: Callable[[Iterable[Inputs], Settings, torch.Size], None]
    run: Callable[[Inputs, Settings, Marcher, bool], Tensor]
    compiled: Callable[[Settings], ChRestore] | None = None


_MULTISCALE = SteppingPreset(check_damaged_images, multiscale.run, multiscale.compiled)
PRESETS = {
    "paper": SteppingPreset(check_damaged_images, paper.run, paper.compiled),
    "multiscale": _MULTISCALE,
    "auto": _MULTISCALE,  # in programs exported by version 0.1
    "none": SteppingPreset(bare.check, bare.run),
}
