"""The LightningCLI behind train/main.py."""

import csv
import sys
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningCLI

from .._files.atomic import atomic_path
from ._classifier import DigitClassifier
from ._datamodule import DigitsDataModule

_COLUMNS = ("index", "label", "prediction", "without_filter")


class _PredictionWriter(BasePredictionWriter):
    """Writes all ranks' predictions to predictions.csv in the trainer's root folder."""

    def write_on_epoch_end(
        self, trainer: Trainer, pl_module: LightningModule, predictions: Any, batch_indices: Any
    ) -> None:
        damages = trainer.datamodule.damages  # type: ignore[attr-defined]
        own = [
            (damage, *row)
            for damage, batches in zip(
                damages, predictions if len(damages) > 1 else [predictions], strict=True
            )
            for batch in batches
            for row in zip(*(batch[column].tolist() for column in _COLUMNS), strict=True)
        ]
        shares = [own] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, own)
        if trainer.is_global_zero:
            path = Path(trainer.default_root_dir) / "predictions.csv"
            with atomic_path(path) as partial, partial.open("w", newline="") as file:
                rows = sorted(row for share in shares for row in share)
                csv.writer(file).writerows([("damage", *_COLUMNS), *rows])
            print(f"Wrote {path}")


class _Cli(LightningCLI):
    def before_predict(self) -> None:
        self.trainer.callbacks.append(_PredictionWriter("epoch"))  # type: ignore[attr-defined]


def run() -> None:
    try:
        _Cli(DigitClassifier, DigitsDataModule, save_config_kwargs={"overwrite": True})
    except UnicodeDecodeError as error:
        sys.exit(f"error: a config file is not UTF-8 ({error}); save it with that encoding")
    except (ValueError, TypeError, FileNotFoundError) as error:
        sys.exit(f"error: {error}")
