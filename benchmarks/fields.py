"""Smooth fields, beside scikit-image's biharmonic fill."""

from functools import partial

import numpy as np
from matplotlib import cbook
from skimage.restoration import inpaint_biharmonic

from torch_ch import damage, inpaint
from torch_ch._experiments.content import Table

_SIDES = (4, 8, 16, 32, 64)


def elevation() -> np.ndarray:
    """The Jacksboro fault in metres, as matplotlib ships it."""
    with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as stored:
        return stored["elevation"].astype(np.float32)


def terrain() -> Table:
    ground, rows = elevation(), []
    inside = (20, ground.shape[0] - 8, ground.shape[1] - 8)
    holes = [
        np.pad(damage.box(inside, n, seed=n).numpy(), [(0, 0), (4, 4), (4, 4)]) for n in _SIDES
    ]
    fillers = {
        "`smooth`": partial(inpaint, preset="smooth"),
        "`steered`": inpaint,
        "Biharmonic": inpaint_biharmonic,
    }
    for name, filler in fillers.items():
        errors = [[(filler(ground, m) - ground)[m] for m in masks] for masks in holes]
        rows.append([name, *(f"{np.sqrt(np.mean(np.square(x))):.2f}" for x in errors)])
    return Table("RMS error, metres", ["Hole, pixels", *map(str, _SIDES)], rows)
