"""BMP, GIF, PNM, WebP, JPEG 2000, AVIF and HEIC, through Pillow."""

import contextlib
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import Image

from .metadata import CREDENTIALS, EXIF_PREFIX, orientation_in
from .page import FileProblem, Metadata, Origin, Page, check_fits, check_pixel_count, unless_srgb
from .structure import gif_applications, iso_boxes, pnm_header, riff_chunks

_SETTINGS_LOCK = threading.Lock()
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "PPM", "WEBP", "JPEG2000", "AVIF", "TIFF")
_MODES = ("1", "L", "LA", "P", "RGB", "RGBA", "I", "I;16")
_OPTION_NAMES = {
    "dpi": "dpi",
    "icc": "icc_profile",
    "exif": "exif",
    "xmp": "xmp",
    "comment": "comment",
}
_CODED_BOXES, _JP2_METADATA = (b"jp2c", b"mdat"), (b"uuid", b"xml ", b"asoc")
_C2PA = b"uuid", bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
_GIF_EXTENSIONS = {b"XMP DataXMP": "XMP", b"C2PA_GIF\1\0\0": CREDENTIALS}
_HIGH_DEPTH = 0x40  # a flag of AV1
_NARROWED = "Pillow would change the depth of its samples; convert it to TIFF or PNG first"


def enable_heic() -> None:
    try:
        import pillow_heif
    except ImportError:
        raise FileProblem("HEIC needs a plugin: pip install pillow-heif") from None
    pillow_heif.register_heif_opener()


@contextlib.contextmanager
def pillow_setting(module: object, name: str, value: object) -> Iterator[None]:
    """Pillow has only global ones."""
    with _SETTINGS_LOCK:
        usual = getattr(module, name)
        setattr(module, name, value)
        try:
            yield
        finally:
            setattr(module, name, usual)


def open_image(file: Path | IO[bytes], max_pixels: int) -> Image.Image:
    """Under our limit on the size, and not Pillow's."""
    with pillow_setting(Image, "MAX_IMAGE_PIXELS", None):
        image = Image.open(file, formats=_FORMATS + ("HEIF",) * ("HEIF" in Image.OPEN))
    if image.width * image.height > max_pixels:
        image.close()
    check_pixel_count(image.width * image.height, max_pixels)
    return image


def metadata_of(image: Image.Image) -> Metadata:
    fields = {field: image.info.get(name) or None for field, name in _OPTION_NAMES.items()}
    dpi, exif = fields["dpi"], fields["exif"]
    fields["dpi"] = (float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None
    return Metadata(**fields | {"exif": exif and exif.removeprefix(EXIF_PREFIX)})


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
        transparent = image.info.get("transparency")
        if image.mode == "P" or (image.mode == "L" and transparent is not None):
            palette = np.array(image.convert("P").getpalette("RGB"), np.uint8).reshape(-1, 3)
            if transparent is not None:
                alpha = 255 * (np.arange(len(palette)) != transparent)
                palette = np.column_stack([palette, alpha.astype(np.uint8)])
            page = Page.from_palette(samples, palette)
        else:
            page = Page.from_samples(samples, has_alpha=image.mode.endswith("A"))
        if image.info.get("bit_depth", 8) > 8:
            raise FileProblem(_NARROWED)
        page.metadata = metadata_of(image)
    _look_closer(page, str(image.format), path.read_bytes())
    return [page.upright(orientation_in(page.metadata.exif, page.metadata.xmp))]


def _look_closer(page: Page, kind: str, data: bytes) -> None:
    """For what Pillow passes over in silence."""
    stale, lossy, boxes = [], False, []
    if data[4:8] in (b"jP  ", b"ftyp"):
        boxes = [(name, data[at]) for name, at in iso_boxes(data) if name not in _CODED_BOXES]
    if any((name == b"jumd" and x[:4] == b"c2pa") or (name, x[:16]) == _C2PA for name, x in boxes):
        stale.append(CREDENTIALS)
    if kind == "PPM":
        numbers, comments = pnm_header(data)
        if numbers[2:] not in ([], [page.white]):
            raise FileProblem(_NARROWED)
        page.metadata = page.metadata._replace(comment=b"\n".join(comments) or None)
    elif kind == "JPEG2000":
        if not np.array_equal(np.atleast_3d(imagecodecs.jpeg2k_decode(data)), page.samples()):
            raise FileProblem(_NARROWED)
        if any(name in _JP2_METADATA or (name, x[:1]) == (b"colr", b"\2") for name, x in boxes):
            stale.append("JPEG 2000's boxes of metadata, which Pillow cannot write")
    elif kind == "WEBP":
        lossy = b"VP8L" not in riff_chunks(data)
        stale += [CREDENTIALS] * (b"C2PA" in riff_chunks(data))
    elif kind in ("AVIF", "HEIF"):
        if any(name == b"av1C" and x[2] & _HIGH_DEPTH for name, x in boxes):
            raise FileProblem(_NARROWED)
        primaries, transfer, matrix = (
            struct.unpack_from(">HHH", data, at) if (at := _nclx_at(data)) else (2, 2, 2)
        )
        lossy = matrix != 0  # else it is RGB
        if not page.metadata.icc:
            page.metadata = page.metadata._replace(cicp=unless_srgb(primaries, transfer))
        if b"auxl" in dict(boxes) and page.alpha is None:
            stale.append("the depth or gain map")
    elif kind == "GIF":
        stale += [_GIF_EXTENSIONS[x] for x in gif_applications(data) if x in _GIF_EXTENSIONS]
    page.origin = Origin(kind, stale=stale, lossy=lossy)


def _nclx_at(data: bytes) -> int | None:
    """Where the primaries, the transfer function and the matrix are."""
    colours = (at.start for name, at in iso_boxes(data) if name == b"colr")
    return next((at + 4 for at in colours if data[at : at + 4] == b"nclx"), None)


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
) -> list[str]:
    """`held` names the metadata that Pillow can write in that format."""
    values = {_OPTION_NAMES[field]: getattr(page.metadata, field) for field in held.split()}
    image.save(path, kind, **options, **{name: value for name, value in values.items() if value})
    return page.metadata.beyond("cicp", *held.split())


