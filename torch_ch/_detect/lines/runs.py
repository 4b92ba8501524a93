"""Runs of one value along the rows of images, and what lies on either side of them."""

from typing import NamedTuple

import numpy as np

from ..windows import Places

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

    def places(self) -> Places:
        image, row, first = (x.repeat(self.length) for x in (self.image, self.row, self.start))
        earlier = (self.length.cumsum() - self.length).repeat(self.length)
        return image, row, first + np.arange(len(row)) - earlier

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
    rise: np.ndarray  # by how much the value is above both sides


def bridged(planes: np.ndarray) -> np.ndarray:
    """NaN takes the value before it in its row, or else the row's first."""
    if not np.isnan(planes.min()):
        return planes
    planes, width = planes.copy(), planes.shape[2]
    line = planes.reshape(-1)
    holes = np.flatnonzero(np.isnan(line))
    begins = (np.diff(holes, prepend=-2) > 1) | (holes % width == 0)
    first = holes[begins]
    length = np.diff(np.flatnonzero(begins), append=len(holes))
    source = np.where(first % width > 0, first - 1, first + length % width)
    line[holes] = line[source].repeat(length)
    return planes


def _ends_of_runs(planes: np.ndarray, shortest: int) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last pixel of each, as flat indices."""
    level, covered = planes[..., 1:] == planes[..., :-1], 2
    while covered < shortest:
        shift = min(covered - 1, shortest - covered)
        level, covered = level[..., shift:] & level[..., :-shift], covered + shift
    image, row = np.nonzero(level.any(2))
    turns = np.diff(level[image, row], prepend=False, append=False)
    line, column = (x.reshape(-1, 2).T for x in np.nonzero(turns))
    first, last = ((image * planes.shape[1] + row) * planes.shape[2])[line] + column
    return first, last + shortest - 2


def long_runs(planes: np.ndarray, shortest: int) -> Runs:
    height, width = planes.shape[1:]
    first, last = _ends_of_runs(planes, shortest)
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
        rise=-near.mean((0, -1)),
    )
