"""The small files that georeference, describe or mask an image. They follow it, under the rule of
metadata.py."""

import codecs
import contextlib
import dataclasses
import re
import shutil
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from . import formats, metadata
from .atomic import Transaction
from .boxes import Box
from .page import FileProblem, Page, naming
from .sources import Source, opened
from .sparse import Spool
from .text import read_text

# Each kind's endings: after the image's stem, and after its whole name.
_ENDINGS = {
    "world": ((".wld",), ("w",)),
    "projection": ((".prj",), ()),
    "camera model": ((".rpb", "_rpc.txt"), ()),
    "xmp": ((".xmp",), (".xmp",)),
    "gdal": ((), (".aux.xml",)),
    "mask": ((), (".msk",)),
    "overviews": ((), (".ovr", ".msk.ovr")),
}
_GEO_TRANSFORM = re.compile(rb"(?<=<GeoTransform>)[^<]*")
_CONTROL_POINT = re.compile(rb'Pixel="([^"]*)"(\s+)Line="([^"]*)"')
_CAMERA_MODEL = re.compile(rb'\s*<Metadata domain="RPC">.*?</Metadata>', re.DOTALL)


class Sidecar(NamedTuple):
    kind: str
    source: Path | None  # None if it lies beside an earlier output alone
    target: Path


def _names(image: Path) -> Iterator[tuple[str, str]]:
    yield "world", f".{image.suffix[1:2]}{image.suffix[-1:]}w"  # .tfw for .tif
    for kind, (by_stem, by_name) in _ENDINGS.items():
        yield from ((kind, ending) for ending in (*by_stem, *(image.suffix + x for x in by_name)))


def _existing(image: Path, ending: str) -> Path | None:
    own = image.suffix if ending.startswith(image.suffix) else ""
    spellings = (ending, ending.lower(), ending.upper(), own + ending[len(own) :].upper())
    paths = (image.with_name(image.stem + spelling) for spelling in spellings)
    return next((path for path in paths if path.is_file()), None)


def sidecars(image: Path, output: Path) -> Iterator[Sidecar]:
    """Those of the image, and those of an earlier output that would be false of the new one."""
    for (kind, ending), (_, new_ending) in zip(_names(image), _names(output), strict=True):
        source, earlier = _existing(image, ending), _existing(output, new_ending)
        if source or (earlier and kind in ("gdal", "mask", "overviews")):
            yield Sidecar(kind, source, earlier or output.with_name(output.stem + new_ending))


def nodata_beside(image: Path) -> dict[int, float]:
    """From GDAL's .aux.xml, by band."""
    path = _existing(image, image.suffix + ".aux.xml")
    if path is None or b"NoDataValue" not in (content := path.read_bytes()):
        return {}
    values = {}
    try:
        # GDAL takes any encoding, and only the numbers matter here.
        root = ElementTree.fromstring(content.removeprefix(codecs.BOM_UTF8).decode("latin-1"))
        for band in root.iterfind("PAMRasterBand[NoDataValue]"):
            (element,) = band.iterfind("NoDataValue")
            exact = bytes.fromhex(element.get("le_hex_equiv", ""))
            value = struct.unpack("<d", exact)[0] if len(exact) == 8 else float(element.text or "")
            values[int(band.get("band", "")) - 1] = value
    except (ElementTree.ParseError, ValueError) as error:
        raise FileProblem(f"the nodata in {path} cannot be read; correct or remove it") from error
    return values


class WithExternalMask:
    """GDAL's .msk file belongs to the first page, unless that has a mask inside its file."""

    def __init__(self, image: Source, mask: Source) -> None:
        self._image, self.mask = image, mask
        self.save, self.is_true_as = image.save, image.is_true_as
        first, *others = image.outlines
        header = dataclasses.replace(first.header, masked=np.zeros((0, 0), bool))
        self.outlines = [first._replace(header=header), *others]

    def read(self, number: int, box: Box) -> Page:
        page = self._image.read(number, box)
        if number == 0 and page.masked is None:
            page.masked = (self.mask.read(0, box).samples() == 0).any(-1)
        return page

    def write(self, number: int, box: Box, page: Page) -> None:
        self._image.write(number, box, page)
        if number == 0 and page.filled is not None and page.masked is not None:
            mask = self.mask.read(0, box)
            mask.filled = page.filled & ~page.masked & (mask.samples() == 0).any(-1)
            mask.colour = np.full_like(mask.colour, mask.white)
            self.mask.write(0, box, mask)


