"""What every kind's `find` is told, beside the images and the pixels that it must not read."""

from typing import NamedTuple

SIGNS = {"both": (1, -1), "light": (1,), "dark": (-1,)}


class Search(NamedTuple):
    caution: float  # 1 by default, 4 at the lowest sensitivity and 1/4 at the highest
    signs: tuple[int, ...]  # 1 for light damage, and -1 for dark
