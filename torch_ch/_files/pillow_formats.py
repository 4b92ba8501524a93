"""BMP, GIF, PNM, WebP, JPEG 2000, AVIF and HEIC, through Pillow."""

import re
import struct
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import Image

from .metadata import CREDENTIALS, EXIF_PREFIX, orientation_in
from .page import FileProblem, Page, check_fits, check_pixel_count, unless_srgb

_LIMIT_LOCK = threading.Lock()
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "JPEG2000", "AVIF", "TIFF")
_MODES = ("1", "L", "LA", "P", "RGB", "RGBA", "I", "I;16")
_OPTION_NAMES = {
    "dpi": "dpi",
    "icc": "icc_profile",
    "exif": "exif",
    "xmp": "xmp",
    "comment": "comment",
}
_NCLX = re.compile(rb"(?<=colrnclx)....", re.DOTALL)  # the primaries and the transfer function
_NARROWED = "Pillow would change the depth of its samples; convert it to TIFF or PNG first"


def enable_heic() -> None:
    try:
        import pillow_heif
    except ImportError:
        raise FileProblem("HEIC needs a plugin: pip install pillow-heif") from None
    pillow_heif.register_heif_opener()


def open_image(file: Path | IO[bytes], max_pixels: int) -> Image.Image:
    """Under our limit on the size, and not Pillow's."""
    with _LIMIT_LOCK:
        pillows, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            image = Image.open(file, formats=_FORMATS + ("HEIF",) * ("HEIF" in Image.OPEN))
        finally:
            Image.MAX_IMAGE_PIXELS = pillows
    if image.width * image.height > max_pixels:
        image.close()
    check_pixel_count(image.width * image.height, max_pixels)
    return image


def fields_of(image: Image.Image) -> dict[str, Any]:
    """Page's fields for its metadata."""
    fields = {field: image.info.get(name) or None for field, name in _OPTION_NAMES.items()}
    dpi, exif = fields["dpi"], fields["exif"]
    fields["dpi"] = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
    return fields | {"exif": exif and exif.removeprefix(EXIF_PREFIX)}


def read(path: Path, max_pixels: int) -> list[Page]:
    with open_image(path, max_pixels) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise FileProblem("it is animated, or has several pictures; save them as a TIFF stack")
        if image.mode not in _MODES:
            raise FileProblem(
                f"its kind of pixels ({image.mode}) is not supported; save it as TIFF"
            )
        samples = np.asarray(image)
        samples = samples.astype(np.uint16) if image.mode == "I" else samples
        fields = fields_of(image) | {"source": str(image.format)}
        transparent = image.info.get("transparency")
        if image.mode == "P" or (image.mode == "L" and transparent is not None):
            palette = np.array(image.convert("P").getpalette("RGB"), np.uint8).reshape(-1, 3)
            if transparent is not None:
                alpha = 255 * (np.arange(len(palette)) != transparent)
                palette = np.column_stack([palette, alpha.astype(np.uint8)])
            page = Page.from_palette(samples, palette, **fields)
        else:
            page = Page.from_samples(samples, has_alpha=image.mode.endswith("A"), **fields)
        if image.info.get("bit_depth", 8) > 8:
            raise FileProblem(_NARROWED)
    _look_closer(page, path.read_bytes())
    return [page.upright(orientation_in(page.exif, page.xmp))]


def _look_closer(page: Page, data: bytes) -> None:
    """For what Pillow passes over in silence."""
    if page.source == "PPM":
        header = re.match(rb"P([2356])(?:(?:\s|#.*)+(\d+)){3}", data)
        if header and int(header[2]) != page.white:
            raise FileProblem(_NARROWED)
        comments = re.match(rb"P\d(?:\s|\d|#.*){0,64}?((?:#.*\n)+)", data)
        page.comment = comments[1].strip() if comments else None
    elif page.source == "JPEG2000":
        if not np.array_equal(np.atleast_3d(imagecodecs.jpeg2k_decode(data)), page.samples()):
            raise FileProblem(_NARROWED)
        header_boxes = data.partition(b"jp2c")[0] if b"jp2h" in data[:200] else b""
        if re.search(rb"uuid|xml |asoc|colr\x02", header_boxes):
            page.stale.append("JPEG 2000's boxes of metadata, which Pillow cannot write")
    elif page.source == "WEBP":
        page.lossy = b"VP8L" not in data.partition(b"VP8 ")[0]
    elif page.source in ("AVIF", "HEIF"):
        if re.search(rb"av1C..[\x40-\x7f\xc0-\xff]", data[:4096], re.DOTALL):
            raise FileProblem(_NARROWED)
        page.lossy = not re.search(rb"nclx....\0\0", data[:4096], re.DOTALL)  # else it is RGB
        if (nclx := _NCLX.search(data)) and not page.icc:
            page.cicp = unless_srgb(*struct.unpack(">HH", nclx[0]))
        if b"auxl" in data[:65536] and page.alpha is None:
            page.stale.append("the depth or gain map")
    elif page.source == "GIF" and b"XMP DataXMP" in data:
        page.stale.append("XMP")
    if page.source != "PPM" and re.search(rb"jumdc2pa", data):
        page.stale.append(CREDENTIALS)


