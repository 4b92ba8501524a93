"""The small files that georeference, describe or mask an image. They follow it, under the rule of
metadata.py."""

import dataclasses
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import formats, metadata
from .atomic import write_atomically
from .page import FileProblem, Page, turned
from .text import read_text
from .tiff import reader as tiff_reader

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


def with_external_mask(image: Path, pages: list[Page], max_pixels: int) -> list[Page]:
    """GDAL's .msk file belongs to the first page, unless that has a mask inside its file."""
    path, first = _existing(image, image.suffix + ".msk"), pages[0]
    if path is None or first.masked is not None:
        return pages
    try:
        mask = formats.read(path, max_pixels)[0]
    except FileProblem as problem:
        raise FileProblem(f"its mask {path} is not usable: {problem}") from problem
    hidden = turned((mask.samples() == 0).any(-1), first.turn)
    if hidden.shape != first.colour.shape[:2]:
        raise FileProblem(f"its mask {path} has another size; remove it, or make it anew")
    return [dataclasses.replace(first, masked=hidden), *pages[1:]]


def follow(image: Path, output: Path, page: Page | None) -> list[str]:
    """`page` is the output's first, or None if the output is a copy. Returns what was dropped."""
    lost: list[str] = []
    in_place = image.samefile(output)
    for kind, source, target in list(sidecars(image, output)):
        turn = page.turn if page and source else None
        if source and target.exists() and source.samefile(target) and not in_place:
            if turn and kind != "projection":
                message = (
                    f"{source.name} is left for the input, and does not fit the upright output"
                )
                warnings.warn(f"{message}; give the output another name or folder", stacklevel=2)
        elif source and page is None:
            write_atomically(target, source.read_bytes())
        elif source and page and kind == "mask":
            lost += _write_mask(source, target, page)
        elif kind in ("mask", "overviews") or (kind == "camera model" and turn):
            target.unlink(missing_ok=True)
            lost.append(f"the {kind} in {(source or target).name}")
        else:
            shape = page.colour.shape[:2] if page else (0, 0)
            write_atomically(target, _edited(kind, source or target, turn, shape, lost))
    return lost


def _write_mask(source: Path, target: Path, page: Page) -> list[str]:
    first, *others = tiff_reader.read(source, sys.maxsize, orientation=page.turn)
    if page.filled is not None and page.masked is not None:
        opens = page.filled & ~page.masked
        first.colour = np.where(
            opens[..., None], first.colour.dtype.type(first.white), first.colour
        )
        first.filled = opens
    return formats.write([first, *others], target, ".tif")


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
