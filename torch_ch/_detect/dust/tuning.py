"""The settings of "dust" that are not learned."""

from typing import NamedTuple


class Tuning(NamedTuple):
    likely: float = -0.5  # the network's score, throughout a piece
    certain: float = 4.0  # and that from which a picture is worth further looks
    least_change: float = 0.015  # of the range, that the fill must make to a marked pixel
    reductions: tuple[int, ...] = (3, 9)  # for the wide and soft defects of a fine scan
    smallest: int = 48  # the shorter side of a reduced image
    most_looks: int = 4  # at a picture, in other orientations
    large: int = 6_000_000  # pixels, in all looks
    plausible: float = 0.06  # the share of a picture that may be dust without a warning
    # A polarity is a large scan's only one if it is certain on this share, and so many times more.
    dusty: float = 1 / 2000
    dominance: float = 10
    # Print: a page is this bare, within this of its ground, and has crowds of so many letters of so
    # many pixels, which lie within so many of each other and cover that share.
    bare: float = 0.7
    ground_noise: float = 0.06
    letters: int = 3
    letter_area: int = 24
    letter_spacing: int = 25
    ink_cover: float = 0.06


TUNING = Tuning()
