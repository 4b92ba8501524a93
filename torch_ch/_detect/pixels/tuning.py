"""The settings of "pixels". Tones are shares of the range."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Salt and pepper.
    near_white: float = 0.03  # a pixel this close to an extreme may belong to its region
    least_density: float = 0.002  # on smooth ground
    busy_density: int = 20  # times that, on any darker ground
    most_density: float = 0.62
    like_density: float = 1.65  # the ratio within which pepper gives salt away
    darker: float = 0.85  # the tone below which a ground is
    smooth: float = 0.1  # the most that neighbours differ on smooth ground
    commoner: float = 2.5  # how many times commoner than the next tone white noise is
    apart: float = 7.7  # how many times further from white than from each other pixels lie
    apart_share: float = 0.25  # of the pairs of pixels, which must lie so
    chance: float = 1e-8  # that noise passes for a saturated region, at one place
    saturated_share: float = 0.64  # over halfway from a black ground's white to a white's

    # Spikes. A jump is the least by which a hot pixel passes its neighbours.
    jump: float = 0.12  # of the picture's contrast
    jump_in_grains: float = 4.1
    jump_in_counts: float = 6.5
    jump_in_texture: float = 1.3  # times the neighbours' spread, on top of those
    star: float = 0.22  # the least share of its peak that a star leaves on its neighbours
    star_slack: float = 1.5  # grains, by which noise may lower that
    line_end: float = 0.6  # the share of its height that a pixel's neighbour has on a line

    # Clusters and rays. Heights are in standard deviations of the noise.
    sharpest: float = 0.28  # what a star 1.5 pixels wide leaves on a neighbour
    margin: float = 0.75  # on that, for a single pixel
    slack: float = 2.5  # by which noise may lower a neighbour
    least_height: float = 5.3  # and as many counts again
    solid: float = 0.7  # the share of a peak's height that a wide thing keeps about it
    fall: float = 0.2  # to this share of its height, beside a pixel that is found
    rounds: int = 3  # in which the marks spread so
    cluster_significance: float = 1.25  # times the slack, by which a faint cluster's rim is too low
    cluster_evenness: int = 5  # the most that its heights differ, as a ratio
    largest_cluster: int = 9  # pixels
    shortest_line: int = 32  # pixels along a row or a column, which are left to "lines"
    clump_height: int = 7  # of any pixel where rays cross
    high_rim: int = 3  # times that, on most of the clump's rim
    rim_share: float = 0.85  # which is that most


TUNING = Tuning()
