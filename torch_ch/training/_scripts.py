"""What the scripts in train/ share: configs in any encoding, plain errors, and checkpoints whose
options yield to the user's."""

import os
import sys
from pathlib import Path
from typing import Any

from lightning import Callback
from typing_extensions import Self

from .._state_dicts import load_whole, read_tensors
from ._lightning_private import Cli, configs_in_any_encoding

_KEPT_BY_THE_OPTIMISER = ("learning_rate", "one_cycle", "frozen")


class _FirstBatch(Callback):
    """Setting up ends when the Trainer has checked a batch, and starts on it."""

    has_started = False

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self.has_started = True

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = on_train_batch_start


def allow_local_imports() -> None:
    """So that a class_path finds a module in the working folder, as `python -m` would."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


class Script(Cli):
    refit_remedy = "leave that option out"

    @classmethod
    def main(cls, model: type[Any], data: type[Any]) -> Self:
        """A mistake in the options or the files ends in one line; a later error is raised."""
        allow_local_imports()
        first_batch = _FirstBatch()
        defaults = {"callbacks": [first_batch]}
        try:
            return cls(
                model, data, save_config_kwargs={"overwrite": True}, trainer_defaults=defaults
            )
        except (ValueError, TypeError, OSError) as error:
            if first_batch.has_started:
                raise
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
        with configs_in_any_encoding():
            self.config = parser.parse_args(args)
            path = self.options.get("ckpt_path")
            if path and Path(path).is_file():
                self.checkpoint = read_tensors(Path(path))
                if "pytorch-lightning_version" not in self.checkpoint:
                    raise ValueError(f"{path} is not a checkpoint; give a state dict as weights")
                self.subcommand_parser().set_defaults(
                    {f"model.{key}": value for key, value in self.stored_defaults().items()}
                )
                self.config = parser.parse_args(args)
        if self.config.subcommand == "fit":
            self._check_the_optimiser_is_kept()

    def _check_the_optimiser_is_kept(self) -> None:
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
