"""State dicts and checkpoints, read without running code from them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ._files.atomic import atomic_path


def read_tensors(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # unpickling raises nearly anything on a broken file
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values; write it again, "
            "as torch.save(model.state_dict(), path) does"
        ) from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} holds a {type(stored).__name__}; save the model's state_dict()")
    return stored


def write_tensors(state: Mapping[str, Tensor], path: Path) -> None:
    # Into an open file, as torch would store the name of a path.
    with atomic_path(path) as partial, partial.open("wb") as file:
        torch.save({name: x.cpu() for name, x in state.items()}, file)
    print(f"Wrote {path}")


def load_whole(module: nn.Module, state: Mapping[str, Any], path: Path, remedy: str) -> None:
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        first = str(error).split("\n")[1:2] or [str(error)]
        raise ValueError(
            f"{path} does not fit the model ({first[0].strip()[:200]}); {remedy}"
        ) from error
