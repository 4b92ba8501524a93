"""How well a model that knows only clean images reads damaged ones, behind each fill."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import seed_everything
from scipy import stats
from torch import Tensor, nn
from tqdm import tqdm

from torch_ch._experiments.classifiers import quiet_trainer
from torch_ch._experiments.content import Table
from torch_ch.training import ImageClassifier, ImageDataModule, _damages, _pictures
from torch_ch.training._digits import to_phase

from .common import data_dir
from .peers import closest_to, title

_DEFAULT = "**Default**"
_FASHION_FILLS = {"`paper`": "paper", _DEFAULT: "default"}
_DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
_FASHION_IMAGES = 5000

_IMAGENET_FILLS: dict[str, Any] = {
    _DEFAULT: {"channel_axis": 1},
    "Default with grain": {"grain": 1, "channel_axis": 1},
    "`textured`": {"preset": "textured", "channel_axis": 1},
    "`textured` with grain": {"preset": "textured", "grain": 1, "channel_axis": 1},
}
_IMAGENET_DAMAGES = ("rows:8", "pixels:0.5", "box:13")
_IMAGENET_MODELS: dict[str, dict[str, Any]] = {
    "ResNet-18": {
        "class_path": "timm.create_model",
        "init_args": {"model_name": "resnet18.a1_in1k", "pretrained": True},
    },
    "ViT-B/16": {
        "class_path": "transformers.AutoModelForImageClassification.from_pretrained",
        "init_args": {"pretrained_model_name_or_path": "google/vit-base-patch16-224"},
    },
}


def _with_baselines(
    fills: Mapping[str, Any], pixels: Tensor, damages: Sequence[str]
) -> dict[str, ImageClassifier]:
    """OpenCV gets the setting that restores the first hundred images best."""
    some, index = pixels[:100].byte(), torch.arange(100)
    masks = [_damages.masks(name, 0, index, some.shape[-2:]).numpy() for name in damages]
    method, radius = closest_to(
        (some.movedim(1, -1) if some.ndim == 4 else some).contiguous().numpy(), masks
    )
    opencv = ImageClassifier(method)
    opencv.filter.radius = radius  # type: ignore[union-attr]
    baselines = {"No fill": ImageClassifier("none"), title(method, radius): opencv}
    return baselines | {
        name: ImageClassifier(x) for name, x in {"Biharmonic": "biharmonic", **fills}.items()
    }


@torch.inference_mode()
def right_answers(
    models: Sequence[ImageClassifier],
    images: Tensor,
    labels: Tensor,
    fills: Mapping[str, ImageClassifier],
    damages: Sequence[str],
    batch_size: int,
) -> tuple[Tensor, Tensor]:
    """Clean, as (models, images); and damaged, as (models, images, fills, damages)."""
    clean = torch.zeros(len(models), len(images), dtype=torch.bool)
    damaged = torch.zeros(*clean.shape, len(fills), len(damages), dtype=torch.bool)

    def are_right(given: Tensor, index: Tensor) -> Tensor:
        return torch.stack([model(given).argmax(1) == labels[index] for model in models])

    for index in tqdm(torch.arange(len(images)).split(batch_size), leave=False):
        clean[:, index] = are_right(images[index], index)
        for d, name in enumerate(damages):
            masks = _damages.masks(name, 0, index, images.shape[-2:])
            for f, filler in enumerate(fills.values()):
                damaged[:, index, f, d] = are_right(filler.restore(images[index], masks), index)
    return clean, damaged


def with_interval(samples: Tensor) -> str:
    values = samples.double().numpy()
    half = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{100 * values.mean():.1f} ± {100 * half:.1f}"


def _by_fill(right: Tensor, fills: Mapping[str, Any], damages: Sequence[str]) -> list[list[str]]:
    """A header, and a row for each fill. `right` is (images, fills, damages)."""
    means = dict(zip(fills, right.double().mean(2).T, strict=True))
    rows = [["", *(f"`{name}`" for name in damages), "**Mean**", "Against the default"]]
    for k, (name, mean) in enumerate(means.items()):
        difference = "" if name == _DEFAULT else with_interval(mean - means[_DEFAULT])
        rows.append([name, *map(with_interval, (*right[:, k].T, mean)), difference])
    return rows


def _small_cnn() -> nn.Module:
    def stage(given: int, made: int) -> list[nn.Module]:
        return [nn.Conv2d(given, made, 3, padding=1), nn.MaxPool2d(2), nn.ReLU()]

    head = nn.Flatten(), nn.Linear(32 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(*stage(1, 16), *stage(16, 32), *head)


def fashion() -> Table:
    folder = str(_DEBIAN_FASHION) if _DEBIAN_FASHION.is_dir() else None
    data = ImageDataModule("fashion_mnist", folder, batch_size=128)
    seed_everything(0, verbose=False)
    model = ImageClassifier(
        learning_rate=0.004, one_cycle=True, classifier=_small_cnn(), mean=0.5, std=0.5
    )
    with quiet_trainer(accelerator="cpu", max_epochs=4, limit_val_batches=0) as trainer:
        trainer.fit(model, data)
    images, labels = to_phase(data.digits.test_images[:_FASHION_IMAGES]), data.digits.test_labels
    fills = _with_baselines(_FASHION_FILLS, data.digits.test_images, _damages.SUITE)
    clean, right = right_answers([model], images, labels, fills, _damages.SUITE, 250)
    header, *rows = zip(*_by_fill(right[0], fills, _damages.SUITE), strict=True)
    note = f"On clean images it scores {with_interval(clean[0])}."
    return Table("Accuracy, %", header, rows, note)


def imagenet() -> Table:
    paths = sorted((data_dir() / "benchmarks/imagenet").glob("*.jpg"))
    pictures = [_pictures.with_channels(_pictures.read(path), 3) for path in paths]
    images, labels = to_phase(torch.stack(pictures)), torch.tensor([int(x.stem) for x in paths])
    models = [ImageClassifier(classifier=x, frozen=True) for x in _IMAGENET_MODELS.values()]
    fills = _with_baselines(_IMAGENET_FILLS, torch.stack(pictures), _IMAGENET_DAMAGES)
    answers = right_answers(models, images, labels, fills, _IMAGENET_DAMAGES, 10)
    rows, on_clean = [], []
    for name, clean, right in zip(_IMAGENET_MODELS, *answers, strict=True):
        header, *by_fill = _by_fill(right, fills, _IMAGENET_DAMAGES)
        rows += [[f"***{name}***", *[""] * (len(header) - 1)], *by_fill]
        on_clean.append(f"{name} scores {with_interval(clean)}")
    note = f"On the {len(paths)} clean pictures, {' and '.join(on_clean)}."
    return Table("Accuracy, %", header, rows, note)
