"""Random crops of a folder of images, for the recipes that need no labels."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset

from torch_ch._core.options import count
from torch_ch._files.page import FileProblem
from torch_ch.training import _pictures
from torch_ch.training._loader import check_validation_share, loader

Example = tuple[Tensor, ...]


class CropsDataModule(LightningDataModule):
    """Batches of whatever `example` makes of a crop.

    Args:
        folder: A folder with images at any depth. If they exceed 1 GB, the middle of each is kept.
        crop: The side of a training image, in pixels.
        batch_size: The number of crops in a batch, in each process.
        crops_per_epoch: The number of crops in an epoch. Each is drawn afresh.
        validation_share: The share of the images that is held out.
        seed: The seed of the crops and their damage.
        num_workers: The number of worker processes of each DataLoader.
    """

    def __init__(
        self,
        folder: str,
        crop: int = 96,
        batch_size: int = 8,
        crops_per_epoch: int = 2000,
        validation_share: float = 0.05,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        check_validation_share(validation_share)
        self._paths = _pictures.image_paths(Path(folder).expanduser())
        if not self._paths:
            raise ValueError(f"{folder} holds no images; name a folder that does")
        self.crop = count("crop", crop, 24)
        self._crops_per_epoch = count("crops_per_epoch", crops_per_epoch, 1)
        self._held = min(math.ceil(validation_share * len(self._paths)), len(self._paths) - 1)
        self._options: dict[str, Any] = {
            "seed": count("seed", seed, 0),
            "batch_size": count("batch_size", batch_size, 1),
            "num_workers": count("num_workers", num_workers, 0),
        }
        self._images = _pictures.Packed([])

    def example(self, image: Tensor, random: np.random.Generator) -> Example:
        """From a whole image, (C, H, W) on the scale of 0 to 255."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets `example`, and with it this object, but needs no trainer."""
        return vars(self) | {"trainer": None}

    def setup(self, stage: str) -> None:
        if not self._images:
            images = _pictures.read_each(self._paths, self._read)
            order = np.random.default_rng(0).permutation(len(images))
            shuffled: list[Tensor | None] = [images[k] for k in order]
            del images
            self._images = _pictures.Packed(shuffled)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(
            range(self._held, len(self._paths)), self._crops_per_epoch, training=True
        )

    def val_dataloader(self) -> list[DataLoader[Any]]:
        held, crops = range(self._held), math.ceil(self._crops_per_epoch / 10)
        return [self._loader(held, crops, training=False)] if held else []

    def _read(self, path: Path) -> Tensor:
        image = _pictures.read(path)
        if min(image.shape[1:]) < self.crop:
            raise FileProblem(f"it is smaller than a crop of {self.crop}; or lower --data.crop")
        room = _pictures.CACHE_BYTES // (len(self._paths) * len(image) * image.element_size())
        if image[0].numel() <= room:
            return image
        side = max(math.isqrt(room), self.crop)
        top, left = (max(0, extent - side) // 2 for extent in image.shape[1:])
        return image[:, top : top + side, left : left + side].clone()

    def _loader(self, chosen: range, crops: int, *, training: bool) -> DataLoader[Any]:
        examples = _Examples(self._images, chosen, self.example, crops, self._options["seed"])
        return loader(examples, self.trainer, training=training, **self._options)


class _Examples(Dataset[Example]):
    """An example depends on the seed and its number alone."""

    def __init__(
        self,
        images: _pictures.Packed,
        chosen: range,
        make: Callable[..., Example],
        length: int,
        seed: int,
    ) -> None:
        self.images, self.chosen = images, chosen
        self.make, self.length, self.seed = make, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, number: int) -> Example:
        random = np.random.default_rng([self.seed, number])
        return self.make(self.images[self.chosen[random.integers(len(self.chosen))]], random)

    def __getitems__(self, numbers: list[int]) -> Example:
        return tuple(map(torch.stack, zip(*(self[number] for number in numbers), strict=True)))


def random_crop(image: Tensor, side: int, reduction: float, random: np.random.Generator) -> Tensor:
    """(C, side, side) from 0 to 1, in any of the eight orientations."""
    taken = min(round(side * reduction), *image.shape[1:])
    top, left = (random.integers(extent - taken + 1) for extent in image.shape[1:])
    crop = image[:, top : top + taken, left : left + taken] / 255
    if taken != side:
        crop = functional.interpolate(crop[None], side, mode="bicubic", antialias=True)[0]
    crop = crop.rot90(int(random.integers(4)), (1, 2))
    return (crop.flip(1) if random.random() < 0.5 else crop).clamp(0, 1)
