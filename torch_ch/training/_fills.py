"""What can stand in front of a classifier, by name or by the options of `CHInpaint`."""

from typing import Any

import torch
from torch import Tensor, nn

from .. import _presets
from .._core.options import check_choice
from .._module import CHInpaint
from . import _peers
from ._digits import to_phase
from ._potential import LearnedPotential

# "joint" needs channel_axis, and so a dict of options.
NAMES = ("none", "default", "auto", *(x for x in _presets.PRESETS if x != "joint"), *_peers.PEERS)
_GIVEN_IN_PYTHON = "module"


def without_modules(fill: dict[str, Any] | str | None) -> dict[str, Any] | str | None:
    if isinstance(fill, dict) and isinstance(fill.get("potential"), nn.Module):
        return fill | {"potential": _GIVEN_IN_PYTHON}
    return fill


def is_learned(fill: nn.Module | None) -> bool:
    if not isinstance(fill, CHInpaint):
        return False
    own = fill.potential.parameters() if isinstance(fill.potential, nn.Module) else ()
    return fill.learnable or any(parameter.requires_grad for parameter in own)


def make_fill(fill: dict[str, Any] | str | None) -> nn.Module | None:
    if fill is None or fill == "none":
        return None
    if not isinstance(fill, str):
        if fill.get("potential") == _GIVEN_IN_PYTHON:
            raise ValueError(
                "its filter's potential was a module, of which only the weights are stored; load "
                "it with filter=, and give that module as the potential again"
            )
        if fill.get("potential") == "learned":
            fill = fill | {"potential": LearnedPotential()}
        return CHInpaint(**fill)
    check_choice("filter", fill, NAMES)
    if fill in _peers.PEERS:
        return PeerFill(fill)
    preset: Any = "steered" if fill == "default" else fill  # with a guess, "auto" is another
    return CHInpaint(preset=preset)


class PeerFill(nn.Module):
    """Another library's inpainter on images in [-1, 1]. It sees 8 bits, and passes no gradient."""

    radius = _peers.RADIUS

    def __init__(self, name: str) -> None:
        super().__init__()
        _peers.check_installed([name])
        self.name = name

    def forward(self, image: Tensor, mask: Tensor) -> Tensor:
        pixels = ((image.detach().float() + 1) * 127.5).round().clamp(0, 255).byte()
        if image.ndim == 4 and image.shape[1] == 3 and (mask == mask[:, :1]).all():
            filled = self._filled(pixels.movedim(1, -1), mask[:, 0]).movedim(-1, 1)
        else:
            planes = (x.reshape(-1, *image.shape[-2:]) for x in (pixels, mask))
            filled = self._filled(*planes).view(image.shape)
        return torch.where(mask, to_phase(filled).to(image), image)

    def _filled(self, pixels: Tensor, masks: Tensor) -> Tensor:
        images, holes = (x.cpu().contiguous().numpy() for x in (pixels, masks))
        return torch.from_numpy(_peers.fill_each(self.name, images, holes, self.radius))
