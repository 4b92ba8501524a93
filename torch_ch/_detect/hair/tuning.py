"""The settings of "hair". Heights are in 255ths of the range."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Sure hairs.
    widest: int = 11  # pixels
    smallest: int = 32  # the shorter side of an image
    large: int = 1200  # from this side on, an image has wider hairs too
    reduction: int = 3  # at which those are looked for
    faintest: int = 6
    contrast: float = 3.5  # times the ground's own detail
    softness: int = 4  # how much less a block counts where the curve has shoulders
    sure_blocks: int = 3  # that a thin hair needs
    shortest_in_a_crowd: int = 12  # cells, from which the hairs around speak for a piece

    # Following them. Ratios are to the height of the sure hairs nearby.
    lowest: int = 6  # how many times lower a hair of their tone may be
    highest: int = 3
    above_ground: float = 0.28  # the share of its height by which it passes the mean tone
    clear: int = 3  # times the mean height about it, from which it needs no arc
    lasting: float = 0.6  # the share of its height that it keeps along an arc
    knot: int = 9  # cells across, where hairs cross
    knot_tone: int = 8  # a knot's tone is within a hair's height over this


TUNING = Tuning()
