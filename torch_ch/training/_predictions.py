"""predictions.csv"""

import csv
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter

from .._files.atomic import atomic_path
from ._datamodule import ImageDataModule
from ._folder import Folder

_COLUMNS = ("index", "label", "prediction", "without_filter")


class PredictionWriter(BasePredictionWriter):
    """Writes all ranks' predictions into the trainer's root folder."""

    def write_on_epoch_end(
        self, trainer: Trainer, pl_module: LightningModule, predictions: Any, batch_indices: Any
    ) -> None:
        data = trainer.datamodule  # type: ignore[attr-defined]
        own = [
            (damage, *row)
            for damage, batches in zip(
                data.damages, predictions if len(data.damages) > 1 else [predictions], strict=True
            )
            for batch in batches
            for row in zip(*(batch[column].tolist() for column in _COLUMNS), strict=True)
        ]
        shares = [own] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, own)
        if trainer.is_global_zero:
            rows = _table(data, sorted(row for share in shares for row in share))
            path = Path(trainer.default_root_dir) / "predictions.csv"
            with (
                atomic_path(path) as partial,
                partial.open("w", newline="", encoding="utf-8", errors="replace") as file,
            ):
                csv.writer(file).writerows(rows)
            print(f"Wrote {path}")


def _table(data: ImageDataModule, rows: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    images, _, chosen = data._source.test()
    if not isinstance(images, Folder):
        return [("damage", *_COLUMNS), *rows]
    names = dict(enumerate(images.classes))
    table: list[tuple[Any, ...]] = [("damage", *_COLUMNS, "file", "class", "predicted_class")]
    for row in rows:
        _, index, label, prediction, _ = row
        file = images.paths[chosen[index]].relative_to(data.folder or "").as_posix()
        table.append((*row, *map(_as_text, (file, names[label], names.get(prediction, "")))))
    return table


def _as_text(name: str) -> str:
    """A spreadsheet would run it as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
