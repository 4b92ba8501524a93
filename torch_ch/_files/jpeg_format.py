"""JPEG. Pillow codes the pixels, and the file's own segments go around them as they are."""

import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageFile, JpegImagePlugin

from . import metadata
from .metadata import EXIF_PREFIX, orientation_in
from .page import Origin, Page, check_fits
from .pillow_formats import metadata_of, open_image, pillow_setting, to_image
from .structure import jpeg_segments

_JFIF, _APP1, _APP2, _APP11, _APP13, _ADOBE, _COMMENT = 0xE0, 0xE1, 0xE2, 0xEB, 0xED, 0xEE, 0xFE
_APP15 = 0xEF
_RESOLUTION = 282  # in EXIF
_XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
_MORE_XMP, _PHOTOSHOP = b"http://ns.adobe.com/xmp/extension/\0", b"Photoshop 3.0\0"
_LONGEST_SEGMENT, _BARE_JFIF = 65533, 16  # bytes; the second has room for padding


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
        page = Page.from_samples(np.asarray(image), has_alpha=False, cmyk=image.mode == "CMYK")
        said = metadata_of(image)._replace(iptc=image.info.get("photoshop", {}).get(0x0404))
        if image.info.get("jfif_unit") not in (1, 2) and _RESOLUTION not in image.getexif():
            said = said._replace(dpi=None)  # Pillow makes one up
        coding = _coding(image)
    kept, stale = _segments(path.read_bytes())
    own = sorted({f"JPEG's APP{marker - _JFIF}" for marker, _ in kept if marker != _COMMENT})
    page.metadata, page.origin = said, Origin("jpeg", (coding, kept), own, stale, lossy=True)
    return [page.upright(orientation_in(said.exif, said.xmp))]


def _segments(data: bytes) -> tuple[list[tuple[int, bytes]], list[str]]:
    """Those to copy, and the names of those that would be false of a new picture."""
    segments = list(jpeg_segments(data))
    xmp_has_picture = any(marker == _APP1 and b"GImage:Data" in x for marker, x in segments)
    kept, stale, resources = [], [], b""
    for marker, content in segments:
        if marker is None:
            stale += ["the data after the picture"] * bool(content.strip(b"\0\n\r "))
        elif not _JFIF <= marker <= _APP15 and marker != _COMMENT:
            continue  # the coder's own
        elif marker == _APP2 and content.startswith(b"MPF\0"):
            stale.append("the further pictures in the file")
        elif marker == _APP11 and content.startswith(b"JP"):
            stale.append(metadata.CREDENTIALS)
        elif marker == _JFIF and (content.startswith(b"JFXX") or len(content) > _BARE_JFIF):
            stale.append("the JFIF thumbnail, which showed the damage")
        elif marker == _APP1 and content.startswith(_MORE_XMP) and xmp_has_picture:
            stale.append(metadata.XMP_THUMBNAIL)
        elif marker == _APP13 and content.startswith(_PHOTOSHOP):
            resources += content.removeprefix(_PHOTOSHOP)  # they may go on in the next segment
        elif marker == _APP1 and content.startswith((EXIF_PREFIX, _XMP_PREFIX)):
            continue  # they are in the page
        elif marker not in (_JFIF, _ADOBE) and not content.startswith(b"ICC_PROFILE"):
            kept.append((marker, content))
    current = metadata.without_photoshop_thumbnail(resources)
    stale += [metadata.PHOTOSHOP_THUMBNAIL] * (current != resources)
    room = _LONGEST_SEGMENT - len(_PHOTOSHOP)
    kept += [(_APP13, _PHOTOSHOP + current[at : at + room]) for at in range(0, len(current), room)]
    return kept, stale


def write(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "JPEG", ("uint8",), alpha=False, cmyk=True)
    own, said = page.origin.format == "jpeg", page.metadata
    coding, copied = page.origin.details if own else ({"quality": 95, "subsampling": 0}, [])
    known = {"dpi": said.dpi, "icc_profile": said.icc}
    file = io.BytesIO()
    # A progressive picture must fit Pillow's buffer whole, and grain takes over a byte a sample.
    with pillow_setting(ImageFile, "MAXBLOCK", min(3 * page.colour.size + 2**20, 2**31 - 1)):
        to_image(page).save(file, "JPEG", **coding, **{k: v for k, v in known.items() if v})

    iptc = said.iptc + bytes(len(said.iptc) % 2) if said.iptc and not own else b""
    offered: dict[str, tuple[int, Any]] = {
        "exif": (_APP1, said.exif and EXIF_PREFIX + said.exif),
        "xmp": (_APP1, said.xmp and _XMP_PREFIX + said.xmp),
        "iptc": (
            _APP13,
            iptc and _PHOTOSHOP + b"8BIM\4\4\0\0" + len(iptc).to_bytes(4, "big") + iptc,
        ),
        "comment": (_COMMENT, not own and said.comment),
    }
    fitting = {name: x for name, x in offered.items() if len(x[1] or b"") <= _LONGEST_SEGMENT}
    segments = [x for x in fitting.values() if x[1]] + copied
    data = file.getvalue()
    start = 4 + int.from_bytes(data[4:6], "big") if data[3] == _JFIF else 2  # JFIF comes first
    packed = (struct.pack(">BBH", 0xFF, marker, len(x) + 2) + x for marker, x in segments)
    path.write_bytes(data[:start] + b"".join(packed) + data[start:])
    return said.beyond("dpi", "icc", *fitting)
