"""Reads a file by what it holds, and writes one by its name."""

from pathlib import Path

from . import npy_format, pillow_formats, png_format, tiff_format
from .atomic import atomic_path
from .page import FileProblem, Page

MAX_PIXELS = 250_000_000

WRITERS = {
    ".png": png_format.write,
    ".tif": tiff_format.write,
    ".tiff": tiff_format.write,
    ".jpg": pillow_formats.write_jpeg,
    ".jpeg": pillow_formats.write_jpeg,
    ".bmp": pillow_formats.write_bmp,
    ".npy": npy_format.write,
}


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in WRITERS


def read(path: Path, max_pixels: int = MAX_PIXELS, *, volume: bool = False) -> list[Page]:
    try:
        with path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise FileProblem(f"it cannot be opened: {error.strerror}") from error
    try:
        if magic.startswith(b"\x89PNG"):
            return png_format.read(path, max_pixels)
        if magic.startswith((b"II", b"MM")):
            return tiff_format.read(path, max_pixels)
        if magic.startswith((b"\xff\xd8", b"BM")):
            return pillow_formats.read(path, max_pixels)
        if magic == b"\x93NUMPY":
            return npy_format.read(path, max_pixels, volume=volume)
    except (FileProblem, MemoryError):
        raise
    except Exception as error:  # decoders raise nearly anything on a broken file
        raise FileProblem(f"it is truncated, corrupt or not supported ({error})") from error
    raise FileProblem("it is not a PNG, TIFF, JPEG, BMP or .npy file")


def write(pages: list[Page], path: Path) -> None:
    try:
        with atomic_path(path) as partial:
            WRITERS[path.suffix.lower()](pages, partial)
    except OSError as error:
        raise FileProblem(f"{path} cannot be written: {error.strerror or error}") from error
