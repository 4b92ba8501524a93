"""Digits with damage, the same under any batch size and any number of processes."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from .._options import count
from . import _damages
from ._digits import Digits, load_digits, to_phase

Batch = tuple[Tensor, Tensor, Tensor, Tensor]


class DigitsDataModule(LightningDataModule):
    """Batches of (undamaged images in [-1, 1], masks, labels, indices); images are (N, 28, 28).

    Args:
        dataset: "mnist" or "fashion_mnist".
        data_dir: a folder that holds it. Without one, TORCH_CH_DATA_DIR, or else a download.
        train_damage: drawn afresh in each epoch. One of none, A, B, C, D, rows:COUNT,
            pixels:FRACTION, band:FIRST:LAST, box:SIZE, or random for a mixture.
        damage: for validation, test and prediction. As above, or "suite" for the nine damages.
        batch_size: for training, in each process.
        eval_batch_size: for everything else.
        validation_share: the end of the training set that is held out.
        seed: of the damage and the order of the training images.
        num_workers: of each DataLoader.
    """

    def __init__(
        self,
        dataset: str = "mnist",
        data_dir: str | None = None,
        train_damage: str = "none",
        damage: str = "none",
        batch_size: int = 32,
        eval_batch_size: int = 1024,
        validation_share: float = 0.05,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        if not 0 <= validation_share < 1:
            raise ValueError(f"validation_share must be in [0, 1), got {validation_share}")
        self._dataset, self._data_dir = dataset, data_dir
        self._train_damage = train_damage
        self.damages: tuple[str, ...] = _damages.SUITE if damage == "suite" else (damage,)
        self._batch_size = count("batch_size", batch_size, 1)
        self._eval_batch_size = count("eval_batch_size", eval_batch_size, 1)
        self._validation_share = validation_share
        self._seed = count("seed", seed, 0)
        self._num_workers = count("num_workers", num_workers, 0)
        self._digits: Digits | None = None
        for name in (train_damage, *self.damages):
            _damages.masks(name, seed, torch.arange(1))  # a misspelt name fails now

    @property
    def digits(self) -> Digits:
        if self._digits is None:
            self._digits = load_digits(self._dataset, self._data_dir)
        return self._digits

    def train_dataloader(self) -> DataLoader[Any]:
        images, labels = (x[: self._training_count()] for x in self.digits[:2])
        return self._loader(images, labels, self._train_damage, training=True)

    def val_dataloader(self) -> list[DataLoader[Any]]:
        images, labels = (x[self._training_count() :] for x in self.digits[:2])
        return [self._loader(images, labels, name) for name in self.damages if len(labels)]

    def test_dataloader(self) -> list[DataLoader[Any]]:
        images, labels = self.digits.test_images, self.digits.test_labels
        return [self._loader(images, labels, name) for name in self.damages]

    def predict_dataloader(self) -> list[DataLoader[Any]]:
        return self.test_dataloader()

    def _training_count(self) -> int:
        return round(len(self.digits.train_labels) * (1 - self._validation_share))

    def _loader(
        self, images: Tensor, labels: Tensor, damage: str, *, training: bool = False
    ) -> DataLoader[Any]:
        dataset = _DamagedDigits(images, labels, damage, self._seed)
        size, rank = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        return DataLoader(
            dataset,
            batch_size=self._batch_size if training else self._eval_batch_size,
            sampler=_Sampler(dataset, size, rank, shuffle=training, seed=self._seed),
            collate_fn=tuple,
            num_workers=self._num_workers,
        )


class _DamagedDigits(Dataset[Batch]):
    """Index i is image i mod len, under the damage numbered i. Whole batches are made at once."""

    def __init__(self, images: Tensor, labels: Tensor, damage: str, seed: int) -> None:
        self.images, self.labels, self.damage, self.seed = images, labels, damage, seed

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, number: int) -> Batch:
        image, mask, label, index = self.__getitems__([number])
        return image[0], mask[0], label[0], index[0]

    def __getitems__(self, numbers: list[int]) -> Batch:
        drawn = torch.tensor(numbers)
        index = drawn % len(self)
        masks = _damages.masks(self.damage, self.seed, drawn)
        return to_phase(self.images[index]), masks, self.labels[index], index


class _Sampler(DistributedSampler[int]):
    """Training moves on to new damage in each epoch. Evaluation never pads a rank's share, as
    the base class would, so no image is counted twice."""

    def __iter__(self) -> Iterator[int]:
        if not self.shuffle:
            return iter(self._share())
        offset = (self.epoch + 1) * self._images()
        return (offset + index for index in super().__iter__())

    def __len__(self) -> int:
        return super().__len__() if self.shuffle else len(self._share())

    def _images(self) -> int:
        return len(self.dataset)  # type: ignore[arg-type]

    def _share(self) -> range:
        return range(self.rank, self._images(), self.num_replicas)
