"""The settings of "dust" that are not learned."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Scores of the network.
    candidate_score: float = -0.5  # throughout a piece
    speck_score: float = 1.0  # enough for a speck in a dusty picture
    confident_score: float = 4.0  # from here a piece is evidence that its picture is dusty
    penalty: float = 3.8  # more is needed without such evidence
    size_penalty: float = 1.6  # and more again, for four times a speck's area
    # The evidence.
    speck_area: int = 25  # pixels
    dusty_count: int = 8  # confident pieces, in a small picture
    counted_area: float = 1.5e6  # pixels; a picture of this size needs twice as many
    usual_width: float = 1.3  # a piece whose `relative_width` is above this is unlike them
    beyond_range: tuple[float, float] = 0.08, 0.19  # from a tone that a picture has to one of dust
    even_grain: tuple[float, float] = 1.5, 1.9  # busy over calm, from a fine scan to a sharp one
    grain: tuple[float, float] = 1e-3, 0.04  # the least and the most, of the range
    # The search.
    reductions: tuple[int, ...] = (3, 9)  # for the wide and soft defects of a fine scan
    smallest: int = 48  # the shorter side of a reduced image
    most_rotations: int = 4
    large: int = 6_000_000  # pixels, in all the rotations
    least_change: float = 0.015  # of the range, that the fill must make to a marked pixel
    plausible: float = 0.06  # the share of a picture that may be dust without a warning
    # A large scan has one polarity if that is confident on this share, and so many times more.
    dusty_share: float = 1 / 2000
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
