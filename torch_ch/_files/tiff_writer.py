"""Writes TIFF. A TIFF's own file is copied and only its pixels are replaced, so that its layout and
every tag stay as they were, including those that point at offsets."""

import dataclasses
import io
import itertools
import re
import shutil
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffPage, TiffPageSeries

from . import tiff_reader as reader
from .metadata import ORIENTATION_TAG, upright_xmp
from .page import METADATA, FileProblem, Page, turned

_BYTE, _LONG, _UNDEFINED, _LONG8 = 1, 4, 7, 16
_STALE_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_.*?</Item>')


def write(pages: list[Page], path: Path) -> set[str]:
    if pages[0].source != "tiff":
        return _write_new(pages, path)
    shutil.copyfile(pages[0].details["path"], path)
    with reader.opened(path, "r+") as tiff:
        layout, changes, wanted = reader.layout_of(tiff), [], []
        rest = iter(sorted(pages, key=lambda page: page.details["place"]))
        for levels, masks in itertools.zip_longest(
            layout.images, layout.masks[: len(layout.images)]
        ):
            stored, old = levels[0].keyframe, _upright_frames(levels[0])
            own = list(itertools.islice(rest, len(old)))
            new = np.stack([_samples(*pair, stored) for pair in zip(own, old, strict=True)])
            changes += _with_overviews(levels, old, new)
            wanted.append(new)
            hidden = [page.masked for page in own if page.masked is not None]
            if masks and hidden:
                old = _upright_frames(masks[0])
                opened = ~np.stack(hidden[: len(old)])[..., None] & (old == 0)
                changes += _with_overviews(masks, old, np.where(opened, _valid(old), old))
        _replace_pixels(tiff, changes)
    with reader.opened(path) as tiff:
        written = [levels[0] for levels in reader.layout_of(tiff).images]
        if not all(map(_holds, written, wanted)):
            raise FileProblem("its layout cannot be written back exactly; save it as plain strips")
    return set(METADATA)


def _holds(series: TiffPageSeries, frames: np.ndarray) -> bool:
    return np.array_equal(reader.frames_of(series), frames, equal_nan=frames.dtype.kind == "f")


def _valid(mask: np.ndarray) -> np.ndarray:
    return np.array(True if mask.dtype == bool else 255, mask.dtype)


def _upright_frames(series: TiffPageSeries) -> np.ndarray:
    frames = np.moveaxis(reader.frames_of(series), 0, 2)
    return np.moveaxis(turned(frames, reader.orientation_of(series.keyframe)), 2, 0)


def _samples(page: Page, old: np.ndarray, stored: TiffPage) -> np.ndarray:
    """As the file holds them. Only what was filled comes from the page."""
    if page.filled is None:
        return old
    filled = page.filled[..., None]
    if stored.photometric == PHOTOMETRIC.PALETTE:
        return page.current_indices()[..., None].astype(old.dtype)
    if page.alpha is not None and stored.extrasamples[-1] == EXTRASAMPLE.ASSOCALPHA:
        page = dataclasses.replace(page, colour=page.times_opacity(1))
    page = dataclasses.replace(page, colour=reader.in_polarity(page, stored.photometric))
    return np.where(filled, page.samples().astype(old.dtype), old)


Change = tuple[TiffPageSeries, np.ndarray, np.ndarray]
"""A series, its new frames, and whether each differs."""


