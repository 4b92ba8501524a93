"""Draws each fill on scikit-image's brick and grass, which are CC0."""

import sys
from pathlib import Path

import numpy as np
import skimage.data
from matplotlib.figure import Figure

from torch_ch import damage, inpaint


def main(path: Path) -> None:
    shape, shown = (256, 256), np.s_[64:192, 64:192]
    box = np.zeros(shape, bool)
    box[104:152, 104:152] = True
    cases = [
        (skimage.data.brick(), damage.random_pixels(shape, 0.8, seed=0).numpy()),
        (skimage.data.brick(), damage.scratches(shape, 9, 9, seed=1).numpy()),
        (skimage.data.grass(), box),
    ]
    titles = "Damaged", "steered", "textured", "textured, grain=1", "The truth"
    figure = Figure((10, 6.25), layout="constrained")
    for row, (axes, (texture, mask)) in enumerate(zip(figure.subplots(3, 5), cases, strict=True)):
        image = texture[: shape[0], : shape[1]]
        fills = (inpaint(image, mask, preset="textured", grain=grain) for grain in (0, 1))
        panels = np.where(mask, 0, image), inpaint(image, mask), *fills, image
        for axis, panel, title in zip(axes, panels, titles, strict=True):
            axis.imshow(panel[shown], "gray", vmin=0, vmax=230, interpolation="nearest")
            axis.set(title="" if row else title)
            axis.set_axis_off()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
