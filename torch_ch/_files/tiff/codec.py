"""The lossless codings of a strip or tile, whose samples are (rows, width, samples)."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PREDICTOR, TiffPage

_WITHOUT_PREDICTOR = {COMPRESSION.NONE, COMPRESSION.PACKBITS}  # in libtiff
LOSSLESS = {COMPRESSION.LZW, COMPRESSION.ZSTD, COMPRESSION.LZMA, *_WITHOUT_PREDICTOR}
LOSSLESS |= {COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE}


class Codec(NamedTuple):
    dtype: np.dtype
    bits: int
    order: Literal["<", ">"]  # of a sample's bytes
    compression: int = COMPRESSION.ADOBE_DEFLATE
    predictor: int = PREDICTOR.NONE
    reverses_bits: bool = False

    def row_bytes(self, samples: int) -> int:
        return -(-samples * self.bits // 8)

    def decode(self, data: bytes, shape: tuple[int, int, int]) -> np.ndarray:
        """It returns fewer rows if there are no more."""
        rows, run = shape[0], shape[1] * shape[2]
        data = bytes(imagecodecs.bitorder_decode(data)) if self.reverses_bits else data
        if self.compression != COMPRESSION.NONE:
            room = rows * run * self.dtype.itemsize
            data = tifffile.TIFF.DECOMPRESSORS[self.compression](data, out=room)
        rows = min(rows, len(data) // self.row_bytes(run))
        stored = np.frombuffer(data, np.uint8, rows * self.row_bytes(run))
        part = self._unpacked(stored, run).reshape(rows, *shape[1:])
        if self.predictor == PREDICTOR.HORIZONTAL:  # of the bits as integers, in floats too
            return imagecodecs.delta_decode(part.view(f"u{part.itemsize}"), axis=1).view(self.dtype)
        return tifffile.TIFF.UNPREDICTORS[self.predictor](part, axis=-2)

    def encode(self, part: np.ndarray) -> bytes:
        if self.predictor == PREDICTOR.HORIZONTAL:
            part = imagecodecs.delta_encode(part.view(f"u{part.itemsize}"), axis=1).view(self.dtype)
        else:
            part = tifffile.TIFF.PREDICTORS[self.predictor](part, axis=-2)
        # PackBits must start each row afresh, which it does for an array of rows.
        rows = self._packed(part.reshape(len(part), -1)).reshape(len(part), -1)
        data = tifffile.TIFF.COMPRESSORS[self.compression](rows)
        return bytes(imagecodecs.bitorder_encode(data) if self.reverses_bits else data)

    def rounded(self, samples: np.ndarray) -> np.ndarray:
        """To what the file can hold."""
        samples = samples.astype(self.dtype, copy=False)
        if self.bits == 24 and self.dtype.kind == "f":
            return self._unpacked(self._packed(samples), 0).reshape(samples.shape)
        return samples

    @property
    def _stored_dtype(self) -> np.dtype:
        """The predictors for floats put the bytes in an order of their own."""
        return self.dtype.newbyteorder("=" if self.predictor > PREDICTOR.HORIZONTAL else self.order)

    def _unpacked(self, stored: np.ndarray, run: int) -> np.ndarray:
        if self.bits == 8 * self.dtype.itemsize:
            return stored.view(self._stored_dtype).astype(self.dtype, copy=False)
        if self.bits == 24 and self.dtype.kind == "f":
            return imagecodecs.float24_decode(stored.tobytes(), byteorder=self.order)
        if self.bits == 24:  # which older versions of imagecodecs get wrong
            wide = np.pad(self._highest_byte_first(stored).reshape(-1, 3), ((0, 0), (0, 1)))
            return wide.view(self.dtype.newbyteorder(">")).astype(self.dtype) >> 8
        return imagecodecs.packints_decode(stored.tobytes(), self.dtype, self.bits, runlen=run)

    def _packed(self, rows: np.ndarray) -> np.ndarray:
        """Each row starts a new byte, and a sample's highest bit comes first."""
        if self.bits == 8 * self.dtype.itemsize:
            return rows.astype(self._stored_dtype, copy=False).view(np.uint8)
        if self.bits == 24 and self.dtype.kind == "f":
            data = imagecodecs.float24_encode(np.ascontiguousarray(rows), byteorder=self.order)
            return np.frombuffer(data, np.uint8)
        if self.bits == 1:
            return np.packbits(rows != 0, axis=1)
        wide = rows.astype(rows.dtype.newbyteorder(">"))[..., None].view(np.uint8)
        bits = np.unpackbits(wide, axis=-1)[..., -self.bits :].reshape(len(rows), -1)
        return self._highest_byte_first(np.packbits(bits, axis=1))

    def _highest_byte_first(self, stored: np.ndarray) -> np.ndarray:
        """Its own inverse."""
        is_swapped = self.bits == 24 and self.order == "<"
        return stored.reshape(-1, 3)[:, ::-1].flatten() if is_swapped else stored


def readings(stored: TiffPage) -> Iterator[Codec]:
    """The codec that GDAL would read a page with, and then another if programs disagree. For a
    lossy page, it is the one that takes the place of its own."""
    assert stored.dtype is not None
    codec = Codec(stored.dtype, stored.bitspersample, stored.parent.byteorder)
    if stored.compression in LOSSLESS:
        codec = codec._replace(
            compression=stored.compression,
            predictor=stored.predictor,
            reverses_bits=stored.fillorder == 2,
        )
        if codec.predictor != PREDICTOR.NONE and codec.compression in _WITHOUT_PREDICTOR:
            yield codec._replace(predictor=PREDICTOR.NONE)
    if codec.bits == 24 and codec.dtype.kind != "f":
        yield codec._replace(order="<" if codec.order == ">" else ">")
    yield codec


def roughness(part: np.ndarray) -> float:
    """A wrong reading is rougher than the right one."""
    with np.errstate(all="ignore"):
        steps = np.diff(np.nan_to_num(part.astype(float)).clip(-1e100, 1e100), axis=1)
    return float(np.square(steps).sum())
