"""Metadata as bytes, under one rule in every format and sidecar. What describes the scene is kept.
What depends on the geometry is turned with the pixels. What depends on the old pixels is rebuilt,
or else dropped and named in a warning.

EXIF is edited in place, since maker notes point at fixed offsets.
"""

import contextlib
import re
import struct
from collections.abc import Iterator

ORIENTATION_TAG = 274
EXIF_PREFIX = b"Exif\0\0"
EXIF_DIRECTORY = 34665
# Pairs of tags for x and y: sizes, resolutions, positions, and the focal plane's resolutions.
_ALONG_X = (256, 282, 286, 40962, 41486)
TRANSPOSED = {x: x + 1 for x in _ALONG_X} | {x + 1: x for x in _ALONG_X}
CREDENTIALS = "the signed content credentials"
PHOTOSHOP_THUMBNAIL = "Photoshop's thumbnail, which showed the damage"
XMP_THUMBNAIL = "the picture inside XMP, which showed the damage"
STATISTICS = "GDAL's statistics of the old pixels"
_THUMBNAIL_START, _THUMBNAIL_LENGTH = 513, 514
_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))(\d)""")
_XMP_PAIRS = {
    b"tiff:ImageWidth": b"tiff:ImageLength",
    b"tiff:XResolution": b"tiff:YResolution",
    b"exif:PixelXDimension": b"exif:PixelYDimension",
}
_XMP_PAIRS |= {y: x for x, y in _XMP_PAIRS.items()}
_XMP_PICTURES = re.compile(
    rb"""<(x[am]p:Thumbnails|GImage:Data)\b[^>]*(?<!/)>.*?</\1>|\sGImage:Data=(["']).*?\2""",
    re.DOTALL,
)
_STATISTICS = re.compile(
    rb"""\s*<(Item name|MDI key)="STATISTICS_[^>]*?(/>|>.*?</(Item|MDI)>)"""
    rb"|\s*<Histograms>.*?</Histograms>",
    re.DOTALL,
)
_THUMBNAIL_RESOURCES = (b"\x04\x09", b"\x04\x0c")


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

    def transpose(self, directory: int) -> None:
        """Swaps the values for x and y, with their types and counts."""
        places = {tag: slice(at - 6, at + 4) for tag, _, at in self.entries(directory)}
        for x in _ALONG_X:
            if x in places and x + 1 in places:
                a, b = places[x], places[x + 1]
                self.data[a], self.data[b] = self.data[b], self.data[a]


def orientation_in(exif: bytes | None, xmp: bytes | None) -> int | None:
    with contextlib.suppress(struct.error):
        block = _Exif(exif or b"")
        if found := block.values(block.number("I", 4)).get(ORIENTATION_TAG):
            return found
    in_xmp = _XMP_ORIENTATION.search(xmp or b"")
    return int(in_xmp[2]) if in_xmp else None


def upright_xmp(xmp: bytes, turn: int | None) -> bytes:
    if turn in (5, 6, 7, 8):
        xmp = re.sub(b"|".join(_XMP_PAIRS), lambda match: _XMP_PAIRS[match[0]], xmp)
    return _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)


def without_xmp_thumbnail(xmp: bytes) -> bytes:
    return _XMP_PICTURES.sub(b"", xmp)


def without_statistics(xml: bytes) -> bytes:
    """Of GDAL's tag, or of its .aux.xml."""
    return _STATISTICS.sub(b"", xml)


def without_photoshop_thumbnail(resources: bytes) -> bytes:
    kept, at = [], 0
    while resources[at : at + 4] == b"8BIM" and len(resources) >= at + 12:
        name_end = at + 6 + (resources[at + 6] + 2) // 2 * 2
        length = int.from_bytes(resources[name_end : name_end + 4], "big")
        end = name_end + 4 + length + length % 2
        if resources[at + 4 : at + 6] not in _THUMBNAIL_RESOURCES:
            kept.append(resources[at:end])
        at = end
    return b"".join(kept) + resources[at:]


def current_exif(exif: bytes, turn: int | None) -> tuple[bytes, bool]:
    """For an upright, restored image; and whether a thumbnail of the damaged one was removed."""
    block, had_thumbnail = _Exif(exif), False
    with contextlib.suppress(struct.error):  # what cannot be read is kept as it is
        first = block.number("I", 4)
        block.replace(first, {ORIENTATION_TAG: 1})
        if turn in (5, 6, 7, 8):
            block.transpose(first)
            if inner := block.values(first).get(EXIF_DIRECTORY):
                block.transpose(inner)
        link = block.link(first)
        if second := block.number("I", link):
            thumbnail = block.values(second)
            start = thumbnail.get(_THUMBNAIL_START, 0)
            old = slice(start, start + thumbnail.get(_THUMBNAIL_LENGTH, 0) if start else 0)
            block.data[old] = bytes(len(block.data[old]))
            block.data[link : link + 4], had_thumbnail = bytes(4), True
    return bytes(block.data), had_thumbnail
