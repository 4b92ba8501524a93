"""Some pixels of an image that may be larger than memory."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from .boxes import Box, Size, size_of, tiles, within


class Spool:
    """Keeps arrays in a temporary file."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()

    def add(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        """Returns the function that loads it again."""
        shape, dtype, length = array.shape, array.dtype, array.nbytes
        with self._lock:
            start = self._file.seek(0, 2)
            self._file.write(array.tobytes())

        def load() -> np.ndarray:
            with self._lock:
                self._file.seek(start)
                return np.frombuffer(self._file.read(length), dtype).reshape(shape)

        return load


class _Patch(NamedTuple):
    box: Box
    packed_flags: Callable[[], np.ndarray]
    values: Callable[[], np.ndarray] | None  # (flagged pixels, samples)

    def flags(self) -> np.ndarray:
        return np.unpackbits(self.packed_flags(), 1, size_of(self.box)[1]).view(bool)


class SparseImage:
    """Layers of flagged pixels, which may have values. It is quickest to read by its tiles."""

    def __init__(self, size: Size, tile: Size, spool: Spool) -> None:
        self._size, self._tile, self._spool = size, tile, spool
        self._patches: dict[tuple[int, int, int], list[_Patch]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._patches)

    def put(
        self, layer: int, box: Box, flags: np.ndarray, values: np.ndarray | None = None
    ) -> None:
        """Adds to what is flagged. The arrays cover `box`."""
        for place, tile in tiles(self._size, self._tile, box):
            part = within(tile, box)
            if (own := flags[part]).any():
                rows, columns = (
                    slice(x.start + y.start, x.stop + y.start)
                    for x, y in zip(part, box, strict=True)
                )
                kept = None if values is None else self._spool.add(values[part][_places(own)])
                patch = _Patch((rows, columns), self._spool.add(np.packbits(own, 1)), kept)
                self._patches[(layer, *place)].append(patch)

    def has_tile(self, layer: int, box: Box) -> bool:
        return any(self._over(layer, box))

    def flags(self, layer: int, box: Box) -> np.ndarray:
        flags = np.zeros(size_of(box), bool)
        for patch in self._over(layer, box):
            flags[within(patch.box, box)] |= patch.flags()[within(box, patch.box)]
        return flags

    def lay_over(self, layer: int, box: Box, image: np.ndarray, samples: slice) -> None:
        """Writes those samples of the flagged pixels into an array that covers `box`."""
        for patch in self._over(layer, box):
            assert patch.values
            y, x = (
                own + (a.start - b.start)
                for own, a, b in zip(_places(patch.flags()), patch.box, box, strict=True)
            )
            inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
            image[y[inside], x[inside]] = patch.values()[inside, samples]

    def _over(self, layer: int, box: Box) -> Iterator[_Patch]:
        for place, _ in tiles(self._size, self._tile, box):
            yield from self._patches.get((layer, *place), ())


def _places(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `nonzero`, which is several times slower on two axes."""
    return np.divmod(np.flatnonzero(flags), flags.shape[1])
