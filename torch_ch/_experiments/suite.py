"""Checkpoints side by side on the nine-damage suite."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..training import DigitsDataModule
from ..training._damages import SUITE
from ..training._digits import SUBSET_NOTICE
from .classifiers import load, quiet_trainer
from .content import Table


def evaluate_checkpoints(
    checkpoints: Sequence[Path],
    data_dir: Path | None,
    dataset: str,
    seed: int,
    batch_size: int,
    **trainer_flags: Any,
) -> None:
    folder = None if data_dir is None else str(data_dir)
    data = DigitsDataModule(dataset, folder, eval_batch_size=batch_size, seed=seed)
    data.damages = (*SUITE, "none")
    note = SUBSET_NOTICE if data.digits.subset else ""
    columns = []
    models = [load(checkpoint) for checkpoint in checkpoints]
    with quiet_trainer(**trainer_flags) as trainer:
        for model in models:
            logged = trainer.test(model, data, verbose=False)[0]
            right = [logged[f"test/{name}/correct"] for name in data.damages]
            images = logged["test/none/images"]
            accuracy = [*right[:-1], sum(right[:-1]) / len(SUITE), right[-1]]
            columns.append([f"{count / images:.4f}" for count in accuracy])
    if trainer.is_global_zero:
        rows = list(zip([*SUITE, "mean of nine", "clean"], *columns, strict=True))
        header = ["Damage", *map(str, checkpoints)]
        print(Table(f"Accuracy on {images:,.0f} test images", header, rows, note).as_text())
