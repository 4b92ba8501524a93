"""PNG at every depth. Pillow narrows 16-bit colour to 8 bits, so libpng decodes that."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import png

from .page import FileProblem, Page, check_fits
from .pillow_formats import metadata, open_image

_PALETTE = 3
_PLANES = {0: 1, 2: 3, 4: 2, 6: 4}  # by colour type
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_METRES_PER_INCH = 0.0254


def read(path: Path, max_pixels: int) -> list[Page]:
    with open_image(path, max_pixels) as image:
        data = path.read_bytes()
        chunks = list(png.Reader(bytes=data).chunks())  # checks every sum, and that the file ends
        first = dict(reversed(chunks))
        if b"acTL" in first:
            raise FileProblem("it is animated; save its frames as a TIFF stack")
        depth, colour_type = first[b"IHDR"][8:10]
        samples = imagecodecs.png_decode(data) if depth == 16 else np.asarray(image)
        fields, orientation = metadata(image)
    # Text can hold the orientation too, as XMP or a raw EXIF profile.
    copied = _COLOUR_CHUNKS + (_TEXT_CHUNKS if orientation in (None, 1) else ())
    details = {"depth": depth, "chunks": [chunk for chunk in chunks if chunk[0] in copied]}
    fields |= {"source": "png", "details": details}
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
        key = details["key"] = np.frombuffer(transparency, ">u2")
        page.alpha = ((page.colour != key).any(-1) * page.white).astype(page.colour.dtype)
    return [page.upright(orientation)]


def write(pages: list[Page], path: Path) -> None:
    page = check_fits(pages, "PNG", ("uint8", "uint16"), alpha=True)
    details = page.details if page.source == "png" else {}
    extra = list(details.get("chunks", ()))
    if page.icc:
        extra.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(page.icc)))
    if page.dpi:
        extra.append(
            (b"pHYs", struct.pack(">IIB", *(round(d / _METRES_PER_INCH) for d in page.dpi), 1))
        )
    if page.exif:
        extra.append((b"eXIf", page.exif.removeprefix(b"Exif\0\0")))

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
    with path.open("wb") as file:
        png.write_chunks(file, [header, *extra, *body])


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
