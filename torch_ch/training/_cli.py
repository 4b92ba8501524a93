"""The LightningCLI behind train/main.py."""

import re
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from . import _networks, _weights
from ._classifier import for_a_checkpoint
from ._predictions import PredictionWriter
from ._scripts import Script


class ClassifierScript(Script):
    refit_remedy = (
        "leave that option out, or give the checkpoint to --weights, which takes its classifier "
        "alone"
    )
    model: Any

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument(
            "--weights",
            type=str | None,
            help="The classifier's first weights: a state dict, or a checkpoint of this script.",
        )

    def parse_arguments(self, parser: Any, args: Any) -> None:
        """A bare class_path becomes a dict, so that later flags can add its init_args."""
        line = "\0".join(sys.argv[1:])
        line = re.sub(r"(--model\.classifier)[=\0](\w+\.[\w.]+)", r"\1={class_path: \2}", line)
        super().parse_arguments(parser, line.split("\0") if line else [])

    def stored_defaults(self) -> dict[str, Any]:
        """jsonargparse would take a class_path among its defaults for its own to build."""
        defaults = super().stored_defaults()
        defaults.pop("classifier", None)
        _networks.check_stored(defaults)
        return defaults

    def before_instantiate_classes(self) -> None:
        stored, asked = self.stored.get("classifier"), self.options.model.classifier or {}
        if stored and isinstance(asked, dict) and "class_path" not in asked:
            _networks.check_stored(_networks.as_spec(stored))
            self.options.model.classifier = _networks.as_spec(stored) | asked
        stored, asked = self.stored.get("filter"), self.options.model.filter
        # The config of a run that began in version 1 does not name the default of its day.
        resumed = self.subcommand == "fit" and isinstance(asked, dict)
        if resumed and stored == {"preset": "multiscale"} | asked:
            self.options.model.filter = stored

    def instantiate_classes(self) -> None:
        with for_a_checkpoint(names_classifier=False) if self.checkpoint else nullcontext():
            super().instantiate_classes()

    def after_instantiate_classes(self) -> None:
        super().after_instantiate_classes()
        if self.options.ckpt_path:
            if self.options.weights and self.subcommand != "fit":
                raise ValueError("--ckpt_path and --weights both give weights; set one to null")
            return
        learning = self.subcommand == "fit" and not self.options.model.frozen
        if self.options.weights:
            state = _weights.load_classifier(self.model, Path(self.options.weights))
            self.datamodule.load_state_dict({} if learning else state)
        elif not learning and _weights.has_random_classifier(self.model):
            raise ValueError(
                "the classifier's weights are random; give --ckpt_path, --weights, or a "
                "classifier that loads its own, as torchvision's do with weights=DEFAULT"
            )
        if self.subcommand != "fit" and self.model.guess is not None:
            raise ValueError("the guess network's weights are random; give --ckpt_path")

    def before_predict(self) -> None:
        self.trainer.callbacks.append(PredictionWriter("epoch"))  # type: ignore[attr-defined]