def _write_bmp(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "BMP", ("uint8",), alpha=False)
    if page.metadata.icc:
        raise FileProblem("BMP cannot hold its ICC profile; give the output a .png name")
    _narrow_image(page).save(path, "BMP", dpi=page.metadata.dpi or (0, 0))
    return page.metadata.beyond("dpi")


def _write_gif(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "GIF", ("uint8",), alpha=pages[0].origin.format == "GIF")
    if page.palette is None and page.colour.shape[2] > 1:
        raise FileProblem("GIF cannot hold its colours; give the output a .png name")
    clear = [] if page.palette is None else np.flatnonzero(page.palette[:, 3:] == 0).tolist()
    options = {"transparency": clear[0]} if clear else {}
    return _save(_narrow_image(page), page, path, "GIF", "comment", optimize=False, **options)


def _write_pnm(pages: list[Page], path: Path) -> list[str]:
    dtypes = ("uint8", "uint16") if pages[0].colour.shape[2] == 1 else ("uint8",)
    page = check_fits(pages, "PNM", dtypes, alpha=False)
    (to_image(page) if page.palette is not None else _narrow_image(page)).save(path, "PPM")
    if comment := page.metadata.comment:
        lines = b"".join(b"# " + x.lstrip(b"# ") + b"\n" for x in comment.splitlines())
        data = path.read_bytes()
        path.write_bytes(data[:3] + lines + data[3:])
    return page.metadata.beyond("comment")


def _write_webp(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "WebP", ("uint8",), alpha=True)
    options = {"quality": 95} if page.origin.lossy else {"lossless": True}
    return _save(to_image(page), page, path, "WEBP", "icc exif xmp", exact=True, **options)


def _jpeg_2000_writer(*, bare: bool) -> Callable[[list[Page], Path], list[str]]:
    def write(pages: list[Page], path: Path) -> list[str]:
        dtypes = ("uint8", "uint16") if pages[0].samples().shape[2] == 1 else ("uint8",)
        page = check_fits(pages, "JPEG 2000", dtypes, alpha=True)
        return _save(to_image(page), page, path, "JPEG2000", "comment", no_jp2=bare)

    return write


def _write_avif(pages: list[Page], path: Path) -> list[str]:
    page = check_fits(pages, "AVIF", ("uint8",), alpha=True)
    if page.origin.lossy:
        lost = _save(to_image(page), page, path, "AVIF", "icc exif xmp", quality=95)
    else:  # Pillow always goes through YCbCr, which rounds
        lost = page.metadata.beyond("cicp")
        path.write_bytes(imagecodecs.avif_encode(np.array(to_image(page)), level=100))
    # Pillow has no option for it, and this box overrules the coded picture's own.
    if page.metadata.cicp and (at := _nclx_at(data := path.read_bytes())):
        path.write_bytes(data[:at] + struct.pack(">HH", *page.metadata.cicp) + data[at + 4 :])
    return lost


def _write_heic(pages: list[Page], path: Path) -> list[str]:
    enable_heic()
    page = check_fits(pages, "HEIC", ("uint8",), alpha=True)
    options = (
        {"quality": 95}
        if page.origin.lossy
        else {"quality": -1, "chroma": 444, "matrix_coefficients": 0}
    )
    if cicp := page.metadata.cicp:
        options |= {"color_primaries": cicp[0], "transfer_characteristics": cicp[1]}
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
