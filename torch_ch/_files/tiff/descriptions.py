"""What ImageJ, OME and tifffile say of a stack: its axes, and the size of its voxels."""

import json
import re
import warnings
from xml.sax.saxutils import escape, unescape

import numpy as np
import tifffile
from tifffile import TiffPage, TiffPageSeries

_DEPTH_AXES = "ZQIT"  # a volume runs along the first of these that a series has
_WIDEST_RATIO = 1000  # of spacings; more is a slip in the file's units
_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\s[^>]*>")
_OWN_UUID = re.compile(rb"""<(?:\w+:)?OME\s[^>]*?\bUUID\s*=\s*["'](.*?)["']""")
_FILE_NAME = re.compile(rb"""(<(?:\w+:)?UUID\s+FileName\s*=\s*)(["'])(.*?)\2(\s*/?>)([^<]*)""")
_METRES = {"km": 1e3, "m": 1.0, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12}
_METRES |= dict.fromkeys(("um", "micron", "microns", "\u00b5m", "\u03bcm", "\\u00b5m"), 1e-6)
_METRES |= dict.fromkeys(("&#181;m", "&#xb5;m", "micrometer"), 1e-6)
_METRES |= dict.fromkeys(("\u00e5", "\\u00c5", "&#197;", "angstrom"), 1e-10)
_METRES |= {"in": 0.0254, "inch": 0.0254, "meter": 1.0, "millimeter": 1e-3, "nanometer": 1e-9}


def volumes(series: TiffPageSeries, number: int) -> list[tuple[int, ...]]:
    """For each frame, which volume it is a slice of."""
    stored = series.keyframe
    count = series.size // (stored.imagelength * stored.imagewidth * stored.samplesperpixel)
    outer = [(a, n) for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"]
    axes, sizes = "".join(a for a, _ in outer), [n for _, n in outer]
    if np.prod(sizes) != count or count == 1:  # plain pages, or a shape that is not the pages'
        return [()] * count
    depth = next((axes.rindex(a) for a in _DEPTH_AXES if a in axes), len(axes))
    return [(number, *index[:depth], *index[depth + 1 :]) for index in np.ndindex(*sizes)]


def spacing(tiff: tifffile.TiffFile, stored: TiffPage, number: int) -> tuple[float, ...] | None:
    """Along z, y and x of the series with this number, in the unit of x."""
    imagej = tiff.imagej_metadata or {}
    elements = _PIXELS.findall((tiff.ome_metadata or "").encode())
    if "spacing" in imagej and min(stored.resolution) > 0:
        sizes = [abs(imagej["spacing"]), *(1 / x for x in stored.resolution[::-1])]
        units = [str(imagej.get(f"{axis}unit", imagej.get("unit"))) for axis in ("z", "y", "")]
    elif number < len(elements):
        said = dict(re.findall(r"""(\w+)\s*=\s*["'](.*?)["']""", elements[number].decode()))
        if not all(f"PhysicalSize{axis}" in said for axis in "ZYX"):
            return None
        sizes = [float(said[f"PhysicalSize{axis}"]) for axis in "ZYX"]
        units = [said.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"]  # OME's default
    else:
        return None
    metres = [1.0 if len(set(units)) == 1 else _METRES.get(unit.lower(), 0) for unit in units]
    if all(metres):
        sizes = [size * (unit / metres[2]) for size, unit in zip(sizes, metres, strict=True)]
        if 0 < max(sizes) <= _WIDEST_RATIO * min(sizes):
            return tuple(sizes)
    warnings.warn(
        "the size of its voxels makes no sense, and is not used; see --spacing", stacklevel=2
    )
    return None


def renamed(old: str, new: str, description: bytes) -> bytes:
    """OME's description names the file of each page, and Bio-Formats opens that one."""
    own = _OWN_UUID.search(description)

    def replaced(match: re.Match[bytes]) -> bytes:
        name = unescape(match[3].decode(errors="replace"), {"&quot;": '"', "&apos;": "'"})
        if name != old and not (own and match[5].strip() == own[1]):
            return match[0]
        quoted = escape(new, {'"': "&quot;"}).encode(errors="xmlcharrefreplace")
        return b'%s"%s"%s%s' % (match[1], quoted, match[4], match[5])

    return _FILE_NAME.sub(replaced, description)


def transposed(series: TiffPageSeries, number: int, description: bytes) -> bytes:
    """For a series whose rows have become its columns."""
    if series.kind == "ome":
        element = list(_PIXELS.finditer(description))[number : number + 1]
        for match in element:
            swapped = re.sub(rb"(?<=Size)[XY]", lambda m: b"Y" if m[0] == b"X" else b"X", match[0])
            return description[: match.start()] + swapped + description[match.end() :]
    if series.kind == "imagej" and b"\nyunit=" in description:
        other = {b"\nunit=": b"\nyunit=", b"\nyunit=": b"\nunit="}
        if b"\nzunit=" not in description:  # it would follow the unit of x
            description = re.sub(rb"\nunit=([^\n\0]*)", rb"\g<0>\nzunit=\1", description)
        return re.sub(rb"\ny?unit=", lambda match: other[match[0]], description)
    if series.kind == "shaped" and description.startswith(b"{") and b'"shape"' in description:
        said, stored = json.loads(description.rstrip(b"\0")), series.keyframe
        shape, pair = said["shape"], [stored.imagelength, stored.imagewidth]
        places = [k for k in range(len(shape) - 1) if shape[k : k + 2] == pair]
        for k in places[-1:] if stored.shaped[-1] == 1 else [len(shape) - 3]:
            shape[k : k + 2] = pair[::-1]
        return json.dumps(said).encode() + b"\0"
    return description
