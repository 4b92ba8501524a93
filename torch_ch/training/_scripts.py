"""What the scripts in train/ share: configs in any encoding, plain errors, and checkpoints whose
options yield to the user's."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jsonargparse
from lightning.pytorch.cli import LightningCLI
from typing_extensions import Self

from .._files.tensors import load_whole, read_tensors
from .._files.text import read_text

_KEPT_BY_THE_OPTIMISER = ("learning_rate", "one_cycle", "frozen")


@contextlib.contextmanager
def _configs_in_any_encoding() -> Iterator[None]:
    """jsonargparse reads with the locale's encoding, and has no setting for it."""
    name = "read_text" if hasattr(jsonargparse.Path, "read_text") else "get_content"
    original = getattr(jsonargparse.Path, name)

    once = functools.cache(read_text)  # a config may be parsed twice, and may be a pipe

    def read(path: Any, *args: Any) -> str:
        local = Path(path.absolute)
        return once(local) if local.exists() else original(path, *args)

    with mock.patch.object(jsonargparse.Path, name, read):
        yield


def allow_local_imports() -> None:
    """So that a class_path finds a module in the working folder, as `python -m` would."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


class Script(LightningCLI):
    refit_remedy = "leave that option out"

    @classmethod
    def main(cls, model: type[Any], data: type[Any]) -> Self:
        allow_local_imports()
        try:
            return cls(model, data, save_config_kwargs={"overwrite": True})
        except (ValueError, TypeError, OSError) as error:
            sys.exit(f"error: {error}")

    @property
    def options(self) -> Any:
        return self.config[self.config.subcommand]

    @property
    def stored(self) -> dict[str, Any]:
        return self.checkpoint.get("hyper_parameters", {})

    def stored_defaults(self) -> dict[str, Any]:
        return {key: value for key, value in self.stored.items() if key in self.options.model}

    def parse_arguments(self, parser: Any, args: Any) -> None:
        """The checkpoint's options become the defaults; Lightning would let them overrule."""
        self.checkpoint: dict[str, Any] = {}
        with _configs_in_any_encoding():
            self.config = parser.parse_args(args)
            path = self.options.get("ckpt_path")
            if path and Path(path).is_file():
                self.checkpoint = read_tensors(Path(path))
                if "pytorch-lightning_version" not in self.checkpoint:
                    raise ValueError(f"{path} is not a checkpoint; give a state dict as weights")
                self._parser(self.config.subcommand).set_defaults(
                    {f"model.{key}": value for key, value in self.stored_defaults().items()}
                )
                self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        if self.config.subcommand != "fit":
            return
        stored, asked = self.stored, self.options.model
        for key in _KEPT_BY_THE_OPTIMISER:
            if key in stored and stored[key] != asked.get(key):
                raise ValueError(
                    f"a resumed run keeps its optimiser, so model.{key} stays {stored[key]} and "
                    f"cannot be {asked.get(key)}; {self.refit_remedy}"
                )

    def after_instantiate_classes(self) -> None:
        if self.checkpoint:
            path = Path(self.options.ckpt_path)
            load_whole(self.model, self.checkpoint["state_dict"], path, self.refit_remedy)
            self.checkpoint = {}  # the Trainer reads its own copy


class FitScript(Script):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {"fit": Script.subcommands()["fit"]}
