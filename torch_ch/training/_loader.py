"""Damaged batches, the same under any batch size and any number of processes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from . import _damages
from ._digits import to_phase
from ._folder import Folder

Batch = tuple[Tensor, Tensor, Tensor, Tensor]


class Selection(NamedTuple):
    """Some of a set of labelled images."""

    images: Tensor | Folder
    labels: Tensor
    chosen: Tensor


class DamagedImages(Dataset[Batch]):
    """Index i is image i mod len, under the damage numbered i. Whole batches are made at once."""

    def __init__(self, selection: Selection, damage: str, seed: int) -> None:
        self.selection, self.damage, self.seed = selection, damage, seed

    def __len__(self) -> int:
        return len(self.selection.chosen)

    def __getitem__(self, number: int) -> Batch:
        image, mask, label, index = self.__getitems__([number])
        return image[0], mask[0], label[0], index[0]

    def __getitems__(self, numbers: list[int]) -> Batch:
        images, labels, chosen = self.selection
        drawn = torch.tensor(numbers)
        index = drawn % len(self)
        pixels = images[chosen[index]]
        masks = _damages.masks(self.damage, self.seed, drawn, pixels.shape[-2:])
        return to_phase(pixels), masks, labels[chosen[index]], index


def check_validation_share(share: float) -> None:
    if not 0 <= share < 1:
        raise ValueError(f"validation_share must be in [0, 1), got {share}")


def loader(
    dataset: Dataset[Any], trainer: Trainer | None, *, training: bool, seed: int, **options: Any
) -> DataLoader[Any]:
    """For a data set that makes whole batches. Training goes on to new items in each epoch."""
    size, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
    sampler = _Sampler(dataset, size, rank, shuffle=training, seed=seed)
    return _LateLoader(dataset, sampler=sampler, collate_fn=tuple, **options)


class _LateLoader(DataLoader[Any]):
    """Workers start at the first batch: a resumed Trainer iterates before it sets the epoch."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        yield from super().__iter__()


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
