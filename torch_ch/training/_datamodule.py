"""Digits, or a folder of images by class, with damage."""

import math
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from .._core.options import count
from . import _damages, _folder
from ._digits import Digits, load_digits
from ._loader import DamagedImages, Selection, check_validation_share, loader

_MOST_PIXELS = 2**21  # in an evaluation batch from a folder


class ImageDataModule(LightningDataModule):
    """Batches of (undamaged images in [-1, 1], masks, labels, indices).

    Digits and their masks are (N, 28, 28). A folder gives (N, C, H, W), with masks of (N, H, W).

    Args:
        dataset: "mnist" or "fashion_mnist", unless there is a `folder`.
        data_dir: a folder that holds it. Without one, TORCH_CH_DATA_DIR, or else a download.
        train_damage: drawn afresh in each epoch. One of none, A, B, C, D, rows:COUNT,
            pixels:FRACTION, band:FIRST:LAST, box:SIZE, or random for a mixture. Lengths are in
            28ths of the image's side.
        damage: for validation, test and prediction. As above, or "suite" for the nine damages.
        batch_size: for training, in each process.
        eval_batch_size: for everything else; fewer if the images are large.
        validation_share: of the training set that is held out.
        seed: of the damage and the order of the training images.
        num_workers: of each DataLoader.
        folder: has a subfolder of images for each class, or train, val and test with those.
        size: a side, or height and width, that its images are scaled and cropped to. By default
            their usual one, up to 224.
        channels: 1 for grey or 3 for RGB. By default the most that any image has.
        classes: the names in the order of the model's outputs, or a text file with one on each
            line. By default the class folders, sorted.
    """

    # What an object that was pickled without these has.
    folder: Path | None = None
    _trained_on: Tensor | None = None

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
        *,
        folder: str | Path | None = None,
        size: int | tuple[int, int] | None = None,
        channels: int | None = None,
        classes: list[str | int] | str | None = None,
    ) -> None:
        super().__init__()
        check_validation_share(validation_share)
        if folder is None and (size, channels, classes) != (None, None, None):
            raise ValueError("size, channels and classes describe a folder of images; name one")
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
        if folder is not None:
            self.folder = Path(folder).expanduser()
            self._parts = _folder.parts_of(self.folder)
            self._size = None if size is None else _height_and_width(size)
            self._channels = None if channels is None else count("channels", channels, 1)
            self._classes = None if classes is None else _folder.class_names(classes)
            self._order_is_known = classes is not None
            self._opened: dict[str, _folder.Folder] = {}

    @property
    def digits(self) -> Digits:
        if self._digits is None:
            self._digits = load_digits(self._dataset, self._data_dir)
        return self._digits

    def train_dataloader(self) -> DataLoader[Any]:
        selection = self._training(held_out=False)
        if isinstance(selection.images, _folder.Folder):
            seen = selection.images.fingerprints[selection.chosen]
            before = [] if self._trained_on is None else [self._trained_on]
            self._trained_on = torch.cat([*before, seen]).unique()
        return self._loader(selection, self._train_damage, training=True)

    def val_dataloader(self) -> list[DataLoader[Any]]:
        apart = self.folder is not None and "val" in self._parts
        selection = self._whole("val") if apart else self._training(held_out=True)
        return [self._loader(selection, name) for name in self.damages if len(selection.chosen)]

    def test_dataloader(self) -> list[DataLoader[Any]]:
        selection = self._test()
        return [self._loader(selection, name) for name in self.damages]

    def predict_dataloader(self) -> list[DataLoader[Any]]:
        return self.test_dataloader()

    def state_dict(self) -> dict[str, Any]:
        """What makes another folder look to a model as this one did."""
        if self.folder is None:
            return {}
        return {
            "size": self._size,
            "channels": self._channels,
            "classes": self._classes,
            "order_is_known": self._order_is_known,
            "trained_on": self._trained_on,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict:
            return
        if self.folder is None:
            raise ValueError("this checkpoint was trained on a folder of images; name a folder")
        self._size = self._size or state_dict["size"]
        self._channels = self._channels or state_dict["channels"]
        self._classes = self._classes or state_dict["classes"]
        self._order_is_known |= state_dict["order_is_known"]
        self._trained_on = state_dict["trained_on"]

    def _check_outputs(self, outputs: int, *, learning: bool) -> None:
        """With outputs to spare, only training or a list of names says which class is which."""
        classes = 10 if self.folder is None else len(self._classes or ())
        if outputs < classes:
            raise ValueError(
                f"the classifier has {outputs} outputs for {classes} classes; give it one for "
                "each, as torchvision's num_classes does"
            )
        if self.folder is None:
            return
        self._order_is_known |= learning
        if outputs > classes and not self._order_is_known:
            raise ValueError(
                f"the classifier has {outputs} outputs and {self.folder} has {classes} classes, so "
                "which is which is unknown; give `classes`, the names in the order of the outputs"
            )

    def _open(self, part: str) -> _folder.Folder:
        if part not in self._parts:
            raise ValueError(f"{self.folder} has no {part} folder")
        if part not in self._opened:
            if self._classes is None or self._size is None:
                first = _folder.paths_by_class(next(iter(self._parts.values())))
                self._classes = self._classes or list(first)
                self._size = self._size or _folder.usual_size(
                    [path for paths in first.values() for path in paths]
                )
            root = self._parts[part]
            self._opened[part] = _folder.Folder(root, self._classes, self._size, self._channels)
            self._channels = self._opened[part].channels
        return self._opened[part]

    def _whole(self, part: str) -> Selection:
        images = self._open(part)
        return Selection(images, images.labels, torch.arange(len(images.labels)))

    def _training(self, *, held_out: bool) -> Selection:
        if self.folder is None:
            images, labels = self.digits[:2]
            index = torch.arange(len(labels))
            kept = round(len(labels) * (1 - self._validation_share))
            return Selection(images, labels, index[kept:] if held_out else index[:kept])
        folder = self._open("train")
        held = folder.held_out(0 if "val" in self._parts else self._validation_share)
        return Selection(folder, folder.labels, (held == held_out).nonzero()[:, 0])

    def _test(self) -> Selection:
        if self.folder is None:
            images, labels = self.digits[2:4]
            return Selection(images, labels, torch.arange(len(labels)))
        part = list(self._parts)[-1]
        if part != "train" or self._trained_on is None:
            return self._whole(part)
        folder = self._open(part)
        unseen = ~torch.isin(folder.fingerprints, self._trained_on.cpu())
        if not unseen.any():
            raise ValueError(f"the model was trained on every image in {self.folder}; name another")
        return Selection(folder, folder.labels, unseen.nonzero()[:, 0])

    def _loader(
        self, selection: Selection, damage: str, *, training: bool = False
    ) -> DataLoader[Any]:
        batch_size = self._batch_size if training else self._eval_batch_size
        if isinstance(selection.images, _folder.Folder) and not training:
            batch_size = min(batch_size, math.ceil(_MOST_PIXELS / math.prod(selection.images.size)))
        own = math.ceil(len(selection.chosen) / (self.trainer.world_size if self.trainer else 1))
        # Batch normalisation cannot train on a last batch of one image.
        lone = self.folder is not None and training and own > 1 and own % batch_size == 1
        return loader(
            DamagedImages(selection, damage, self._seed),
            self.trainer,
            training=training,
            seed=self._seed,
            batch_size=batch_size,
            num_workers=self._num_workers,
            drop_last=lone,
        )


def _height_and_width(size: int | tuple[int, int]) -> tuple[int, int]:
    height, width = size if isinstance(size, (tuple, list)) else (size, size)
    return count("size", height, 1), count("size", width, 1)


DigitsDataModule = ImageDataModule
