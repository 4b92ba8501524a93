"""The pixels of one directory, with some of them changed. Only the changes are held."""

import functools

import imagecodecs
import numpy as np

from ..._core import progress
from ..boxes import Box
from ..sparse import SparseImage, Spool
from .container import Segment
from .planes import Plane
from .threads import mapped


class Draft:
    """It is upright."""

    def __init__(self, plane: Plane, spool: Spool) -> None:
        old, self.plane = plane.layout, plane
        tile = old.tile if plane.stored.is_tiled else (old.tile[0], plane.size[1])
        self.layout = old._replace(size=plane.size, tile=tile)
        self.changes = SparseImage(plane.size, tile, spool)
        self._checksums: dict[int, int] = {}

    def read(self, frame: int, box: Box, part: int | None = None) -> np.ndarray:
        samples = self.plane.read(frame, box, part)
        self.changes.lay_over(frame, box, samples, self.layout.samples_of(part))
        return samples

    def write(self, frame: int, box: Box, changed: np.ndarray, samples: np.ndarray) -> None:
        self.changes.put(frame, box, changed, self.plane.codec.rounded(samples))

    def commit(self) -> None:
        """Gives the directory the segments to code anew. The others are copied, unless the plane
        is turned or its compression would lose more."""
        plane, segments = self.plane, []
        anew = plane.is_turned or not plane.is_lossless
        for k, (frames, part, box) in enumerate(self.layout.places(plane.frames)):
            segment = Segment() if anew else plane.segments[k]
            if anew or any(self.changes.has_tile(frame, box) for frame in frames):
                encode = functools.partial(self._encoded, k, frames, part, box)
                segment = segment._replace(encode=encode)
            segments.append(segment)
        plane.directory.segments, plane.directory.listed = segments, plane.listed(self.layout)

    def _encoded(self, index: int, frames: range, part: int, box: Box) -> bytes:
        layout, samples = self.layout, np.stack([self.read(x, box, part) for x in frames])
        self._checksums[index] = _checksum(samples)
        if self.plane.stored.is_tiled and samples.shape[:3] != (layout.tile_depth, *layout.tile):
            missing = np.subtract((layout.tile_depth, *layout.tile, layout.samples), samples.shape)
            samples = np.pad(samples, [(0, n) for n in missing])
        return self.plane.codec.encode(samples.reshape(-1, *samples.shape[2:]))

    def is_in(self, written: Plane) -> bool:
        """Whether that plane of the new file has the samples that were coded, and the bytes that
        were copied."""
        places = list(self.layout.places(self.plane.frames))

        def checksum(plane: Plane, k: int) -> int:
            frames, part, box = places[k]
            return _checksum(np.stack([plane.read_stored(x, box, part) for x in frames]))

        def holds(k: int) -> bool:
            if k in self._checksums:
                return checksum(written, k) == self._checksums[k]
            if written.layout != self.layout:
                return checksum(written, k) == checksum(self.plane, k)
            ours, theirs = (x.container.read(*x.segments[k][:2]) for x in (self.plane, written))
            return ours == theirs

        return all(progress.counted(mapped(holds, range(len(places))), len(places)))


def _checksum(samples: np.ndarray) -> int:
    return imagecodecs.deflate_crc32(samples.tobytes())
