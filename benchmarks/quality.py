"""How well the default preset fills, beside the peers and the other presets."""

import itertools
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import Image, ImageDraw

from torch_ch import ConvergenceError, damage, inpaint
from torch_ch._core.choices import Scheme
from torch_ch._experiments.content import Table
from torch_ch._learned.layer import LearnedInpaint
from torch_ch.training._peers import fill_each

from .common import classic_pictures, data_dir, half_damaged_digits, psnr, scan
from .peers import OPENCV, Filler, at_best_radius

_WIDTHS = (2, 4, 8, 16)
_CROP = 96
_WEIGHTS = Path(__file__).parents[1] / "train/weights"


def ours(images: np.ndarray, masks: np.ndarray, **options: Any) -> np.ndarray:
    colour = -1 if images.ndim > masks.ndim else None
    return inpaint(images.astype(np.float32), masks, channel_axis=colour, **options)


_FILLERS: dict[str, Filler] = {
    "**Default**": ours,
    "Default, 4 passes": partial(ours, passes=4),
    "`multiscale`": partial(ours, preset="multiscale"),
    "`paper`": partial(ours, preset="paper", value_range=(0, 255)),
    **OPENCV,
    "Biharmonic": partial(fill_each, "biharmonic"),
}


_ON_PHOTOGRAPHS = {"`textured`": partial(ours, preset="textured")} | {
    name: filler for name, filler in _FILLERS.items() if name != "`paper`"
}


def classic() -> Table:
    named = classic_pictures()
    pictures = [picture[None] for picture in named.values()]
    masks = [damage.random_pixels(x.shape, 0.5, seed=k).numpy() for k, x in enumerate(pictures)]
    rows = []
    for name, filler in _ON_PHOTOGRAPHS.items():
        scores = [
            psnr(filler(x, m) - x.astype(float)) for x, m in zip(pictures, masks, strict=True)
        ]
        rows.append([name, *(f"{x:.2f}" for x in (*scores, np.mean(scores)))])
    names = [name.strip("0123456789_").capitalize() for name in named]
    return at_best_radius(Table("PSNR, dB", ["", *names, "Mean"], rows), "Mean")


def xphoto(method: int, images: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """OpenCV contrib's fills of colour images. SHIFTMAP asks for Lab."""
    there, back = cv2.COLOR_RGB2BGR, cv2.COLOR_BGR2RGB
    if method == cv2.xphoto.INPAINT_SHIFTMAP:
        there, back = cv2.COLOR_RGB2Lab, cv2.COLOR_Lab2RGB
    results = images.copy()
    for image, mask, result in zip(images, masks, results, strict=True):
        known, filled = (~mask).astype(np.uint8), np.empty_like(image)
        cv2.xphoto.inpaint(cv2.cvtColor(image, there) * known[..., None], known, filled, method)
        result[mask] = cv2.cvtColor(filled, back)[mask]
    return results


def kodak() -> Table:
    more = {"FSR_FAST": partial(xphoto, cv2.xphoto.INPAINT_FSR_FAST)}
    return at_best_radius(on_kodak(_ON_PHOTOGRAPHS | more), "Mean")


def learned() -> Table:
    sys.path.append(str(_WEIGHTS.parent))  # as for its script
    from fill import WithoutSolver

    layers = {
        "Network and solver": LearnedInpaint(_WEIGHTS / "fill.pt", channel_axis=-1),
        "The network alone": WithoutSolver(_WEIGHTS / "no_solver.pt", channel_axis=-1),
    }
    fillers = {name: partial(_through, layer) for name, layer in layers.items()}
    with torch.inference_mode():
        return on_kodak(fillers | {"The default": ours, "4 passes": partial(ours, passes=4)})


def _through(layer: LearnedInpaint, images: np.ndarray, masks: np.ndarray) -> np.ndarray:
    return layer(images.astype(np.float32), masks)


def on_kodak(fillers: Mapping[str, Filler]) -> Table:
    stored = np.load(data_dir() / "benchmarks/kodak_crops.npz")
    images, damages = stored["image"], [name for name in stored if name != "image"]
    rows = []
    for name, filler in fillers.items():
        start, scores = time.perf_counter(), []
        for masks in (stored[kind] for kind in damages):
            errors = filler(images, masks) - images.astype(float)
            scores.append(np.mean([psnr(e[m]) for e, m in zip(errors, masks, strict=True)]))
        each = 1e3 * (time.perf_counter() - start) / (len(images) * len(damages))
        rows.append([name, *(f"{x:.2f}" for x in (*scores, np.mean(scores))), f"{each:,.1f}"])
    return Table("PSNR in the damage, dB", ["", *damages, "Mean", "ms for a crop"], rows)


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
    table = _by_width("Wrong pixels, %", sets, lambda errors: 100 * np.mean(np.abs(errors) > 127.5))
    return at_best_radius(table, "Mean", min)


def convergence() -> Table:
    pixels, masks = half_damaged_digits(16)
    grid = list(itertools.product(np.logspace(-2, 6, 9), (0.25, 0.5, 1, 2, 4), (0.01, 0.1, 1, 10)))
    rows = []
    schemes: tuple[Scheme, ...] = ("red_black", "sequential")
    for scheme, dtype in itertools.product(schemes, ("float32", "float64")):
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
