"""Rectangles of pixels, as a slice of rows and one of columns."""

import itertools
from collections.abc import Iterator

Size = tuple[int, int]  # height and width
Box = tuple[slice, slice]


def whole(size: Size) -> Box:
    return slice(0, size[0]), slice(0, size[1])


def size_of(box: Box) -> Size:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def grown(box: Box, margin: int, size: Size, multiple: int = 1) -> Box:
    """By at least `margin`, to the next multiple on each side, and within an image of `size`."""
    rows, columns = (
        slice(
            max(0, (x.start - margin) // multiple * multiple),
            min(n, -(-(x.stop + margin) // multiple) * multiple),
        )
        for x, n in zip(box, size, strict=True)
    )
    return rows, columns


def within(box: Box, outer: Box) -> Box:
    """What the two share, counted from the corner of `outer`."""
    rows, columns = (
        slice(max(x.start, y.start) - y.start, max(min(x.stop, y.stop), y.start) - y.start)
        for x, y in zip(box, outer, strict=True)
    )
    return rows, columns


def tiles(size: Size, tile: Size, box: Box | None = None) -> Iterator[tuple[tuple[int, int], Box]]:
    """The row, column and box of each tile of an image, or of those that `box` overlaps."""
    axes = (
        [(k, slice(k * n, min(k * n + n, end))) for k in range(x.start // n, -(-x.stop // n))]
        for x, n, end in zip(box or whole(size), tile, size, strict=True)
    )
    for (row, rows), (column, columns) in itertools.product(*axes):
        yield (row, column), (rows, columns)
