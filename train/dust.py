"""Trains the dust detector on a folder of photographs; README.md has the commands."""

from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from crops import Example
from dust_examples import DustyCrops
from muon import Muon
from torch_ch._core.options import count, number
from torch_ch._detect.dust.network import DustNetwork
from torch_ch._state_dicts import write_tensors
from torch_ch.training._schedule import in_one_cycle
from torch_ch.training._scripts import FitScript, Script

_KEPT = 600  # crops with false marks


class DustLearner(LightningModule):
    """Minimises the cost of mistakes, and writes weights.pt into the trainer's root folder.

    Args:
        replayed: Each batch gains this many earlier crops, on which there were false marks.
        learning_rate: The peak learning rate of the Muon optimiser's one cycle.
    """

    def __init__(self, replayed: int = 1, learning_rate: float = 0.015) -> None:
        super().__init__()
        self.save_hyperparameters()
        count("replayed", replayed, 0)
        number("learning_rate", learning_rate)
        self.network = DustNetwork().to(memory_format=torch.channels_last)
        for layer in self.network.modules():
            if isinstance(layer, nn.Conv2d) and layer.kernel_size != (1, 1):
                nn.init.kaiming_normal_(layer.weight, a=0.75)
                nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
        self._mistaken: list[Tensor] = []

    def training_step(self, batch: Example, batch_idx: int) -> Tensor:
        crops = torch.stack([*torch.stack(batch, 1), *self._replayed()])
        costs = self._costs(*crops.unbind(1))
        false_marks = (costs.detach() * (1 - crops[:, 1]))[: len(batch[0])].sum((1, 2))
        self._mistaken = [*self._mistaken[1 - _KEPT :], crops[false_marks.argmax()].clone()]
        self.log("cost", costs.mean(), prog_bar=True)
        return costs.mean()

    def validation_step(self, batch: Example, batch_idx: int) -> None:
        cost = self._costs(*batch).mean()
        self.log("held_out_cost", cost, prog_bar=True, sync_dist=True, batch_size=len(batch[0]))

    def configure_optimizers(self) -> Any:
        optimizer = Muon(self.parameters(), self.hparams["learning_rate"], weight_decay=0.01)
        return in_one_cycle(self.trainer, optimizer)

    def on_train_end(self) -> None:
        if self.trainer.is_global_zero:
            path = Path(self.trainer.default_root_dir, "weights.pt")
            write_tensors(self.network.state_dict(), path)

    def _costs(self, scans: Tensor, damaged: Tensor, cost: Tensor) -> Tensor:
        scores = self.network(scans)
        return functional.binary_cross_entropy_with_logits(scores, damaged, cost, reduction="none")

    def _replayed(self) -> list[Tensor]:
        chosen = torch.randperm(len(self._mistaken))[: self.hparams["replayed"]].tolist()
        return [self._mistaken[k].mT.rot90(int(torch.randint(4, ())), (1, 2)) for k in chosen]


def run() -> Script:
    return FitScript.main(DustLearner, DustyCrops)


if __name__ == "__main__":
    run()
