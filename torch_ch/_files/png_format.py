"""PNG at every depth. Pillow narrows 16-bit colour to 8 bits, so libpng decodes that."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import png

from .metadata import CREDENTIALS, EXIF_PREFIX, orientation_in
from .page import FileProblem, Metadata, Origin, Page, check_fits, unless_srgb
from .pillow_formats import open_image

_PALETTE = 3
_PLANES = {0: 1, 2: 3, 4: 2, 6: 4}  # by colour type
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_AFTER_PALETTE = (b"bKGD",)
_STALE_CHUNKS = {b"hIST": "the histogram", b"caBX": CREDENTIALS}
# A capital last letter says that a chunk depends on the pixels. These only describe their values.
_STILL_TRUE = {b"gAMA", b"cHRM", b"sRGB", b"sBIT", b"bKGD", b"tIME", b"sPLT", b"cICP", b"mDCV"}
_STILL_TRUE |= {b"cLLI", b"pCAL", b"sCAL", b"sTER"}
_XMP, _COMMENT, _RAW_EXIF = b"XML:com.adobe.xmp", b"Comment", b"Raw profile type exif"
_METRES_PER_INCH = 0.0254
_LARGEST_METADATA = 1 << 28  # bytes, unpacked


def _unpacked(packed: bytes) -> bytes:
    unpacker = zlib.decompressobj()
    content = unpacker.decompress(packed, _LARGEST_METADATA)
    if unpacker.unconsumed_tail:
        raise FileProblem("its metadata unpacks to over 256 MB; strip it")
    return content


def _text(kind: bytes, rest: bytes) -> bytes:
    """`rest` follows the keyword."""
    if kind == b"iTXt":
        text = rest[2:].split(b"\0", 2)[2]
        return _unpacked(text) if rest[0] else text
    return (_unpacked(rest[1:]) if kind == b"zTXt" else rest).decode("latin-1").encode()


def _metadata(chunks: list[tuple[bytes, bytes]]) -> tuple[Metadata, Origin]:
    """Pillow would refuse chunks of over a megabyte."""
    fields: dict[str, Any] = {}
    copied, own, stale = [], [], []
    for kind, content in chunks:
        keyword, _, rest = content.partition(b"\0")
        if kind == b"iCCP":
            fields["icc"] = _unpacked(rest[1:])
        elif kind == b"eXIf":
            fields["exif"] = content.removeprefix(EXIF_PREFIX)
        elif kind == b"pHYs" and content[8] == 1 and min(struct.unpack(">II", content[:8])):
            fields["dpi"] = tuple(x * _METRES_PER_INCH for x in struct.unpack(">II", content[:8]))
        elif kind in _TEXT_CHUNKS and keyword == _XMP:
            fields["xmp"] = _text(kind, rest)
        elif kind in _TEXT_CHUNKS and keyword == _RAW_EXIF:
            digits = b"".join(_text(kind, rest).split()[2:]).decode()
            fields.setdefault("exif", bytes.fromhex(digits).removeprefix(EXIF_PREFIX))
        elif kind in _STALE_CHUNKS:
            stale.append(_STALE_CHUNKS[kind])
        elif kind in _PIXEL_CHUNKS or kind == b"iDOT":  # which has offsets into the pixels
            continue
        elif kind[3:].isupper() and kind not in _STILL_TRUE:
            stale.append(f"PNG's {kind.decode()!r}, which depended on the old pixels")
        else:
            copied.append((kind, content))
            if kind in _TEXT_CHUNKS and keyword == _COMMENT and "comment" not in fields:
                fields["comment"] = _text(kind, rest)
            elif kind == b"cICP" and unless_srgb(*content[:2]):
                fields["cicp"] = tuple(content[:2])
            else:
                name = (keyword if kind in _TEXT_CHUNKS else kind).decode("latin-1")
                own.append(f"PNG's {name!r}")
    return Metadata(**fields), Origin("png", {"chunks": copied}, own, stale)


def read(path: Path, max_pixels: int) -> list[Page]:
    chunks = list(png.Reader(bytes=path.read_bytes()).chunks())  # checks every sum, and the end
    first = dict(reversed(chunks))
    if b"acTL" in first:
        raise FileProblem("it is animated; save its frames as a TIFF stack")
    bare = io.BytesIO()
    png.write_chunks(bare, [chunk for chunk in chunks if chunk[0] in _PIXEL_CHUNKS])
    data = bare.getvalue()
    depth, colour_type = first[b"IHDR"][8:10]
    with open_image(bare, max_pixels) as image:
        samples = imagecodecs.png_decode(data) if depth == 16 else np.asarray(image)
    metadata, origin = _metadata(chunks)
    orientation = orientation_in(metadata.exif, metadata.xmp)
    origin.details.update(depth=depth, type=colour_type)
    fields: dict[str, Any] = {"metadata": metadata, "origin": origin}
    transparency = first.get(b"tRNS")

    if colour_type == _PALETTE:
        palette = np.frombuffer(first[b"PLTE"], np.uint8).reshape(-1, 3)
        if transparency:
            alpha = np.frombuffer(transparency.ljust(len(palette), b"\xff"), np.uint8)
            palette = np.column_stack([palette, alpha[: len(palette)]])
        return [Page.from_palette(samples, palette, **fields).upright(orientation)]
    planes = _PLANES[colour_type]
    samples = np.atleast_3d(samples)[..., :planes]
    if depth in (2, 4):
        samples, fields["bits"] = samples // (255 // (2**depth - 1)), depth
    page = Page.from_samples(samples, has_alpha=planes % 2 == 0, **fields)
    if transparency and page.alpha is None:
        key = origin.details["key"] = np.frombuffer(transparency, ">u2")
        page.alpha = ((page.colour != key).any(-1) * page.white).astype(page.colour.dtype)
    return [page.upright(orientation)]


def write(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "PNG", ("uint8", "uint16"), alpha=True)
    details, said = page.origin.details if page.origin.format == "png" else {}, page.metadata
    extra = list(details.get("chunks", ()))
    if page.origin.turn in (5, 6, 7, 8):
        extra = [(kind, _transposed(kind, content)) for kind, content in extra]
    if said.cicp and not details:
        extra.append((b"cICP", bytes([*said.cicp, 0, 1])))  # RGB, in full range
    if said.icc:
        extra.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(said.icc)))
    if said.dpi:
        extra.append(
            (b"pHYs", struct.pack(">IIB", *(round(d / _METRES_PER_INCH) for d in said.dpi), 1))
        )
    if said.exif:
        extra.append((b"eXIf", said.exif))
    for keyword, text in ((_XMP, said.xmp), (_COMMENT, not details and said.comment)):
        if text and text.decode(errors="ignore").encode() == text:
            extra.append((b"iTXt", keyword + bytes(5) + text))
        elif text:  # what is not UTF-8 keeps its bytes, as Latin-1
            extra.append((b"tEXt", keyword + bytes(1) + text))

    if page.palette is not None and page.palette.dtype == np.uint8 and _palette_holds_alpha(page):
        encoded = _encode_narrow(page.current_indices(), details.get("depth", 8), page.palette)
    else:
        samples = page.samples()
        if "key" in details:
            samples = _with_colour_key(page, details["key"])
            extra.append((b"tRNS", details["key"].tobytes()))
        if page.bits in (1, 2, 4) and samples.shape[2] == 1:
            encoded = _encode_narrow(samples[..., 0], page.bits, None)
        else:
            samples = page.widened().samples() if page.bits else samples
            samples = np.array(samples[..., 0] if samples.shape[2] == 1 else samples, order="C")
            encoded = bytes(imagecodecs.png_encode(samples))
    header, *body = png.Reader(bytes=encoded).chunks()
    if header[1][9] != details.get("type"):  # these are in the samples of the old type
        extra = [chunk for chunk in extra if chunk[0] not in (b"sBIT", b"bKGD")]
    palette = [chunk for chunk in body if chunk[0] == b"PLTE"]
    early = [chunk for chunk in extra if chunk[0] not in _AFTER_PALETTE]
    late = [chunk for chunk in extra if chunk[0] in _AFTER_PALETTE]
    with path.open("wb") as file:
        png.write_chunks(file, [header, *early, *palette, *late, *body[len(palette) :]])
    return said.beyond("dpi", "icc", "exif", "xmp", "comment", "cicp")


def _transposed(kind: bytes, content: bytes) -> bytes:
    """Of the chunks that hold a value for x and one for y."""
    if kind in (b"pHYs", b"oFFs"):
        return content[4:8] + content[:4] + content[8:]
    return content[:1] + b"\0".join(content[1:].split(b"\0")[::-1]) if kind == b"sCAL" else content


def _palette_holds_alpha(page: Page) -> bool:
    """Filling transparent pixels makes them opaque, which needs an opaque entry."""
    assert page.palette is not None
    return page.alpha is None or page.alpha.max() <= page.palette[:, 3].max()


def _with_colour_key(page: Page, key: np.ndarray) -> np.ndarray:
    """Transparent pixels keep the key, and no filled pixel takes it by chance."""
    assert page.alpha is not None
    colour = np.where(page.alpha[..., None] == 0, key, page.colour).astype(page.colour.dtype)
    colour[(page.alpha != 0) & (colour == key).all(-1), 0] ^= 1
    return colour


def _encode_narrow(values: np.ndarray, depth: int, palette: np.ndarray | None) -> bytes:
    height, width = values.shape
    bits = np.unpackbits(values[..., None], axis=-1, count=depth, bitorder="little")[..., ::-1]
    entries = None if palette is None else [tuple(entry) for entry in palette.tolist()]
    writer = png.Writer(width, height, greyscale=palette is None, bitdepth=depth, palette=entries)
    file = io.BytesIO()
    writer.write_packed(file, map(bytes, np.packbits(bits.reshape(height, -1), axis=1)))
    return file.getvalue()
