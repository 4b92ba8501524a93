"""A user's classifier, built from its class_path. A checkpoint may name one too, but is trusted
less than the user."""

import importlib.util
import inspect
import pkgutil
import sys
import warnings
from pathlib import Path
from typing import Any

from torch import nn

_LIBRARIES = ("torch.nn.", "torchvision.models.", "timm.", "transformers.", "torch_ch.MLP")
# With these set, a loader runs code from the model's files, or sends its requests elsewhere.
_RUNS_CODE = {"trust_remote_code", "trust_repo", "code_revision", "custom_generate", "proxies"}
_RUNS_CODE |= {"use_kernels", "kernel_config", "allow_all_kernels", "allow_pickle", "pickle_module"}
_OWN_CHOICE = "if you trust it, name the classifier yourself, with --model or classifier="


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
    maker = _maker(path)
    if _is_hub_loader(maker):  # or it would ask on the terminal
        arguments.setdefault("trust_remote_code", False)
    try:
        if _is_hub_loader(maker) and "pretrained_model_name_or_path" in arguments:
            return maker(arguments.pop("pretrained_model_name_or_path"), **arguments)
        return maker(**_with_parts_built(arguments))
    except (
        ImportError,
        AttributeError,
        KeyError,
        TypeError,
        ValueError,
        OSError,
        RuntimeError,
    ) as error:
        raise ValueError(f"the classifier {path} cannot be built: {error!r}") from error


def _with_parts_built(value: Any) -> Any:
    if isinstance(value, dict):
        is_spec = "class_path" in value
        return built(value) if is_spec else {k: _with_parts_built(x) for k, x in value.items()}
    return [_with_parts_built(x) for x in value] if isinstance(value, list) else value


def _maker(path: str) -> Any:
    try:
        maker = pkgutil.resolve_name(path)
        if not (_is_hub_loader(maker) or _makes_a_module(maker)):
            raise TypeError(
                "name a subclass of nn.Module, a function annotated to return one, or the "
                "from_pretrained of a transformers model"
            )
    except (ImportError, AttributeError, NameError, TypeError, ValueError, OSError) as error:
        raise ValueError(f"the classifier {path} cannot be built: {error!r}") from error
    return maker


def _is_hub_loader(maker: Any) -> bool:
    owner, library = getattr(maker, "__self__", None), sys.modules.get("transformers")
    if library is None or not isinstance(owner, type) or maker.__name__ != "from_pretrained":
        return False
    is_auto = owner.__module__.startswith("transformers.") and owner.__name__.startswith(
        "AutoModel"
    )
    return is_auto or issubclass(owner, library.PreTrainedModel)


def _makes_a_module(maker: Any) -> bool:
    if inspect.isfunction(maker):
        made = inspect.signature(maker).return_annotation
        maker = inspect.signature(maker, eval_str=isinstance(made, str)).return_annotation
    return isinstance(maker, type) and issubclass(maker, nn.Module)


def check_stored(value: Any, name: str = "") -> None:
    """Of a checkpoint's options, before anything that they name is imported or built."""
    is_unsafe = (name in _RUNS_CODE and value) or (name == "weights_only" and not value)
    is_remote = name.endswith("_implementation") and "/" in str(value)  # a kernel from the hub
    # jsonargparse would parse a string, and build what that names.
    if is_unsafe or is_remote or (isinstance(value, str) and "class_path" in value):
        raise ValueError(
            f"the checkpoint passes {name}={value!r}, which can run code; {_OWN_CHOICE}"
        )
    if name == "class_path":
        _check_stored_path(str(value))
    elif isinstance(value, dict):
        for key in sorted(value, key=lambda key: key == "class_path"):  # a refusal comes first
            check_stored(value[key], str(key).rpartition(".")[2])
    elif isinstance(value, (list, tuple)):
        for item in value:
            check_stored(item, name)


def _check_stored_path(path: str) -> None:
    if not path.startswith(_LIBRARIES) or _is_in_working_folder(path.partition(".")[0]):
        warnings.warn(
            f"the checkpoint names {path}, which is from none of the known model libraries. Its "
            "module is now imported, and so run. To have nothing imported that the file names, "
            "give the classifier yourself, with --model or classifier=",
            stacklevel=2,
        )
    _maker(path)


def _is_in_working_folder(package: str) -> bool:
    found = None if package in sys.modules else importlib.util.find_spec(package)
    places = found and (found.submodule_search_locations or [found.origin or ""])
    return any(Path(place).parent.resolve() == Path.cwd().resolve() for place in places or ())
