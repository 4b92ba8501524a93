"""The joint preset on the photographs that its settings were chosen on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table
from torch_ch.training._peers import PEERS, TITLES

from .common import PICTURES, best_seconds, data_dir, mean_psnr, scratched_mask
from .peers import METHODS, RADII, title
from .quality import ours

_SIDE = 256
_DAMAGES: dict[str, Callable[..., Tensor]] = {
    "p50": partial(damage.random_pixels, fraction=0.5),
    "p80": partial(damage.random_pixels, fraction=0.8),
    **{f"s{width}": partial(damage.scratches, count=4, width=width) for width in (1, 3, 8, 16)},
    **{f"b{side}": partial(damage.box, size=side) for side in (16, 48)},
}


def _middles(side: int) -> np.ndarray:
    crops = []
    for path in sorted(data_dir().glob("photos/*/*.??g")):
        image = np.array(Image.open(path).convert("RGB"))
        top, left = ((size - side) // 2 for size in image.shape[:2])
        crops += [image[top : top + side, left : left + side]] * (min(top, left) >= 0)
    return np.stack(crops)


def beside_steered() -> Table:
    images, units = _middles(_SIDE).astype(np.float32), np.array([1000, 1, 1], np.float32)
    scores = []
    for draw in _DAMAGES.values():
        masks = draw(images.shape[:3], seed=0).numpy()
        fills = ours(images, masks, preset="steered"), ours(images, masks)
        rescaled = ours(images * units, masks) / units
        scores.append([mean_psnr(x, images, masks) for x in (*fills, rescaled)])
    steered, joint, rescaled = np.vstack([scores, np.mean(scores, 0)]).T
    rows = [
        ["`steered`", *(f"{x:.2f}" for x in steered)],
        ["`joint`, less that", *(f"{x:+.2f}" for x in joint - steered)],
        ["Red times 1,000, less `joint`", *(f"{round(x, 2) + 0:+.2f}" for x in rescaled - joint)],
    ]
    return Table("PSNR in the damage, dB", ["", *_DAMAGES, "Mean"], rows)


def time_and_quality() -> Table:
    images = _middles(512)[::7]
    masks = np.stack([scratched_mask(512, seed=seed) for seed in range(len(images))])
    grey = np.where(masks[..., None], np.uint8(128), images)
    curves: dict[str, dict[str, Callable[..., Any]]] = {
        f"`{preset}`": {
            f"`{preset}`, {passes} pass{'es' * (passes > 1)}": partial(
                inpaint, channel_axis=-1, preset=preset, passes=passes
            )
            for passes in (1, 2)
        }
        for preset in ("joint", "steered", "textured")
    }
    for method in METHODS:
        curves[TITLES[method]] = {title(method, x): partial(PEERS[method], radius=x) for x in RADII}
    curves["Biharmonic"] = {"Biharmonic": partial(PEERS["biharmonic"])}
    fills = {name: fill for curve in curves.values() for name, fill in curve.items()}
    results = {}

    def run(name: str) -> None:
        results[name] = [fills[name](*x) for x in zip(grey, masks, strict=True)]

    seconds = best_seconds({name: partial(run, name) for name in fills}, 7)
    points = {
        name: (
            1e3 * seconds[name] / len(images),
            mean_psnr(np.stack(results[name]), images, masks),
        )
        for name in fills
    }
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        style = "o-" if label.startswith("`") else "s--"
        axes.semilogx(*zip(*map(points.get, curve), strict=True), style, label=label.strip("`"))
        for name in curve:
            number = "".join(filter(str.isdigit, name))
            axes.annotate(number, points[name], (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xlabel="Milliseconds for a photograph", ylabel="PSNR in the damage, dB")
    axes.set_title("The numbers are our passes, and OpenCV's radius")
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right center")
    figure.savefig(PICTURES / "time_and_quality.png", dpi=90)
    rows = [[name, f"{time:.1f}", f"{quality:.2f}"] for name, (time, quality) in points.items()]
    return Table("Time and quality", ["", "ms", "PSNR, dB"], rows)
