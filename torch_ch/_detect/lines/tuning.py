"""The settings of "lines". Tones are shares of the range."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Stuck lines. Lengths are in pixels.
    shortest_line: int = 8
    thickest_band: int = 32
    slenderness: int = 8  # the least length of a part of a line, in thicknesses
    least_seen: float = 0.3  # the share of a line that may be read
    faintest: float = 0.02
    foreign: float = 0.6  # the share of each side that lacks a whole row's value
    ground_share: float = 0.25  # of a row, from which a value is the picture's ground
    gradient: float = 0.9  # the share of a row that lies between its sides, in a ramp
    lively: float = 0.8  # the share of a side that varies, which makes any jump visible
    edge_chance: float = 2e-3  # that dead rows have made a band at the edge
    thickest_cut: int = 4  # on a plain ground, or in the ground's own value
    cut_seen: float = 0.9
    cut_alike: float = 0.5  # how far its two sides agree
    cut_onward: float = 0.7  # the most that they change further out, against its jump
    abrupt: float = 1.2  # the least jump of a part of a line, against that change
    abrupt_if_clipped: float = 2.5
    part_foreign: float = 0.8
    part_lively: float = 0.15
    most_in_a_halftone: int = 4  # lines; an ordered dither has more of its own

    # Stripes. Sizes are against the stripe's own.
    widest: int = 4  # pixels
    crossing: float = 0.92  # the share of a photograph that a stripe must cross
    sudden_in_a_frame: float = 1.4  # the root of its first step, against that of the next
    sudden_in_a_photograph: float = 1.2
    least_departure: float = 2.4  # standard deviations of the noise, for most of its pixels
    switch: float = 9.0  # the log of the odds against its beginning or ending at one row
    # Below a spectral line's, for one column and more.
    shoulders: tuple[float, float] = (
        0.15,
        0.07,
    )
    evenness: float = 2.5  # the most that one of its columns departs
    edge: float = 0.5  # the most that its two sides differ, over its length
    edge_in_a_row: float = 0.3  # and in a row, beyond the noise
    ragged: float = 0.5  # the change along it, from which it is print


TUNING = Tuning()
