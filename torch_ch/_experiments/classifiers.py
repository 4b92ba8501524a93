"""Trains and loads classifiers, without Lightning's chatter."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer, seed_everything
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm import tqdm

from .._files.atomic import atomic_path
from ..training import ImageClassifier, ImageDataModule


@contextlib.contextmanager
def quiet_trainer(**flags: Any) -> Iterator[Trainer]:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        yield Trainer(
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            **flags,
        )


def load(checkpoint: Path, **options: Any) -> ImageClassifier:
    try:
        model = ImageClassifier.load_from_checkpoint(
            checkpoint, "cpu", weights_only=True, **options
        )
    except Exception as error:  # unpickling raises nearly anything on a broken file
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"{checkpoint} is damaged, is not a torch_ch checkpoint, or needs its classifier's "
            f"module and --model ({reason})"
        ) from error
    return model.eval()


class _KeepEachEpoch(Callback):
    def __init__(self, checkpoint: Path, bar: tqdm) -> None:
        self._checkpoint, self._bar = checkpoint, bar

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with atomic_path(self._checkpoint) as partial:
            trainer.save_checkpoint(partial, weights_only=False)
        self._bar.update(trainer.current_epoch + 1 - self._bar.n)


def train_paper_classifier(data: ImageDataModule, checkpoint: Path, epochs: int, seed: int) -> None:
    """Continues from `checkpoint` if it exists, and writes it after each epoch."""
    seed_everything(seed, verbose=False)
    model = (
        load(checkpoint).train() if checkpoint.exists() else ImageClassifier({"preset": "paper"})
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # batches of 32 are too small to share
    try:
        with (
            tqdm(total=epochs, desc="Training", unit="epoch") as bar,
            quiet_trainer(
                accelerator="cpu",
                devices=1,
                plugins=[
                    LightningEnvironment()
                ],  # one process, whatever a scheduler's variables say
                max_epochs=epochs,
                limit_val_batches=0,
                callbacks=[_KeepEachEpoch(checkpoint, bar)],
            ) as trainer,
        ):
            trainer.fit(model, data, ckpt_path=checkpoint if checkpoint.exists() else None)
    finally:
        torch.set_num_threads(threads)
