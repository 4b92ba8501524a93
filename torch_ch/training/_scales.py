"""The mean and standard deviation that a classifier expects of an image in [0, 1]."""

import math
import sys
import warnings
from typing import Any, NamedTuple

import torch
import torchvision
from torch import nn

from .._core.options import number

Values = float | list[float] | None


class Scale(NamedTuple):
    mean: list[float]
    std: list[float]
    origin: str  # completes "which are ..."

    def unless_given(self, mean: Values, std: Values) -> "Scale":
        if mean is None and std is None:
            return self
        means, stds = (
            own if given is None else torch.tensor(given, dtype=torch.float64).flatten().tolist()
            for given, own in zip((mean, std), self[:2], strict=True)
        )
        if not means or not stds or not all(map(math.isfinite, means)):
            raise ValueError(
                f"mean and std each need one or more finite values, got {mean} and {std}"
            )
        return Scale(means, [number("std", value) for value in stds], "those that were given")


UNCHANGED = Scale([0.0], [1.0], "the defaults")
_IMAGENET = Scale([0.485, 0.456, 0.406], [0.229, 0.224, 0.225], "ImageNet's")
_LIBRARIES = ("torchvision.models.", "timm.models.", "transformers.models.")


def before_version_4(network: nn.Module) -> Scale:
    """What a checkpoint that stores no scale was trained with."""
    return _IMAGENET if type(network).__module__.startswith("torchvision.") else UNCHANGED


def own_scale(network: nn.Module) -> Scale:
    """Warns if it looks pretrained, and does not say."""
    scale = _of_timm(network) or _of_transformers(network) or _of_torchvision(network)
    if scale is None:
        kinds = {kind for module in network.modules() for kind in type(module).__mro__}
        if any(kind.__module__.startswith(_LIBRARIES) for kind in kinds):
            warnings.warn(
                "the classifier may be pretrained, but does not say how its images were scaled, so "
                "it gets them from 0 to 1. Give mean and std; 0 and 1 if that is right",
                stacklevel=3,
            )
        return UNCHANGED
    first = next((x for x in network.modules() if isinstance(x, nn.Conv2d)), None)
    if first is not None and first.in_channels != len(scale.mean):  # it was adapted, as for grey
        return scale._replace(
            mean=[sum(scale.mean) / len(scale.mean)], std=[sum(scale.std) / len(scale.std)]
        )
    return scale


def _of_timm(network: nn.Module) -> Scale | None:
    config = getattr(network, "pretrained_cfg", None)
    if not isinstance(config, dict) or not {"mean", "std"} <= config.keys():
        return None
    return Scale(list(config["mean"]), list(config["std"]), "those of its pretrained_cfg")


def _of_transformers(network: nn.Module) -> Scale | None:
    library: Any = sys.modules.get("transformers")
    if (
        library is None
        or not isinstance(network, library.PreTrainedModel)
        or not network.name_or_path
    ):
        return None
    try:
        processor = library.AutoImageProcessor.from_pretrained(
            network.name_or_path, trust_remote_code=False
        )
        white = 255 * (processor.rescale_factor if processor.do_rescale else 1)
        normal = (
            (processor.image_mean, processor.image_std)
            if getattr(processor, "do_normalize", None)
            else (0, 1)
        )
        mean, std = (
            (torch.tensor(x, dtype=torch.float64).flatten() / white).tolist() for x in normal
        )
    except (OSError, ValueError, TypeError, AttributeError, ImportError):
        return None
    return Scale(mean, std, "those of its image processor")


def _of_torchvision(network: nn.Module) -> Scale | None:
    """A model does not remember its weights, so it is known by its family and its size."""
    family, models = type(network).__module__, torchvision.models
    if not family.startswith("torchvision."):
        return None
    names = [
        name
        for name in models.list_models(models)
        if models.get_model_builder(name).__module__ == family
    ]
    size = sum(x.numel() for x in network.parameters())
    published = [models.get_model_weights(name).DEFAULT for name in names]
    if not published:
        return _IMAGENET
    transform = min(
        published, key=lambda weights: abs(weights.meta["num_params"] - size)
    ).transforms()
    return Scale(list(transform.mean), list(transform.std), "those of torchvision's weights")