@contextlib.contextmanager
def with_external_mask(
    image: Path, source: Source, max_pixels: int | None, spool: Spool
) -> Iterator[Source]:
    path, first = _existing(image, image.suffix + ".msk"), source.outlines[0]
    with contextlib.ExitStack() as files:
        if path:
            with naming(f"its mask {path} is not usable"):
                turn = first.header.origin.turn
                mask = files.enter_context(opened(path, max_pixels, spool, orientation=turn))
            if mask.outlines[0].size != first.size or not formats.is_tiff(path):
                raise FileProblem(
                    f"its mask {path} is no TIFF of its size; remove it, or make it anew"
                )
            source = WithExternalMask(source, mask)
        yield source


def follow(image: Path, output: Path, source: Source | None, files: Transaction) -> list[str]:
    """`source` is None if the output is a copy. Returns what was dropped."""
    lost: list[str] = []
    in_place = output.exists() and image.samefile(output)
    for kind, old, target in list(sidecars(image, output)):
        turn = source.outlines[0].header.origin.turn if source and old else None
        if old and target.exists() and old.samefile(target) and not in_place:
            if turn and kind != "projection":
                message = f"{old.name} is left for the input, and does not fit the upright output"
                warnings.warn(f"{message}; give the output another name or folder", stacklevel=2)
        elif old and source is None:
            shutil.copyfile(old, files.path_for(target))
        elif isinstance(source, WithExternalMask) and kind == "mask":
            lost += source.mask.save(files.path_for(target))
        elif kind in ("mask", "overviews") or (kind == "camera model" and turn):
            files.remove(target)
            lost.append(f"the {kind} in {(old or target).name}")
        else:
            size = source.outlines[0].size if source else (0, 0)
            files.path_for(target).write_bytes(_edited(kind, old or target, turn, size, lost))
    return lost


def _edited(
    kind: str, path: Path, turn: int | None, shape: tuple[int, ...], lost: list[str]
) -> bytes:
    content = before = path.read_bytes()
    if kind == "xmp":
        content = metadata.without_xmp_thumbnail(content)
        lost += [metadata.XMP_THUMBNAIL] * (content != before)
        return metadata.upright_xmp(content, turn) if turn else content
    if kind == "gdal":
        content = before = metadata.without_statistics(content)
        lost += [metadata.STATISTICS] * (content != path.read_bytes())
    if not turn or kind == "projection":
        return content
    try:
        if kind == "world":
            return _turned_world(read_text(path), _to_old_place(turn, shape))
        content = _CAMERA_MODEL.sub(b"", content)
        lost += [f"the camera model in {path.name}"] * (content != before)
        return _turned_gdal(content, _to_old_place(turn, shape))
    except ValueError as error:
        raise FileProblem(
            f"{path} cannot be turned with the image; correct or remove it"
        ) from error


def _to_old_place(turn: int, shape: tuple[int, ...]) -> np.ndarray:
    """The matrix from (x, y, 1) in the upright image to the same in the stored one. Both are
    counted from the corner of the first pixel."""
    x = [-1, 0, shape[1]] if turn in (2, 3, 6, 7) else [1, 0, 0]
    y = [0, -1, shape[0]] if turn in (3, 4, 7, 8) else [0, 1, 0]
    return np.array([*((y, x) if turn >= 5 else (x, y)), [0, 0, 1]], float)


def _turned_world(text: str, to_old: np.ndarray) -> bytes:
    """A world file counts from the centre of the first pixel."""
    to_map = np.array(text.replace(",", ".").split()[:6], float).reshape(3, 2).T
    to_corner = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])
    new = to_map @ np.linalg.inv(to_corner) @ to_old @ to_corner
    return "".join(f"{value + 0.0!r}\n" for value in new.T.ravel().tolist()).encode()


def _turned_gdal(xml: bytes, to_old: np.ndarray) -> bytes:
    def transform(match: re.Match[bytes]) -> bytes:
        to_map = np.roll(np.array(match[0].split(b","), float).reshape(2, 3), -1, 1)
        return ", ".join(map(repr, np.roll(to_map @ to_old, 1, 1).ravel().tolist())).encode()

    def point(match: re.Match[bytes]) -> bytes:
        x, y, _ = np.linalg.solve(to_old, [float(match[1]), float(match[3]), 1]).tolist()
        return b'Pixel="%r"%sLine="%r"' % (x, match[2], y)

    return _CONTROL_POINT.sub(point, _GEO_TRANSFORM.sub(transform, xml))
