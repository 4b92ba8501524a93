"""The paper's classifier, with or without a filter in front."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from .._mlp import MLP
from .._module import CHInpaint
from .._options import count, number
from ._datamodule import Batch
from ._guess import GuessNetwork

_FORMAT_KEY, _FORMAT_VERSION = "torch_ch_format_version", 2


class DigitClassifier(LightningModule):
    """`model(image, mask)` gives logits for (N, 28, 28) images in [-1, 1].

    Args:
        filter: the options of `CHInpaint`. With None there is no filter, and damage is grey.
        train_through_filter: else the filter is used in evaluation only, as in the paper.
        guess_width: the channels of a network that predicts the filter's start; 0 for none.
        reconstruction_weight: of the restored image's mean squared error in the loss.
        learning_rate: Adam's.
        one_cycle: warms up to `learning_rate` and anneals from it, and does not hold it.
    """

    def __init__(
        self,
        filter: dict[str, Any] | None = None,
        train_through_filter: bool = False,
        guess_width: int = 0,
        reconstruction_weight: float = 0.0,
        learning_rate: float = 1e-3,
        one_cycle: bool = False,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        learned = guess_width or (filter or {}).get("learnable")
        if (train_through_filter and filter is None) or (learned and not train_through_filter):
            raise ValueError(
                "train_through_filter needs a filter, and a learnable filter or a guess network "
                "needs train_through_filter"
            )
        number("learning_rate", learning_rate)
        number("reconstruction_weight", reconstruction_weight, zero_allowed=True)
        self.classifier = MLP()
        self.filter = None if filter is None else CHInpaint(**filter)
        self.guess = GuessNetwork(count("guess_width", guess_width, 2)) if guess_width else None
        self._counts: dict[int, Tensor] = {}

    def restore(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        """What the classifier sees. Without a mask, NaN pixels are the damage."""
        if image.ndim == 4:
            mask = mask.squeeze(1) if mask is not None and mask.ndim == 4 else mask
            return self.restore(image.squeeze(1), mask).unsqueeze(1)
        mask = image.isnan() if mask is None else mask.bool().expand(image.shape)
        if self.filter is None:
            return image.masked_fill(mask, 0)
        guess = None if self.guess is None else self.guess(image, mask)
        return self.filter(image, mask, initial_guess=guess)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.classifier(self.restore(image, mask))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        image, mask, label, _ = batch
        through = self.hparams["train_through_filter"]
        seen = self.restore(image, mask) if through else image.masked_fill(mask, 0)
        loss = nn.functional.cross_entropy(self.classifier(seen), label)
        if weight := self.hparams["reconstruction_weight"]:
            loss = loss + weight * nn.functional.mse_loss(seen, image)
        if batch_idx % 50 == 0:  # logging costs as much as a step of this small network
            self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        labels = self.predict_step(batch, batch_idx)
        right = [labels[key] == labels["label"] for key in ("prediction", "without_filter")]
        counts = torch.stack([torch.ones_like(right[0]), *right]).sum(1)
        self._counts[dataloader_idx] = self._counts.get(dataloader_idx, 0) + counts

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(
        self, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        image, mask, label, index = batch
        return {
            "index": index,
            "label": label,
            "prediction": self(image, mask).argmax(1),
            "without_filter": self.classifier(image.masked_fill(mask, 0)).argmax(1),
        }

    def on_validation_epoch_end(self) -> None:
        self._log_accuracy("val", self.trainer.val_dataloaders, each=False)

    def on_test_epoch_end(self) -> None:
        self._log_accuracy("test", self.trainer.test_dataloaders, each=True)

    def _log_accuracy(self, stage: str, loaders: Any, *, each: bool) -> None:
        loaders = loaders if isinstance(loaders, list) else [loaders]
        nothing = torch.zeros(3, dtype=torch.long, device=self.device)
        own = torch.stack([self._counts.pop(k, nothing) for k in range(len(loaders))])
        counts = self.trainer.strategy.reduce(own, reduce_op="sum")
        accuracy = counts[:, 1:] / counts[:, :1]
        values = {
            "accuracy": accuracy[:, 0].mean(),
            "accuracy_without_filter": accuracy[:, 1].mean(),
        }
        for k, loader in enumerate(loaders if each else ()):
            name = getattr(loader.dataset, "damage", k)
            values |= {f"{name}/images": counts[k, 0], f"{name}/correct": counts[k, 1]}
            values[f"{name}/correct_without_filter"] = counts[k, 2]
        for key, value in values.items():
            # Every rank has the same value; the maximum tells Lightning so, and is exact.
            self.log(
                f"{stage}/{key}", value.float(), key == "accuracy", reduce_fx="max", sync_dist=True
            )

    def configure_optimizers(self) -> Any:
        rate = self.hparams["learning_rate"]
        # Fused Adam is much the quicker, but Lightning cannot clip its gradients under AMP.
        optimizer = torch.optim.Adam(
            self.parameters(), rate, fused=self.trainer.precision == "32-true"
        )
        if not self.hparams["one_cycle"]:
            return optimizer
        total = int(self.trainer.estimated_stepping_batches)
        if total < 1:
            raise ValueError("one_cycle needs a run of known length; set max_epochs or max_steps")

        def factor(step: int) -> float:
            return max(0.0, min((step + 1) / (0.1 * total), (total - step) / (0.9 * total), 1.0))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_FORMAT_KEY] = _FORMAT_VERSION
        if self.filter is not None and "preset" in self.filter._options:
            stored = checkpoint["hyper_parameters"]  # a filter from version 1 has a new name
            stored["filter"] = {**stored["filter"], "preset": self.filter._options["preset"]}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get(_FORMAT_KEY, 1)
        if version > _FORMAT_VERSION:
            raise ValueError("this checkpoint was written by a newer torch_ch; upgrade to read it")
        if version == 1 and self.filter is not None:
            self.filter._keep_meaning_of_version_1()
