"""Trains `LearnedInpaint` on images without labels, by damaging them; see README.md."""

from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from crops import Example
from fill_examples import DamagedCrops
from torch_ch._core.options import number
from torch_ch._core.pixels import damage_of
from torch_ch._inpaint import inpaint
from torch_ch._learned.layer import LearnedInpaint
from torch_ch._learned.network import Refiner, blurred
from torch_ch._state_dicts import write_tensors
from torch_ch.training._schedule import adam
from torch_ch.training._scripts import FitScript, Script

_QUICKER = 6  # the spectral steps' few weights bear this much more than the U-Net's


class _Unsolved(Refiner):
    def solve_from(self, fill: Tensor, damaged: Tensor) -> Tensor:
        return fill


class WithoutSolver(LearnedInpaint):
    """The baseline: the same network, starting from the mean of the known pixels nearby."""

    def _new_network(self) -> Refiner:
        return _Unsolved()

    def _start(self, image: Tensor, mask: Tensor | None) -> Tensor:
        damaged = damage_of(image, mask).expand(image.shape)
        values, known = (
            x.reshape(-1, *image.shape[-2:])
            for x in (image.masked_fill(damaged, 0), (~damaged).to(image.dtype))
        )
        overall = values.sum((1, 2), keepdim=True) / known.sum((1, 2), keepdim=True).clamp(min=1)
        near = (blurred(values, 4) + 1e-4 * overall) / (blurred(known, 4) + 1e-4)
        return torch.where(damaged, near.view(image.shape), image)


class FillLearner(LightningModule):
    """Maximises the PSNR in the damage, and writes weights.pt into the trainer's root folder.

    Args:
        weights: A file to start from, such as train/weights/fill.pt.
        solver: False trains the same network without the solver, as a baseline.
        learning_rate: The peak learning rate of Adam's one cycle.
    """

    def __init__(
        self, weights: str | None = None, solver: bool = True, learning_rate: float = 3e-3
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        number("learning_rate", learning_rate)
        self.layer = (LearnedInpaint if solver else WithoutSolver)(weights=weights)

    def training_step(self, batch: Example, batch_idx: int) -> Tensor:
        decibels = _decibels(self.layer(*batch), *batch)
        self.log("dB", decibels, prog_bar=True)
        return -decibels

    def validation_step(self, batch: Example, batch_idx: int) -> None:
        gain = _decibels(self.layer(*batch), *batch) - _decibels(inpaint(*batch), *batch)
        self.log("gain_dB", gain, prog_bar=True, sync_dist=True, batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        network, rate = self.layer.network, self.hparams["learning_rate"]
        groups = [
            {"params": network.rounds.parameters(), "lr": _QUICKER * rate},
            {"params": network.blend.parameters()},
        ]
        return adam(self.trainer, groups, rate, one_cycle=True, betas=(0.9, 0.98))

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            write_tensors(
                self.layer.network.state_dict(), Path(self.trainer.default_root_dir, "weights.pt")
            )


def _decibels(filled: Tensor, image: Tensor, mask: Tensor) -> Tensor:
    error = (filled - image).square().sum((1, 2)) / mask.sum((1, 2)).clamp(min=1)
    return -10 * (error + 1e-5).log10().mean()


def run() -> Script:
    return FitScript.main(FillLearner, DamagedCrops)


if __name__ == "__main__":
    run()
