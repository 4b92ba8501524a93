"""The parts of a file, found by its format's own structure, so that no pixel is taken for one."""

import re
import struct
from collections.abc import Iterator

# The boxes that hold boxes, with the bytes that come before those.
_SUPERBOXES = {b"jp2h": 0, b"meta": 4, b"iprp": 0, b"ipco": 0, b"iref": 4, b"jumb": 0}
_PNM_TOKEN = re.compile(rb"\s*(?:(#[^\r\n]*)|(\d+))")
_JPEG_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # those that end the coded pixels
_JPEG_END = 0xD9


def iso_boxes(
    data: bytes, start: int = 0, end: int | None = None, depth: int = 0
) -> Iterator[tuple[bytes, slice]]:
    """Each type, and where its content lies, in JPEG 2000, AVIF or HEIC."""
    end = len(data) if end is None else end
    while start + 8 <= end and depth <= len(_SUPERBOXES):
        length, kind = struct.unpack_from(">I4s", data, start)
        content = start + (16 if length == 1 else 8)
        length = int.from_bytes(data[start + 8 : content], "big") if length == 1 else length
        start = min(end, start + length) if length >= 8 else end
        yield kind, slice(content, start)
        if kind in _SUPERBOXES:
            yield from iso_boxes(data, content + _SUPERBOXES[kind], start, depth + 1)


def riff_chunks(data: bytes) -> Iterator[bytes]:
    """Their names, in WebP."""
    at = 12
    while at + 8 <= len(data):
        name, length = struct.unpack_from("<4sI", data, at)
        yield name
        at += 8 + length + length % 2


def gif_applications(data: bytes) -> Iterator[bytes]:
    """The names of the application extensions."""

    def colour_table(flags: int) -> int:
        return 3 << (flags & 7) + 1 if flags & 0x80 else 0

    at = 13 + colour_table(data[10])
    while data[at : at + 1] in (b"!", b","):
        if data[at : at + 2] == b"!\xff":
            yield data[at + 3 : at + 14]
        at += 2 if data[at : at + 1] == b"!" else 11 + colour_table(data[at + 9])
        while at < len(data) and data[at]:
            at += data[at] + 1
        at += 1


def pnm_header(data: bytes) -> tuple[list[int], list[bytes]]:
    """Its numbers and its comments. A bitmap has no largest value."""
    numbers: list[int] = []
    comments, at = [], 2
    while len(numbers) < (2 if data[1] in b"14" else 3) and (token := _PNM_TOKEN.match(data, at)):
        if token[1]:
            comments.append(token[1])
        else:
            numbers.append(int(token[2]))
        at = token.end()
    return numbers, comments


def jpeg_segments(data: bytes) -> Iterator[tuple[int | None, bytes]]:
    """Each marker with its content, and then None with whatever follows the picture."""
    at = 2
    while found := _JPEG_MARKER.search(data, at):
        marker, start = found[0][1], found.end()
        if marker == _JPEG_END:
            yield None, data[start:]
            return
        at = start + int.from_bytes(data[start : start + 2], "big")
        yield marker, data[start + 2 : at]
