"""How well the default preset fills, beside the peers and with parts of it taken away."""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw

from torch_ch import ConvergenceError, damage, inpaint
from torch_ch._experiments import classifiers
from torch_ch._experiments.content import Table
from torch_ch._experiments.peers import TITLES, fill_each
from torch_ch.training import DigitsDataModule, _damages

from .common import data_dir, half_damaged_digits, psnr, scan

Filler = Callable[[np.ndarray, np.ndarray], np.ndarray]
_WIDTHS = (2, 4, 8, 16)
_CROP = 96


def _ours(images: np.ndarray, masks: np.ndarray, **options: Any) -> np.ndarray:
    colour = -1 if images.ndim > masks.ndim else None
    return inpaint(images.astype(np.float32), masks, channel_axis=colour, **options)


_FILLERS: dict[str, Filler] = {
    "**`auto`**": _ours,
    "`auto`, the smooth fill alone (`steps=0`)": partial(_ours, steps=0),
    '`auto`, `tone="grey"`': partial(_ours, tone="grey"),
    '`auto`, `tone="binary"`': partial(_ours, tone="binary"),
    "`paper`": partial(_ours, preset="paper", value_range=(0, 255)),
    **{title: partial(fill_each, name) for name, title in TITLES.items()},
}


def digits() -> Table:
    data = DigitsDataModule(data_dir=str(data_dir()), validation_share=0)
    with tempfile.TemporaryDirectory() as folder:
        classifiers.train_paper_classifier(data, Path(folder, "model.ckpt"), 10, 0)
        classifier = classifiers.load(Path(folder, "model.ckpt")).classifier
    images, labels = data.digits.test_images[:2000].numpy(), data.digits.test_labels[:2000]
    suite = [_damages.masks(name, 0, torch.arange(2000)).numpy() for name in _damages.SUITE]
    rows = []
    for name, filler in _FILLERS.items():
        scores = []
        for masks in suite:
            restored = filler(images, masks).astype(np.float32)
            right = classifier(torch.from_numpy(restored) / 127.5 - 1).argmax(1) == labels
            scores.append((right.float().mean(), psnr(restored - images)))
        accuracy, decibels = np.mean(scores, 0)
        rows.append([name, f"{accuracy:.3f}", f"{decibels:.2f}"])
    return Table("Nine-damage suite", ["", "Accuracy", "PSNR, dB"], rows)


def _crops(image: np.ndarray, count: int, random: np.random.Generator) -> list[np.ndarray]:
    """Crops that are not nearly blank."""
    crops: list[np.ndarray] = []
    while len(crops) < count:
        top, left = (random.integers(side - _CROP) for side in image.shape[:2])
        crop = image[top : top + _CROP, left : left + _CROP]
        if crop.std((0, 1)).max() > image.std((0, 1)).max() / 2:
            crops.append(crop)
    return crops


def _shapes(random: np.random.Generator) -> np.ndarray:
    image = Image.new("L", (_CROP, _CROP))
    draw = ImageDraw.Draw(image)
    corner, size = random.uniform(-10, 70, 2), random.uniform(15, 60, 2)
    draw.ellipse([*corner, *(corner + size)], 255)
    draw.polygon(random.uniform(0, _CROP, 6).tolist(), 255)
    draw.line(random.uniform(-20, _CROP + 20, 4).tolist(), 255, int(random.integers(4, 16)))
    return np.array(image)


def _by_width(
    title: str, sets: dict[str, list[np.ndarray]], score: Callable[[np.ndarray], float]
) -> Table:
    """`score` takes the errors in one image's damage. Columns are means over images."""
    rows = []
    for name, filler in _FILLERS.items():
        scores = np.zeros((len(sets), len(_WIDTHS)))
        for (i, crops), (j, width) in itertools.product(
            enumerate(sets.values()), enumerate(_WIDTHS)
        ):
            images = np.stack(crops)
            masks = damage.scratches(images.shape[:3], 2, width, seed=width).numpy()
            errors = filler(images, masks) - images.astype(float)
            scores[i, j] = np.mean([score(e[m]) for e, m in zip(errors, masks, strict=True)])
        rows.append(
            [name, *(f"{x:.2f}" for x in (*scores.mean(0), *scores.mean(1), scores.mean()))]
        )
    return Table(title, ["", *(f"{width} px" for width in _WIDTHS), *sets, "Mean"], rows)


def binary() -> Table:
    random = np.random.default_rng(1)
    pages = map(scan, ("patent.png", "feyn.tif", "feyn-fract.tif", "test1.png"))
    sets = {
        "Shapes": [_shapes(random) for _ in range(120)],
        "Scans": [crop for page in pages for crop in _crops(page, 30, random)],
    }
    return _by_width("Wrong pixels, %", sets, lambda errors: 100 * np.mean(np.abs(errors) > 127.5))


def photographs() -> Table:
    random = np.random.default_rng(1)
    names = {"Grey": ("camera", "gravel", "grass"), "Colour": ("astronaut", "chelsea", "coffee")}
    sets = {
        kind: [crop for name in group for crop in _crops(getattr(skimage.data, name)(), 20, random)]
        for kind, group in names.items()
    }
    return _by_width("PSNR in the damage, dB", sets, psnr)


def convergence() -> Table:
    pixels, masks = half_damaged_digits(16)
    grid = list(itertools.product(np.logspace(-2, 6, 9), (0.25, 0.5, 1, 2, 4), (0.01, 0.1, 1, 10)))
    rows = []
    for scheme, dtype in itertools.product(("red_black", "sequential"), ("float32", "float64")):
        images, converged = (pixels / 127.5 - 1).astype(dtype), 0
        for fidelity, epsilon, dt in grid:
            try:
                inpaint(
                    images,
                    masks,
                    preset="paper",
                    scheme=scheme,
                    fidelity=fidelity,
                    epsilon=epsilon,
                    dt=dt,
                )
                converged += 1
            except ConvergenceError:
                pass
        rows.append([f"{scheme}, {dtype}", f"{converged} of {len(grid)}"])
    return Table("Convergence", ["", "Settings that converge"], rows)
