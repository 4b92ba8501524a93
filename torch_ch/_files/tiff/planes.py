"""The pixels of one directory, decoded a strip or tile at a time."""

import contextlib
import functools
import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from ..boxes import Box, Size, size_of, tiles, whole, within
from ..metadata import ORIENTATION_TAG
from ..page import FileProblem, decoding, turned
from ..pillow_formats import open_image
from .codec import LOSSLESS, Codec, readings, roughness
from .container import Container, Directory, Segment
from .threads import mapped

GEOREFERENCING = {33550, 33922, 34264, 34735, 34736, 34737, 50844}
_NODATA_TAG = 42113
_FAX = (2, 3, 4)  # compressions, whose names differ between versions of tifffile
_PIECE = 1 << 20  # pixels; a larger strip that is not compressed is taken in pieces
# What is read at once, in pixels of up to four samples. A strip is always decoded whole.
TILED_BLOCK, STRIPED_BLOCK = (2048, 2048), (512, 65536)


class Layout(NamedTuple):
    """How a plane is cut into segments."""

    size: Size
    tile: Size  # of a segment, which may reach beyond the plane
    depth: int  # frames in a page
    tile_depth: int
    parts: int  # of a pixel, which have segments of their own
    samples: int  # in each of those

    @property
    def counts(self) -> tuple[int, int, int, int]:
        """Of one page's segments, along its parts, depth, height and width."""
        lengths = zip((self.depth, *self.size), (self.tile_depth, *self.tile), strict=True)
        deep, down, across = (-(-length // step) for length, step in lengths)
        return self.parts, deep, down, across

    def number(self, frame: int, part: int, row: int, column: int) -> int:
        (page, z), (parts, deep, down, across) = divmod(frame, self.depth), self.counts
        return (
            ((page * parts + part) * deep + z // self.tile_depth) * down + row
        ) * across + column

    def places(self, frames: int) -> Iterator[tuple[range, int, Box]]:
        """The frames, the part and the box of each segment, in their order."""
        firsts, slabs = range(0, frames, self.depth), range(0, self.depth, self.tile_depth)
        for first, part, z in itertools.product(firsts, range(self.parts), slabs):
            own = range(first + z, first + min(z + self.tile_depth, self.depth))
            yield from ((own, part, box) for _, box in tiles(self.size, self.tile))

    def samples_of(self, part: int | None) -> slice:
        return slice(None) if part is None else slice(part, part + self.samples)


def is_map(stored: TiffPage) -> bool:
    return any(code in stored.tags for code in GEOREFERENCING)


def nodata_of(stored: TiffPage) -> tuple[float, ...]:
    with contextlib.suppress(ValueError, AttributeError):
        return (float(stored.tags.valueof(_NODATA_TAG).strip("\0 ").replace(",", ".")),)
    return ()


class Plane:
    """`pages` is over 1 for a stack whose other pages follow the first without a directory."""

    def __init__(
        self, container: Container, directory: Directory, stored: TiffPage, pages: int
    ) -> None:
        self.container, self.directory, self.stored = container, directory, stored
        self.frames, self.nodata = pages * stored.imagedepth, nodata_of(stored)
        self.orientation: int | None = None
        parts, depth, height, width, samples = stored.shaped
        tile, tile_depth = (min(stored.rowsperstrip, height), width), 1
        if stored.is_tiled:
            tile, tile_depth = (stored.tilelength, stored.tilewidth), stored.tiledepth
        self.layout = Layout((height, width), tile, depth, tile_depth, parts, samples)
        self.pieces = 1  # of a strip
        self.segments = self._segments(pages)
        container.claim(directory, self.segments, self.listed(self.layout))

    def _segments(self, pages: int) -> list[Segment]:
        stored, count = self.stored, math.prod(self.layout.counts)
        spans = list(zip(stored.dataoffsets, stored.databytecounts, strict=True))[:count]
        if (
            len(spans) < count
            or stored.dataoffsets[0] + (pages - 1) * stored.nbytes > self.container.size
        ):
            raise FileProblem("it is truncated or corrupt")
        if stored.compression == COMPRESSION.NONE and not stored.is_tiled and stored.dtype:
            spans = self._in_pieces(spans)
        return [
            Segment(start + page * stored.nbytes, length) if start and length else Segment()
            for page in range(pages)
            for start, length in spans
        ]

    def _in_pieces(self, strips: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """Some programs write a whole page as one strip, and some give its length wrongly."""
        (rows, width), height = self.layout.tile, self.layout.size[0]
        if not all(start and (length or len(strips) == 1) for start, length in strips):
            return strips
        tall = next(n for n in range(min(rows, -(-_PIECE // width)), 0, -1) if rows % n == 0)
        self.layout, self.pieces = self.layout._replace(tile=(tall, width)), rows // tall
        row_bytes = next(readings(self.stored)).row_bytes(width * self.layout.samples)
        pieces = []
        for (start, length), top in zip(strips, itertools.cycle(range(0, height, rows))):
            end = min(rows, height - top) * row_bytes
            if length < end and len(strips) > 1:
                raise FileProblem("it is truncated or corrupt")
            step = tall * row_bytes
            pieces += [(start + at, min(step, end - at)) for at in range(0, end, step)]
        return pieces

    def listed(self, layout: Layout) -> list[int]:
        """How many segments make each of the strips or tiles that the directory lists."""
        parts, deep, down, across = layout.counts
        column = [min(self.pieces, down - k) for k in range(0, down, self.pieces)]
        return column * (parts * deep * across)

    @property
    def is_turned(self) -> bool:
        return self.orientation in range(2, 9)

    @property
    def is_lossless(self) -> bool:
        return self.stored.compression in LOSSLESS

    @property
    def size(self) -> Size:
        """Upright."""
        height, width = self.layout.size
        return (width, height) if self.orientation in range(5, 9) else (height, width)

    @property
    def block(self) -> Size:
        """A size that it is quick to read by."""
        height, width = TILED_BLOCK if self.stored.is_tiled else STRIPED_BLOCK
        shrink = min(4, 1 << (self.stored.samplesperpixel - 1).bit_length() // 3)
        return height // shrink, width // shrink

    @property
    def photometric(self) -> int:
        stored = self.stored
        is_converted = stored.compression == COMPRESSION.JPEG and self.layout.parts == 1
        if stored.photometric == PHOTOMETRIC.YCBCR and is_converted:
            return PHOTOMETRIC.RGB  # as the decoder returns it
        is_mask = stored.photometric == PHOTOMETRIC.MASK
        return PHOTOMETRIC.MINISBLACK if is_mask else stored.photometric

    @functools.cached_property
    def codec(self) -> Codec:
        """Where programs disagree, GDAL's reading holds unless another is clearly smoother."""
        usual, *others = readings(self.stored)
        present = [segment for segment in self.segments if segment.length]
        if not others or not present or not self.is_lossless:
            return usual
        sample = [self.container.read(*x[:2]) for x in present[:: len(present) // 8 + 1]]
        shape = (*self.layout.tile, self.layout.samples)

        def cost(codec: Codec) -> float:
            total = sum(roughness(codec.decode(data, shape)) for data in sample)
            return total if codec is usual else 1.5 * total

        return min([usual, *others], key=cost)

    def read(self, frame: int, box: Box, part: int | None = None) -> np.ndarray:
        """(height, width, samples), upright."""
        if all(size_of(box)) and (self.is_turned or self._needs_pillow):
            return self._upright[frame][(*box, self.layout.samples_of(part))].copy()
        return self.read_stored(frame, box, part)

    def read_stored(self, frame: int, box: Box, part: int | None = None) -> np.ndarray:
        layout = self.layout
        parts = range(layout.parts) if part is None else [part]
        samples = np.empty((*size_of(box), len(parts) * layout.samples), self.stored.dtype)

        def copy(place: tuple[tuple[int, int], tuple[tuple[int, int], Box]]) -> None:
            (k, own), (position, tile) = place
            target = samples[(*within(tile, box), layout.samples_of(k))]
            decoded = self.decoded(layout.number(frame, own, *position), own)
            source = decoded[frame % layout.depth % layout.tile_depth][within(box, tile)]
            if source.shape != target.shape:
                raise FileProblem("it is truncated or corrupt (a strip or tile is too short)")
            target[...] = source

        if self._needs_pillow and samples.size:
            return self._decoded_by_pillow()[box]
        places = itertools.product(enumerate(parts), tiles(layout.size, layout.tile, box))
        with decoding():
            list(mapped(copy, list(places) if samples.size else []))
        return samples

    @functools.cached_property
    def _upright(self) -> list[np.ndarray]:
        frames = (self.read_stored(k, whole(self.layout.size)) for k in range(self.frames))
        return [turned(frame, self.orientation) for frame in frames]

    def decoded(self, index: int, part: int) -> np.ndarray:
        """One segment, as (frames, height, width, samples)."""
        stored, layout = self.stored, self.layout
        shape = (layout.tile_depth, *layout.tile, layout.samples)
        if not self.segments[index].length:
            return np.broadcast_to(self._absent()[layout.samples_of(part)], shape)
        data = self.container.read(*self.segments[index][:2])
        if self.is_lossless:
            rows = self.codec.decode(data, (shape[0] * shape[1], *shape[2:]))
            return rows.reshape(-1, min(len(rows), shape[1]), *shape[2:])
        if stored.compression == COMPRESSION.LERC:
            _check_lerc(data)
        is_colour = stored.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        if stored.compression == COMPRESSION.JPEG and (
            layout.parts > 1 or (layout.samples == 3 and not is_colour)
        ):  # libtiff takes the components as they are, where libjpeg would convert them
            space = "RGB" if layout.samples == 3 else "GRAYSCALE"
            return np.atleast_3d(
                imagecodecs.jpeg_decode(
                    data, tables=stored.jpegtables, colorspace=space, outcolorspace=space
                )
            )[None]
        found = stored.decode(
            data, index, jpegtables=stored.jpegtables, jpegheader=stored.jpegheader
        )
        return np.asarray(found[0])

    def _absent(self) -> np.ndarray:
        """The pixel that GDAL reads where a sparse file has no segment."""
        dtype, count = np.dtype(self.stored.dtype), self.stored.samplesperpixel
        if dtype.kind == "b" or not self.nodata:
            return np.zeros(count, dtype)
        values = np.resize(self.nodata, count)
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype.str)
        nearest = np.nan_to_num(values).clip(float(limits.min), float(limits.max))
        return np.where(np.isfinite(values) | (dtype.kind != "f"), nearest, values).astype(dtype)

    @property
    def _needs_pillow(self) -> bool:
        """Older versions of imagecodecs have no fax codecs."""
        compression = self.stored.compression
        return compression in _FAX and compression not in tifffile.TIFF.DECOMPRESSORS

    def _decoded_by_pillow(self) -> np.ndarray:
        path = Path(self.stored.parent.filehandle.path)
        with decoding(), open_image(path, sys.maxsize) as image:
            image.seek(self.stored.index)
            if image.tag_v2.get(ORIENTATION_TAG, 1) != 1:  # type: ignore[attr-defined]
                raise FileProblem("a turned fax needs a newer imagecodecs; upgrade it")
            is_white = np.asarray(image.convert("L"))[..., None] > 0
        return is_white != (self.stored.photometric == PHOTOMETRIC.MINISWHITE)


def _check_lerc(data: bytes) -> None:
    valid = imagecodecs.lerc_decode(data, masks=True)[1]
    if valid is not None and not valid.all():
        raise FileProblem(
            "LERC hides its missing values from the reader; convert it first, with "
            "gdal_translate -co COMPRESS=DEFLATE"
        )