def _with_overviews(levels: list[TiffPageSeries], old: np.ndarray, new: np.ndarray) -> list[Change]:
    """Over what has changed, a reduced level takes the nearest pixel, which keeps classes apart."""
    differs = ((old != new) & ((old == old) | (new == new))).any(-1)
    changes = [(levels[0], new, differs.any((1, 2)))]
    for level in levels[1:]:
        frames, kind = _upright_frames(level), reader.photometric_of(level.keyframe)
        alike = (len(frames), frames.shape[3], frames.dtype) == (len(new), new.shape[3], new.dtype)
        if not alike or kind != reader.photometric_of(levels[0].keyframe):
            warnings.warn(
                "its thumbnail is of another kind, and still shows the damage", stacklevel=2
            )
            continue
        nearest, touched = new, differs
        for axis in (1, 2):
            edges = np.arange(frames.shape[axis] + 1) * new.shape[axis] // frames.shape[axis]
            nearest = nearest.take((edges[:-1] + edges[1:]) // 2, axis)
            touched = np.logical_or.reduceat(touched, edges[:-1], axis)
        changes.append((level, np.where(touched[..., None], nearest, frames), touched.any((1, 2))))
    return changes


def _replace_pixels(tiff: tifffile.TiffFile, changes: list[Change]) -> None:
    file, coded = tiff.filehandle, []
    for series, frames, differs in changes:
        stored = series.keyframe
        if reader.has_one_directory(series):
            file.seek(stored.dataoffsets[0])
            file.write(
                _as_stored(frames, stored).astype(tiff.byteorder + frames.dtype.char).tobytes()
            )
            continue
        # The pages of a series must stay alike.
        recoded = stored.compression not in reader.LOSSLESS or stored.fillorder != 1
        recoded |= reader.orientation_of(stored) in range(2, 9)
        each = frames.reshape(-1, stored.imagedepth, *frames.shape[1:])
        changed = np.asarray(differs.reshape(len(each), -1).any(1))
        for page, samples, needed in zip(series.pages, each, changed | recoded, strict=True):
            if page is not None and needed:
                coded.append((page.aspage(), samples.shape[1:3], _segments(samples, stored)))

    every = [p for series in tiff.series for level in series.levels for p in level.pages]
    uses = Counter(start for page in every if page is not None for start in page.dataoffsets)
    promise = reader.promise_in(tiff)
    room = _Room(file, [page for page, _, _ in coded], uses, frame=4 * bool(promise))
    places = [room.put(page, segments) for page, _, segments in coded]
    room.close()
    for (page, size, segments), starts in zip(coded, places, strict=True):
        _describe(page, size, starts, [len(segment) for segment in segments])
    file.seek(promise.start)
    file.write(bytes(len(promise)))


def _as_stored(frames: np.ndarray, stored: TiffPage) -> np.ndarray:
    return np.moveaxis(frames, -1, -3) if stored.shaped[0] > 1 else frames


def _segments(samples: np.ndarray, stored: TiffPage) -> list[bytes]:
    """The strips or tiles of (depth, height, width, samples), coded as the page's are."""
    planar, count = stored.shaped[0] > 1, samples.shape[3]
    data = np.moveaxis(samples, -1, 0) if planar else samples if count > 1 else samples[..., 0]
    keeps = stored.compression in reader.LOSSLESS
    packed = stored.bitspersample not in (1, 8 * samples.itemsize)
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        data if stored.imagedepth > 1 else data.squeeze(int(planar)),
        bigtiff=True,
        byteorder=stored.parent.byteorder,
        photometric="minisblack",
        planarconfig=("separate" if planar else "contig") if count > 1 else None,
        volumetric=stored.imagedepth > 1,
        tile=stored.tile,
        rowsperstrip=None if stored.is_tiled else stored.rowsperstrip,
        compression=None if packed else stored.compression if keeps else "zlib",
        predictor=stored.predictor
        if keeps and stored.predictor > 1 and stored.compression > 1
        else None,
        bitspersample=stored.bitspersample if packed else None,
        metadata=None,
    )
    file.seek(0)
    with tifffile.TiffFile(file) as coded:
        spans = zip(coded.pages[0].dataoffsets, coded.pages[0].databytecounts, strict=True)
        segments = [bytes(file.getbuffer()[start : start + length]) for start, length in spans]
    if not packed or stored.compression == COMPRESSION.NONE:
        return segments
    compress = tifffile.TIFF.COMPRESSORS[stored.compression if keeps else COMPRESSION.ADOBE_DEFLATE]
    return [bytes(compress(segment)) for segment in segments]


class _Room:
    """The space of the old segments, which the new ones take in order; the rest is erased."""

    def __init__(self, file: Any, pages: list[TiffPage], uses: Counter[int], frame: int) -> None:
        self._file, self._uses = file, uses
        self._end = file.size
        self._free: list[list[int]] = []
        moving = (page for page in pages if not self._stays(page))
        spans = (span for p in moving for span in zip(p.dataoffsets, p.databytecounts, strict=True))
        for start, length in sorted(span for span in spans if span[1] and uses[span[0]] == 1):
            start, length = start - frame, length + 2 * frame
            if self._free and self._free[-1][1] == start:
                self._free[-1][1] += length
            else:
                self._free.append([start, start + length])
            file.seek(start)
            file.write(bytes(length))
        if self._free and self._free[-1][1] == self._end:
            self._end = self._free.pop()[0]
        self._free.reverse()

    def _stays(self, page: TiffPage) -> bool:
        """Uncompressed pixels keep their place, as ImageJ reads a stack as one block."""
        whole = all(self._uses[start] == 1 for start in page.dataoffsets) and all(
            page.databytecounts
        )
        upright = reader.orientation_of(page) not in range(5, 9)
        return page.compression == COMPRESSION.NONE and whole and upright

    def put(self, page: TiffPage, segments: list[bytes]) -> list[int]:
        stays = self._stays(page) and len(segments) == len(page.dataoffsets)
        starts = []
        for k, segment in enumerate(segments):
            fits = stays and len(segment) <= page.databytecounts[k]
            starts.append(page.dataoffsets[k] if fits else self._take(len(segment)))
            self._file.seek(starts[-1])
            self._file.write(segment)
        return starts

    def _take(self, length: int) -> int:
        for span in self._free[:-9:-1]:
            if span[1] - span[0] >= length:
                span[0] += length
                return span[0] - length
        del self._free[-1:]
        self._end += length
        return self._end - length

    def close(self) -> None:
        self._file.flush()
        self._file._fh.truncate(self._end + self._end % 2)