def to_image(page: Page) -> Image.Image:
    samples = page.widened().samples()
    if page.cmyk:
        return Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
    return Image.fromarray(
        np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)
    )


def _narrow_image(page: Page) -> Image.Image:
    """With its palette or as single bits, if it has them."""
    if page.palette is not None and page.palette.dtype == np.uint8:
        image = Image.fromarray(page.current_indices())
        image.putpalette(page.palette[:, :3].tobytes())
        return image
    if page.bits == 1 and page.samples().shape[2] == 1:
        return Image.fromarray(page.colour[..., 0] != 0)
    return to_image(page)


def _save(
    image: Image.Image, page: Page, path: Path, kind: str, held: str, **options: Any
) -> set[str]:
    """`held` names the fields of a page that the format holds."""
    values = {_OPTION_NAMES[field]: getattr(page, field) for field in held.split()}
    image.save(path, kind, **options, **{name: value for name, value in values.items() if value})
    return set(held.split())


def _write_bmp(pages: list[Page], path: Path) -> set[str]:
    page = check_fits(pages, "BMP", ("uint8",), alpha=False)
    if page.icc:
        raise FileProblem("BMP cannot hold its ICC profile; give the output a .png name")
    _narrow_image(page).save(path, "BMP", dpi=page.dpi or (0, 0))
    return {"dpi"}


def _write_gif(pages: list[Page], path: Path) -> set[str]:
    page = check_fits(pages, "GIF", ("uint8",), alpha=pages[0].source == "GIF")
    if page.palette is None and page.colour.shape[2] > 1:
        raise FileProblem("GIF cannot hold its colours; give the output a .png name")
    clear = [] if page.palette is None else np.flatnonzero(page.palette[:, 3:] == 0).tolist()
    options = {"transparency": clear[0]} if clear else {}
    return _save(_narrow_image(page), page, path, "GIF", "comment", optimize=False, **options)


def _write_pnm(pages: list[Page], path: Path) -> set[str]:
    dtypes = ("uint8", "uint16") if pages[0].colour.shape[2] == 1 else ("uint8",)
    page = check_fits(pages, "PNM", dtypes, alpha=False)
    (to_image(page) if page.palette is not None else _narrow_image(page)).save(path, "PPM")
    if page.comment:
        lines = b"".join(b"# " + x.lstrip(b"# ") + b"\n" for x in page.comment.splitlines())
        data = path.read_bytes()
        path.write_bytes(data[:3] + lines + data[3:])
    return {"comment"}


def _write_webp(pages: list[Page], path: Path) -> set[str]:
    page = check_fits(pages, "WebP", ("uint8",), alpha=True)
    options = {"quality": 95} if page.lossy else {"lossless": True}
    return _save(to_image(page), page, path, "WEBP", "icc exif xmp", exact=True, **options)


def _jpeg_2000_writer(*, bare: bool) -> Callable[[list[Page], Path], set[str]]:
    def write(pages: list[Page], path: Path) -> set[str]:
        dtypes = ("uint8", "uint16") if pages[0].samples().shape[2] == 1 else ("uint8",)
        page = check_fits(pages, "JPEG 2000", dtypes, alpha=True)
        return _save(to_image(page), page, path, "JPEG2000", "comment", no_jp2=bare)

    return write


def _write_avif(pages: list[Page], path: Path) -> set[str]:
    page = check_fits(pages, "AVIF", ("uint8",), alpha=True)
    if page.lossy:
        kept = _save(to_image(page), page, path, "AVIF", "icc exif xmp", quality=95)
    else:  # Pillow always goes through YCbCr, which rounds
        kept = set()
        path.write_bytes(imagecodecs.avif_encode(np.array(to_image(page)), level=100))
    if page.cicp:  # Pillow has no option for it, and this box overrules the coded picture's own
        box = struct.pack(">HH", *page.cicp)
        path.write_bytes(_NCLX.sub(lambda _: box, path.read_bytes(), 1))
    return kept


def _write_heic(pages: list[Page], path: Path) -> set[str]:
    enable_heic()
    page = check_fits(pages, "HEIC", ("uint8",), alpha=True)
    options = (
        {"quality": 95} if page.lossy else {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    )
    if page.cicp:
        options |= {"color_primaries": page.cicp[0], "transfer_characteristics": page.cicp[1]}
    return _save(to_image(page), page, path, "HEIF", "icc exif xmp", **options)


WRITERS = {
    ".bmp": ("BMP", _write_bmp),
    ".gif": ("GIF", _write_gif),
    **dict.fromkeys((".pnm", ".pbm", ".pgm", ".ppm"), ("PPM", _write_pnm)),
    ".webp": ("WEBP", _write_webp),
    ".jp2": ("JPEG2000", _jpeg_2000_writer(bare=False)),
    ".j2k": ("JPEG2000", _jpeg_2000_writer(bare=True)),
    ".avif": ("AVIF", _write_avif),
    **dict.fromkeys((".heic", ".heif"), ("HEIF", _write_heic)),
}
