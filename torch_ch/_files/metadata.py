"""EXIF and XMP as bytes. They are edited in place, since maker notes point at fixed offsets."""

import contextlib
import re
import struct
from collections.abc import Iterator

ORIENTATION_TAG = 274
EXIF_PREFIX = b"Exif\0\0"
_EXIF_DIRECTORY, _WIDTH, _HEIGHT = 34665, 40962, 40963
_THUMBNAIL_START, _THUMBNAIL_LENGTH = 513, 514
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))(\d)""")


class _Exif:
    def __init__(self, block: bytes) -> None:
        self.data = bytearray(block)
        self._order = "<" if block.startswith(b"II") else ">"

    def number(self, kind: str, at: int) -> int:
        return struct.unpack_from(self._order + kind, self.data, at)[0]

    def entries(self, directory: int) -> Iterator[tuple[int, str, int]]:
        """Each entry's tag, the kind of its value if that is one number, and where that is."""
        for at in range(directory + 2, self.link(directory), 12):
            yield self.number("H", at), "H" if self.number("H", at + 2) == 3 else "I", at + 8

    def link(self, directory: int) -> int:
        return directory + 2 + 12 * self.number("H", directory)

    def values(self, directory: int) -> dict[int, int]:
        return {tag: self.number(kind, at) for tag, kind, at in self.entries(directory)}

    def replace(self, directory: int, values: dict[int, int]) -> None:
        for tag, kind, at in self.entries(directory):
            if tag in values:
                struct.pack_into(self._order + kind, self.data, at, values[tag])


def orientation_in(exif: bytes | None, xmp: bytes | None) -> int | None:
    with contextlib.suppress(struct.error):
        block = _Exif(exif or b"")
        if found := block.values(block.number("I", 4)).get(ORIENTATION_TAG):
            return found
    in_xmp = _XMP_ORIENTATION.search(xmp or b"")
    return int(in_xmp[2]) if in_xmp else None


def upright_xmp(xmp: bytes) -> bytes:
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)


def current_exif(exif: bytes, height: int, width: int) -> tuple[bytes, bool]:
    """For an upright, restored image; and whether a thumbnail of the damaged one was removed."""
    block, had_thumbnail = _Exif(exif), False
    with contextlib.suppress(struct.error):  # what cannot be read is kept as it is
        first = block.number("I", 4)
        values = block.values(first)
        block.replace(first, {ORIENTATION_TAG: 1})
        if values.get(ORIENTATION_TAG) in (5, 6, 7, 8) and _EXIF_DIRECTORY in values:
            block.replace(values[_EXIF_DIRECTORY], {_WIDTH: width, _HEIGHT: height})
        link = block.link(first)
        if second := block.number("I", link):
            thumbnail = block.values(second)
            start = thumbnail.get(_THUMBNAIL_START, 0)
            old = slice(start, start + thumbnail.get(_THUMBNAIL_LENGTH, 0) if start else 0)
            block.data[old] = bytes(len(block.data[old]))
            block.data[link : link + 4], had_thumbnail = bytes(4), True
    return bytes(block.data), had_thumbnail
