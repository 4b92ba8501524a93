"""Draws the manual's pictures, from the sample data of scikit-image and matplotlib."""

import os
import re
import runpy
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import skimage.data
from matplotlib.figure import Figure
from PIL import Image

from torch_ch import damage, inpaint
from torch_ch.training._peers import PEERS

from .common import DOCS, PICTURES
from .fields import elevation

EXAMPLES = DOCS.parent / "examples"


def _draw(
    name: str,
    titles: Sequence[str],
    rows: dict[str, Sequence[np.ndarray]],
    size: tuple[float, float],
) -> None:
    """Each row is shown on the scale of its last panel, and NaN is red."""
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(len(rows), len(titles), squeeze=False)
    grey = matplotlib.colormaps["gray"].with_extremes(bad="firebrick")
    for row, (label, panels) in zip(axes, rows.items(), strict=True):
        low, high = float(panels[-1].min()), float(panels[-1].max())
        for axis, panel in zip(row, panels, strict=True):
            axis.imshow(panel, grey, vmin=low, vmax=high, interpolation="nearest")
            axis.set(xticks=[], yticks=[], frame_on=False)
        row[0].set_ylabel(label)
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title)
    figure.savefig(PICTURES / name, dpi=100)


def _cover() -> None:
    """It also writes the files that the README's command restores."""
    cat = skimage.data.chelsea()[:260, 90:410]
    mask = damage.scratches(cat.shape[:2], 11, (5, 13), seed=4).numpy()
    scratched = np.where(mask[..., None], np.uint8(255), cat)
    Image.fromarray(scratched).save(EXAMPLES / "scratched.png")
    Image.fromarray(mask).save(EXAMPLES / "scratches.png")
    panels = {
        "Scratched": scratched,
        "OpenCV's Telea": PEERS["telea"](scratched, mask),
        "torch_ch, textured with grain": inpaint(
            scratched, mask, channel_axis=-1, preset="textured", grain=1
        ),
    }
    _draw("cover.png", list(panels), {"": list(panels.values())}, (9.9, 2.95))


def _texture() -> None:
    shape, shown = (256, 256), np.s_[64:192, 64:192]
    box = np.zeros(shape, bool)
    box[104:152, 104:152] = True
    cases = {
        "80 % missing": (skimage.data.brick(), damage.random_pixels(shape, 0.8, seed=0).numpy()),
        "Scratches": (skimage.data.brick(), damage.scratches(shape, 9, 9, seed=1).numpy()),
        "A wide hole": (skimage.data.grass(), box),
    }
    rows: dict[str, Sequence[np.ndarray]] = {}
    for label, (texture, mask) in cases.items():
        image = texture[: shape[0], : shape[1]]
        fills = (inpaint(image, mask, preset="textured", grain=grain) for grain in (0, 1))
        panels = np.where(mask, np.nan, image), inpaint(image, mask), *fills, image
        rows[label] = [panel[shown] for panel in panels]
    titles = "Damaged", "steered", "textured", "textured, grain=1", "The truth"
    _draw("texture.png", titles, rows, (10, 6.15))


def _presets() -> None:
    from torch_ch.training import ImageDataModule

    side = (96, 96)
    cases: dict[str, tuple[np.ndarray, Any]] = {
        "Photograph": (
            skimage.data.camera()[110:206, 230:326],
            damage.scratches(side, 5, 5, seed=2),
        ),
        "Pattern": (skimage.data.brick()[64:160, 64:160], damage.random_pixels(side, 0.8, seed=0)),
        "Terrain": (elevation()[100:148, 100:148], damage.scratches((48, 48), 4, 5, seed=0)),
        "Digit": (
            ImageDataModule().digits.test_images[0].numpy(),
            damage.random_rows((28, 28), 12, seed=0),
        ),
    }
    presets: Any = "steered", "textured", "smooth", "multiscale", "paper"
    rows: dict[str, Sequence[np.ndarray]] = {}
    for label, (image, mask) in cases.items():
        ends = float(image.min()), float(image.max())
        fills = [
            inpaint(image, mask, preset=preset, value_range=ends if preset == "paper" else None)
            for preset in presets
        ]
        rows[label] = [np.where(mask, np.nan, image), *fills, image]
    _draw("presets.png", ["Damaged", *presets, "The truth"], rows, (11.5, 6.75))


def _examples_and_tutorial() -> None:
    """They save their pictures in the working folder."""
    os.chdir(PICTURES)
    with matplotlib.rc_context({"savefig.dpi": 75}):
        for script in sorted(EXAMPLES.glob("*.py")):
            runpy.run_path(str(script))
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), {})


if __name__ == "__main__":
    matplotlib.use("agg")
    _cover()
    _texture()
    _presets()
    _examples_and_tutorial()