def _describe(page: TiffPage, size: tuple[int, ...], starts: list[int], lengths: list[int]) -> None:
    """Brings the tags up to date."""
    tags, prefix = page.tags, "Tile" if page.is_tiled else "Strip"
    wide = _LONG8 if page.parent.is_bigtiff else _LONG
    if (tuple(starts), tuple(lengths)) != (tuple(page.dataoffsets), tuple(page.databytecounts)):
        tags[f"{prefix}Offsets"].overwrite(starts, dtype=wide)
        tags[f"{prefix}ByteCounts"].overwrite(lengths, dtype=wide)
    values: dict[int | str, Any] = {"FillOrder": 1}
    if page.compression not in reader.LOSSLESS:
        values |= {"Compression": COMPRESSION.ADOBE_DEFLATE, "Predictor": 1}
        if page.photometric == PHOTOMETRIC.YCBCR:
            values |= {"PhotometricInterpretation": PHOTOMETRIC.RGB, "YCbCrSubSampling": (1, 1)}
    if reader.orientation_of(page) in range(2, 9):
        values |= {ORIENTATION_TAG: 1, "ImageLength": size[0], "ImageWidth": size[1]}
        if xmp := reader.raw_value(page, reader.XMP_TAG):
            values[reader.XMP_TAG] = upright_xmp(xmp)
    if reader.orientation_of(page) in range(5, 9):
        values["XResolution"], values["YResolution"] = map(
            tags.valueof, ("YResolution", "XResolution")
        )
        values["RowsPerStrip"] = min(page.rowsperstrip, size[0])
    gdal = reader.raw_value(page, reader.GDAL_TAG) or b""
    if _STALE_STATISTICS.search(gdal):
        values[reader.GDAL_TAG] = _STALE_STATISTICS.sub(b"", gdal)
    for key, value in values.items():
        if key in tags and tags[key].value != value:
            tags[key].overwrite(value)


def _write_new(pages: list[Page], path: Path) -> set[str]:
    first = pages[0]
    tags = [(reader.XMP_TAG, _BYTE, first.xmp), (reader.IPTC_TAG, _UNDEFINED, first.iptc)]
    extra: list[Any] = [
        (code, kind, len(value), value, True) for code, kind, value in tags if value
    ]
    if first.exif:  # its plain text has a place; tifffile cannot write its directories
        exif = Image.Exif()
        exif.load(first.exif)
        texts = {
            code: x for code, x in exif.items() if isinstance(x, str) and code not in (270, 305)
        }
        extra += [(code, "s", 0, text.encode(), True) for code, text in texts.items()]
    with tifffile.TiffWriter(
        path, bigtiff=sum(page.colour.nbytes for page in pages) > 2**31
    ) as tiff:
        for page in pages:
            channels = page.colour.shape[2]
            photometric = PHOTOMETRIC.RGB if channels in (3, 4) else PHOTOMETRIC.MINISBLACK
            photometric = PHOTOMETRIC.SEPARATED if page.cmyk else photometric
            others = [EXTRASAMPLE.UNSPECIFIED] * (channels - reader.COLOURS[photometric])
            others += [EXTRASAMPLE.UNASSALPHA] * (page.alpha is not None)
            samples = page.samples()
            samples = (
                samples != 0
                if (page.bits, samples.shape[2]) == (1, 1)
                else page.widened().samples()
            )
            tiff.write(
                samples if samples.shape[2] > 1 else samples[..., 0],
                photometric=photometric,
                planarconfig="contig" if samples.shape[2] > 1 else None,
                extrasamples=others or None,
                compression="zlib",
                resolution=page.dpi,
                resolutionunit=RESUNIT.INCH if page.dpi else None,
                iccprofile=page.icc,
                description=page.comment,
                extratags=extra if page is first else None,
                metadata=None,
                software=False,
            )
    return set(METADATA) - {"exif"}
