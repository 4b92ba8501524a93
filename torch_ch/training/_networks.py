"""A user's classifier: built from its class_path, and given the scale that it expects."""

import inspect
import math
import pkgutil
from typing import Any

import torch
from torch import nn

from .._core.options import number

_IMAGENET = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


def as_spec(classifier: dict[str, Any] | str) -> dict[str, Any]:
    return {"class_path": classifier} if isinstance(classifier, str) else dict(classifier)


def built(classifier: dict[str, Any] | str | nn.Module) -> nn.Module:
    """jsonargparse would pass every default too, which breaks Swin, ResNeXt and ShuffleNet."""
    if isinstance(classifier, nn.Module):
        return classifier
    spec = as_spec(classifier)
    path = spec.pop("class_path", None)
    if not isinstance(path, str):
        raise ValueError("the classifier needs a class_path, such as torchvision.models.resnet18")
    # Flags such as --model.classifier.init_args.num_classes arrive beside init_args.
    arguments = {**(spec.pop("init_args", None) or {}), **(spec.pop("dict_kwargs", {})), **spec}
    try:
        maker = pkgutil.resolve_name(path)
        if not _makes_a_module(maker):  # a checkpoint must not be able to call just anything
            raise TypeError("name a subclass of nn.Module, or a function annotated to return one")
        return maker(**arguments)
    except (ImportError, AttributeError, KeyError, TypeError, ValueError, OSError) as error:
        raise ValueError(f"the classifier {path} cannot be built: {error!r}") from error


def _makes_a_module(maker: Any) -> bool:
    if inspect.isfunction(maker):
        made = inspect.signature(maker).return_annotation
        maker = inspect.signature(maker, eval_str=isinstance(made, str)).return_annotation
    return isinstance(maker, type) and issubclass(maker, nn.Module)


def normalisation(
    network: nn.Module | None, mean: float | list[float] | None, std: float | list[float] | None
) -> tuple[list[float], list[float]] | None:
    if network is None and mean is None and std is None:
        return None
    usual = _IMAGENET if type(network).__module__.startswith("torchvision.") else ([0.0], [1.0])
    means, stds = (
        default if given is None else torch.tensor(given, dtype=torch.float64).flatten().tolist()
        for given, default in zip((mean, std), usual, strict=True)
    )
    if not means or not stds or not all(map(math.isfinite, means)):
        raise ValueError(f"mean and std each need one or more finite values, got {mean} and {std}")
    return means, [number("std", value) for value in stds]
