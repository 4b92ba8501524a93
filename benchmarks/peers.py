"""OpenCV at its quickest, and at its best."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from torch_ch._experiments.content import Table
from torch_ch.training._peers import PEERS, TITLES, fill_each

Filler = Callable[[np.ndarray, np.ndarray], np.ndarray]
RADII = (1, 2, 3, 5, 8)
METHODS = ("telea", "navier_stokes")

QUICKEST = partial(PEERS["navier_stokes"], radius=1)
"""For one image. Telea's method and wider radii are slower on every table here."""


def title(method: str, radius: int) -> str:
    return f"{TITLES[method]}, radius {radius}"


OPENCV: dict[str, Filler] = {
    title(method, radius): partial(fill_each, method, radius=radius)
    for method in METHODS
    for radius in RADII
}


def at_best_radius(table: Table, column: str, best: Callable[..., Sequence[str]] = max) -> Table:
    """Of the rows of each of OpenCV's methods, only the best in that column stays."""
    at = list(table.header).index(column)
    kept = [
        best(own, key=lambda row: float(row[at]))
        for method in METHODS
        if (own := [row for row in table.rows if row[0].startswith(f"{TITLES[method]}, ")])
    ]
    return table._replace(rows=[x for x in table.rows if x[0] not in OPENCV or x in kept])


def closest_to(images: np.ndarray, damages: Sequence[np.ndarray]) -> tuple[str, int]:
    """The method and radius whose fills of these images have the least squared error."""

    def error(method: str, radius: int) -> float:
        fills = (fill_each(method, images, masks, radius) for masks in damages)
        return sum(float(np.square(x - images.astype(np.float32)).mean()) for x in fills)

    return min(
        ((method, radius) for method in METHODS for radius in RADII), key=lambda x: error(*x)
    )
