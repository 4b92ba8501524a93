"""Runs of one value along the rows of images, and what lies on either side of them."""

from typing import NamedTuple

import numpy as np

_SAMPLES = 48  # of each side of a run


class Runs(NamedTuple):
    """A band is a run with the runs of its value that cover it, above and below."""

    image: np.ndarray
    row: np.ndarray
    start: np.ndarray
    length: np.ndarray
    value: np.ndarray
    top: np.ndarray
    bottom: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> "Runs":
        return Runs(*(field[chosen] for field in self))

    @property
    def thickness(self) -> np.ndarray:
        return self.bottom - self.top + 1

    def at_edge(self, height: int) -> np.ndarray:
        return (self.top == 0) | (self.bottom == height - 1)


class Sides(NamedTuple):
    """Means over the rows that border a band. Those of each side are (2, runs)."""

    apart: np.ndarray  # the share that lacks the run's value
    jump: np.ndarray  # the distance from that value
    onward: np.ndarray  # the distance from the next row out
    lively: np.ndarray  # the share where a third value follows along the row
    between: np.ndarray  # the share where one side is above the value and the other below
    alike: np.ndarray  # 1 if the sides are equal, and 0 if they leave the value in other places


def bridged(planes: np.ndarray) -> np.ndarray:
    """NaN takes the value before it in its row, or else the row's first."""
    known = ~np.isnan(planes)
    if known.all():
        return planes
    source = np.where(
        known, np.arange(planes.shape[2], dtype=np.int32), known.argmax(2)[..., None].astype("i4")
    )
    return np.take_along_axis(planes, np.maximum.accumulate(source, 2, out=source), 2)


def long_runs(planes: np.ndarray, shortest: int) -> Runs:
    count, height, width = planes.shape
    continued = np.zeros((count, height, width), bool)
    np.equal(planes[..., 1:], planes[..., :-1], out=continued[..., 1:])
    first, last = np.flatnonzero(np.diff(continued.ravel(), append=False)).reshape(-1, 2).T
    long = last - first + 1 >= shortest
    first, last = first[long], last[long]
    image, row, start = np.unravel_index(first, planes.shape)
    value, length = planes[image, row, start], last - first + 1

    def end_of_band(step: int) -> np.ndarray:
        begin, end = first + step * width, last + step * width
        other = np.searchsorted(first, (begin + end) // 2, "right") - 1
        shared = np.minimum(end, last[other]) - np.maximum(begin, first[other]) + 1
        covers = (shared >= 0.8 * length) & (value[other] == value) & (image[other] == image)
        following = np.where(covers, other, np.arange(len(first)))
        for _ in range(height.bit_length()):
            following = following[following]
        return row[following]

    return Runs(image, row, start, length, value, end_of_band(-1), end_of_band(1))


def sides(planes: np.ndarray, runs: Runs) -> Sides:
    """At the image's edge, the one side stands for both."""
    last_row, samples = planes.shape[1] - 1, min(_SAMPLES, planes.shape[2])
    places = (np.arange(samples) + 0.5) / samples
    columns = runs.start[:, None] + (runs.length[:, None] * places).astype(int)

    def beyond(distance: int) -> np.ndarray:
        rows = np.stack([runs.top - distance, runs.bottom + distance]).clip(0, last_row)
        rows = np.where([runs.top == 0, runs.bottom == last_row], rows[::-1], rows)
        return planes[runs.image[:, None], rows[..., None], columns] - runs.value[:, None]

    near = beyond(1)
    distance, same_way = np.abs(near), near[0] * near[1]
    overlap = (distance.min(0) * (same_way > 0)).sum(-1) / (distance.max(0).sum(-1) + 1e-30)
    return Sides(
        apart=(near != 0).mean(-1),
        jump=distance.mean(-1),
        onward=np.abs(beyond(2) - near).mean(-1),
        lively=((np.diff(near) != 0) & (near[..., 1:] * near[..., :-1] != 0)).mean(-1),
        between=(same_way < 0).mean(-1),
        alike=overlap,
    )
