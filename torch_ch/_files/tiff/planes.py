"""The pixels of one directory: decoded by tifffile, and coded again a strip or tile at a time."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC, TiffPage

from ..metadata import ORIENTATION_TAG
from ..page import FileProblem, turned
from ..pillow_formats import open_image
from .container import Directory, Segment

LOSSLESS = {
    *(COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD, COMPRESSION.LZMA),
    *(COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE),
}
GEOREFERENCING = {33550, 33922, 34264, 34735, 34736, 34737, 50844}
NODATA_TAG = 42113
_FAX = (2, 3, 4)  # compressions, whose names differ between versions of tifffile
_DIFFERENCES = 2  # a predictor

Box = tuple[slice, slice, slice, slice]


@dataclass(eq=False)
class Plane:
    """Its samples are (frames, height, width, samples)."""

    directory: Directory
    stored: TiffPage
    orientation: int | None = None

    @property
    def is_map(self) -> bool:
        return any(code in self.stored.tags for code in GEOREFERENCING)

    @property
    def is_turned(self) -> bool:
        return self.orientation in range(2, 9)

    @property
    def is_lossless(self) -> bool:
        return self.stored.compression in LOSSLESS

    @property
    def size(self) -> tuple[int, int]:
        """Upright."""
        height, width = self.stored.imagelength, self.stored.imagewidth
        return (width, height) if self.orientation in range(5, 9) else (height, width)

    @property
    def frames(self) -> int:
        return self.directory.frames * self.stored.imagedepth

    @property
    def photometric(self) -> int:
        stored = self.stored
        if stored.photometric == PHOTOMETRIC.YCBCR and stored.compression == COMPRESSION.JPEG:
            return PHOTOMETRIC.RGB  # as the decoder returns it
        is_mask = stored.photometric == PHOTOMETRIC.MASK
        return PHOTOMETRIC.MINISBLACK if is_mask else stored.photometric

    @property
    def nodata(self) -> float | None:
        with contextlib.suppress(ValueError, AttributeError):
            return float(self.stored.tags.valueof(NODATA_TAG).strip("\0 ").replace(",", "."))
        return None

    def samples(self) -> np.ndarray:
        """As they are stored, and not yet upright."""
        planes, _, height, width, samples = self.stored.shaped
        data = self._decoded().reshape(self.directory.frames, *self.stored.shaped)
        data = np.moveaxis(data, 1, -1).reshape(-1, height, width, planes * samples)
        absent = [not segment.length for segment in self.directory.segments]
        if any(absent) and self.nodata is not None and data.dtype != bool:  # as GDAL reads them
            limits = np.finfo(data.dtype) if data.dtype.kind == "f" else np.iinfo(data.dtype)
            value = self.nodata
            if np.isfinite(value) or data.dtype.kind != "f":
                value = min(max(float(np.nan_to_num(value)), float(limits.min)), float(limits.max))
            for box in itertools.compress(self._boxes(height, width), absent):
                data[box] = value
        return data

    def upright(self, frames: np.ndarray) -> np.ndarray:
        return np.moveaxis(turned(np.moveaxis(frames, 0, 2), self.orientation), 2, 0)

    def replace(self, samples: np.ndarray, changed: np.ndarray) -> None:
        """`samples` are upright, and `changed` is (frames, height, width). The other segments are
        copied, unless the plane is turned or its compression would lose more."""
        boxes = list(self._boxes(*self.size))
        anew = self.is_turned or not self.is_lossless or len(boxes) != len(self.directory.segments)
        old = [Segment()] * len(boxes) if anew else self.directory.segments
        self.directory.segments = [
            segment._replace(encode=functools.partial(self._encoded, samples[box]))
            if anew or changed[box[:3]].any()
            else segment
            for segment, box in zip(old, boxes, strict=True)
        ]

    def _segment_shape(self, width: int) -> tuple[int, int, int]:
        stored = self.stored
        if stored.is_tiled:
            return stored.tiledepth, stored.tilelength, stored.tilewidth
        return 1, stored.rowsperstrip, width

    def _boxes(self, height: int, width: int) -> Iterator[Box]:
        """The part of the samples in each segment."""
        planes, depth, _, _, samples = self.stored.shaped
        deep, tall, wide = self._segment_shape(width)
        for first, band, z, y, x in itertools.product(
            range(0, self.frames, depth),
            range(planes),
            range(0, depth, deep),
            range(0, height, tall),
            range(0, width, wide),
        ):
            frames = slice(first + z, first + min(z + deep, depth))
            yield frames, slice(y, y + tall), slice(x, x + wide), slice(band, band + samples)

    def _encoded(self, part: np.ndarray) -> bytes:
        stored, bits = self.stored, self.stored.bitspersample
        if stored.is_tiled:
            whole = (*self._segment_shape(0), part.shape[3])
            part = np.pad(part, [(0, a - b) for a, b in zip(whole, part.shape, strict=True)])
        part = np.ascontiguousarray(part)
        predictor = stored.predictor if self.is_lossless else 1
        if predictor == _DIFFERENCES:  # of the bits as integers, in floats too
            part = part.view(f"u{part.itemsize}")
            part = np.diff(part, axis=2, prepend=part.dtype.type(0))
        if predictor > _DIFFERENCES:
            part = tifffile.TIFF.PREDICTORS[predictor](part, axis=-2)
        elif bits == 8 * part.itemsize:
            part = part.astype(part.dtype.newbyteorder(stored.parent.byteorder), copy=False)
        else:
            part = _packed(part.reshape(-1, part[0, 0].size), bits)
        compression = stored.compression if self.is_lossless else COMPRESSION.ADOBE_DEFLATE
        # PackBits must start each row afresh, which it does for an array of rows.
        rows = part.reshape(-1, part.shape[-1] if part.ndim == 2 else part[0, 0].size).view(
            np.uint8
        )
        data = rows.tobytes() if compression == 1 else tifffile.TIFF.COMPRESSORS[compression](rows)
        is_reversed = stored.fillorder == 2 and self.is_lossless
        return bytes(imagecodecs.bitorder_encode(data) if is_reversed else data)

    def _decoded(self) -> np.ndarray:
        stored, file = self.stored, self.stored.parent.filehandle
        if self.directory.frames > 1:
            assert stored.dtype is not None
            file.seek(stored.dataoffsets[0])
            dtype = stored.parent.byteorder + stored.dtype.char
            return file.read_array(dtype, self.directory.frames * stored.size)
        if stored.compression == COMPRESSION.LERC:
            self._check_lerc()
        if stored.compression in tifffile.TIFF.DECOMPRESSORS or stored.compression not in _FAX:
            return stored.asarray()
        # Older versions of imagecodecs have no fax codecs. Pillow makes zero black.
        with open_image(Path(file.path), sys.maxsize) as image:
            image.seek(stored.index)
            if image.tag_v2.get(ORIENTATION_TAG, 1) != 1:  # type: ignore[attr-defined]
                raise FileProblem("a turned fax needs a newer imagecodecs; upgrade it")
            is_white = np.asarray(image.convert("L")) > 0
        return is_white != (stored.photometric == PHOTOMETRIC.MINISWHITE)

    def _check_lerc(self) -> None:
        file = self.stored.parent.filehandle
        for start, length, _ in self.directory.segments:
            file.seek(start)
            valid = imagecodecs.lerc_decode(file.read(length), masks=True)[1] if length else None
            if valid is not None and not valid.all():
                raise FileProblem(
                    "LERC hides its missing values from the reader; convert it first, with "
                    "gdal_translate -co COMPRESS=DEFLATE"
                )


def _packed(rows: np.ndarray, bits: int) -> np.ndarray:
    """Each row starts a new byte, and a sample's highest bit comes first."""
    if bits == 1:
        return np.packbits(rows != 0, axis=1)
    wide = rows.astype(rows.dtype.newbyteorder(">"))[..., None].view(np.uint8)
    return np.packbits(np.unpackbits(wide, axis=-1)[..., -bits:].reshape(len(rows), -1), axis=1)
