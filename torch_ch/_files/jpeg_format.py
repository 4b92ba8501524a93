"""JPEG. Pillow codes the pixels, and the file's own segments go around them as they are."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import JpegImagePlugin

from . import metadata
from .metadata import EXIF_PREFIX, orientation_in
from .page import Page, check_fits
from .pillow_formats import fields_of, open_image, to_image

_JFIF, _APP1, _APP2, _APP11, _APP13, _ADOBE, _COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
_SCAN = 0xDA
_RESOLUTION = 282  # in EXIF
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_MORE_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xmp/extension/\0", b"Photoshop 3.0\0"
_LONGEST_SEGMENT, _BARE_JFIF = 65533, 16  # bytes; the second has room for padding


def _segments(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The markers and contents of the segments that are not the coder's."""
    at = 2
    while (at := data.index(b"\xff", at)) and data[at + 1] != _SCAN:
        marker = data[at + 1]
        if marker in (0xFF, 0):  # padding
            at += 1
            continue
        end = at + 2 + struct.unpack_from(">H", data, at + 2)[0]
        if _JFIF <= marker <= 0xEF or marker == _COMMENT:
            yield marker, data[at + 4 : end]
        at = end


def _coding(image: JpegImagePlugin.JpegImageFile) -> dict[str, Any]:
    """The file's own tables, sampling and colour space change the known pixels least."""
    tables = [image.quantization[table] for *_, table in image.layer]
    while len(tables) > 1 and tables[-1] == tables[-2]:  # Pillow repeats the last
        tables.pop()
    is_rgb = image.info.get("adobe_transform") == 0 or bytes(x[0] for x in image.layer) == b"RGB"
    is_rgb = is_rgb and image.mode == "RGB" and "jfif" not in image.info
    return {
        "qtables": tables,
        # Pillow cannot write 4:4:0 or 4:1:1, and 4:4:4 at least drops no colour.
        "subsampling": 0 if is_rgb else max(0, JpegImagePlugin.get_sampling(image)),
        "keep_rgb": is_rgb,
        "progressive": bool(image.info.get("progressive")),
    }


def read(path: Path, max_pixels: int) -> list[Page]:
    with open_image(path, max_pixels) as image:
        assert isinstance(image, JpegImagePlugin.JpegImageFile)
        page = Page.from_samples(np.asarray(image), has_alpha=False, **fields_of(image))
        page.source, page.lossy, page.cmyk = "jpeg", True, image.mode == "CMYK"
        if image.info.get("jfif_unit") not in (1, 2) and _RESOLUTION not in image.getexif():
            page.dpi = None  # Pillow makes one up
        coding = _coding(image)
        page.iptc = image.info.get("photoshop", {}).get(0x0404)
    data, kept, resources = path.read_bytes(), [], b""
    for marker, content in _segments(data):
        if marker == _APP2 and content.startswith(b"MPF\0"):
            page.stale.append("the further pictures in the file")
        elif marker == _APP11 and content.startswith(b"JP"):
            page.stale.append(metadata.CREDENTIALS)
        elif marker == _JFIF and (content.startswith(b"JFXX") or len(content) > _BARE_JFIF):
            page.stale.append("the JFIF thumbnail, which showed the damage")
        elif marker == _APP1 and content.startswith(_MORE_XMP) and b"GImage:Data" in data:
            page.stale.append(metadata.XMP_THUMBNAIL)
        elif marker == _APP13 and content.startswith(_PHOTOSHOP):
            resources += content.removeprefix(_PHOTOSHOP)  # they may go on in the next segment
        elif marker == _APP1 and content.startswith((EXIF_PREFIX, _XMP_PREFIX)):
            continue  # they are in the page
        elif marker not in (_JFIF, _ADOBE) and not content.startswith(b"ICC_PROFILE"):
            kept.append((marker, content))
    current = metadata.without_photoshop_thumbnail(resources)
    page.stale += [metadata.PHOTOSHOP_THUMBNAIL] * (current != resources)
    room = _LONGEST_SEGMENT - len(_PHOTOSHOP)
    kept += [(_APP13, _PHOTOSHOP + current[at : at + room]) for at in range(0, len(current), room)]
    if not data.rstrip(b"\0\n\r ").endswith(b"\xff\xd9"):
        page.stale.append("the data after the picture")
    page.details = {"coding": coding, "segments": kept}
    page.own = sorted({f"JPEG's APP{marker - _JFIF}" for marker, _ in kept if marker != _COMMENT})
    return [page.upright(orientation_in(page.exif, page.xmp))]


def write(pages: list[Page], path: Path) -> set[str]:
    page = check_fits(pages, "JPEG", ("uint8",), alpha=False, cmyk=True)
    own = page.source == "jpeg"
    coding = page.details["coding"] if own else {"quality": 95, "subsampling": 0}
    known = {"dpi": page.dpi, "icc_profile": page.icc}
    file = io.BytesIO()
    to_image(page).save(file, "JPEG", **coding, **{k: v for k, v in known.items() if v})

    iptc = page.iptc + bytes(len(page.iptc) % 2) if page.iptc and not own else b""
    offered: dict[str, tuple[int, Any]] = {
        "exif": (_APP1, page.exif and EXIF_PREFIX + page.exif),
        "xmp": (_APP1, page.xmp and _XMP_PREFIX + page.xmp),
        "iptc": (
            _APP13,
            iptc and _PHOTOSHOP + b"8BIM\4\4\0\0" + len(iptc).to_bytes(4, "big") + iptc,
        ),
        "comment": (_COMMENT, not own and page.comment),
    }
    fitting = {name: x for name, x in offered.items() if len(x[1] or b"") <= _LONGEST_SEGMENT}
    segments = [x for x in fitting.values() if x[1]] + (page.details["segments"] if own else [])
    data = file.getvalue()
    start = 4 + int.from_bytes(data[4:6], "big") if data[3] == _JFIF else 2  # JFIF comes first
    packed = (struct.pack(">BBH", 0xFF, marker, len(x) + 2) + x for marker, x in segments)
    path.write_bytes(data[:start] + b"".join(packed) + data[start:])
    return {"dpi", "icc", *fitting}
