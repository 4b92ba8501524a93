"""Every contender over batch sizes and image sizes, with quality beside time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skimage.data
import torch
from matplotlib.figure import Figure
from PIL import Image

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table
from torch_ch.training._peers import fill_each

from .common import PICTURES, best_seconds, half_damaged_digits, psnr
from .peers import METHODS, OPENCV, title

Filler = Callable[..., Any]
_paper = partial(inpaint, preset="paper", value_range=(0, 255))

# The filler, its threads, and the most pixels that it is given in one image and in a batch.
_CONTENDERS: dict[str, tuple[Filler, int, float, float]] = {
    "`steered`": (inpaint, 1, np.inf, np.inf),
    "`steered`, 2 threads": (inpaint, 2, np.inf, np.inf),
    "`paper`": (_paper, 1, 1024**2, np.inf),
    "`paper`, 2 threads": (_paper, 2, 1024**2, np.inf),
    "`steered`, torch backend": (partial(inpaint, backend="torch"), 1, 512**2, 10 * 784),
    **{title(x, 1): (OPENCV[title(x, 1)], 1, np.inf, 100 * 784) for x in METHODS},
    "Biharmonic": (partial(fill_each, "biharmonic"), 1, 1024**2, 100 * 784),
}


def _compare(
    heading: str, unit: str, cases: dict[int, tuple[np.ndarray, np.ndarray]], plot: str
) -> Table:
    cells: dict[str, list[str]] = {name: [] for name in _CONTENDERS}
    curves: dict[str, dict[int, float]] = {name: {} for name in _CONTENDERS}
    for size, (images, masks) in cases.items():
        grey, results = np.where(masks, np.uint8(128), images), {}

        def run(name: str) -> None:
            filler, threads, _, most = _CONTENDERS[name]
            count = int(max(1, min(len(images), most / images[0].size)))  # noqa: B023
            torch.set_num_threads(threads)
            results[name] = filler(grey[:count], masks[:count])  # noqa: B023

        able = [name for name, limits in _CONTENDERS.items() if images[0].size <= limits[2]]
        rounds = 1 if images.size > 2e5 else 3
        seconds = best_seconds({name: partial(run, name) for name in able}, rounds)
        for name in _CONTENDERS:
            if name not in able:
                cells[name].append("not run")
                continue
            count = len(results[name])
            curves[name][size] = milliseconds = 1e3 * seconds[name] / count
            quality = psnr((results[name] - images[:count].astype(float))[masks[:count]])
            shown = f"{milliseconds:,.0f}" if milliseconds >= 100 else f"{milliseconds:.3g}"
            cells[name].append(f"{shown} ({quality:.1f})")
    _plot(heading, unit, curves).savefig(PICTURES / plot, dpi=90)
    header = [unit, *(f"{size:,}" for size in cases)]
    return Table(heading, header, [[name, *row] for name, row in cells.items()])


def _plot(heading: str, unit: str, curves: dict[str, dict[int, float]]) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        style = "o-" if name.startswith("`") else "s--"
        axes.loglog(
            list(curve), list(curve.values()), style, markersize=4, label=name.replace("`", "")
        )
    axes.set(title=heading, xlabel=unit, ylabel="Milliseconds an image")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    return figure


def batches() -> Table:
    images, masks = half_damaged_digits(10_000)
    cases = {count: (images[:count], masks[:count]) for count in (1, 10, 100, 1000, 10_000)}
    return _compare("Digits with half their pixels damaged", "Batch", cases, "speed_by_batch.png")


def sizes() -> Table:
    photograph, cases = Image.fromarray(skimage.data.camera()), {}
    for side in (28, 128, 512, 1024, 4096):
        image = np.array(photograph.resize((side, side), Image.Resampling.LANCZOS))
        mask = damage.scratches(image.shape, max(1, side // 64), 5, seed=0).numpy()
        cases[side] = image[None], mask[None]
    return _compare("One photograph with 5-pixel scratches", "Side", cases, "speed_by_size.png")
