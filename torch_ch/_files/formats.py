"""Reads a file by what it holds, and writes one by its name."""

import dataclasses
import re
from collections.abc import Callable
from pathlib import Path

from . import jpeg_format, npy_format, pillow_formats, png_format, tiff_reader, tiff_writer
from .atomic import atomic_path
from .metadata import current_exif, upright_xmp
from .page import METADATA, FileProblem, Page

MAX_PIXELS = 250_000_000

# By extension, the pages' `source` for that format, and a writer that returns the METADATA it kept.
WRITERS: dict[str, tuple[str, Callable[[list[Page], Path], set[str]]]] = {
    ".png": ("png", png_format.write),
    **dict.fromkeys((".tif", ".tiff"), ("tiff", tiff_writer.write)),
    **dict.fromkeys((".jpg", ".jpeg", ".jfif", ".mpo"), ("jpeg", jpeg_format.write)),
    ".npy": ("npy", npy_format.write),
    **pillow_formats.WRITERS,
}
_FOR_PILLOW = re.compile(
    rb"BM|GIF8|P[1-6]\s|RIFF....WEBP|....jP  |\xff\x4f\xff\x51|....ftyp", re.DOTALL
)
_HEIC = re.compile(rb"....ftyp(?!.{0,24}avi[fs])", re.DOTALL)
_SCIENTIFIC = {
    "FITS": (rb"SIMPLE  =", (".fits", ".fit", ".fts")),
    "DICOM": (rb".{128}DICM", (".dcm", ".dicom")),
    "NIfTI": (rb".{344}n[+i]1|....n[+i]2", (".nii", ".nii.gz")),
}


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in WRITERS


def needs_python(path: Path, magic: bytes = b"") -> str | None:
    """The advice, if it is in a format that has its own library."""
    for name, (pattern, endings) in _SCIENTIFIC.items():
        if path.name.lower().endswith(endings) or re.match(pattern, magic, re.DOTALL):
            return f"{name} is filled from Python: see 'FITS, DICOM and NIfTI' in docs/recipes.md"
    return None


def read(
    path: Path,
    max_pixels: int = MAX_PIXELS,
    *,
    volume: bool = False,
    size: tuple[int, ...] | None = None,
) -> list[Page]:
    """`size` is the height and width to expect of a file that does not name its axes."""
    try:
        with path.open("rb") as file:
            magic = file.read(348)
    except OSError as error:
        raise FileProblem(f"it cannot be opened: {error.strerror}") from error
    try:
        if magic.startswith(b"\x89PNG"):
            return png_format.read(path, max_pixels)
        if magic.startswith(b"\xff\xd8"):
            return jpeg_format.read(path, max_pixels)
        if magic.startswith(b"\x93NUMPY"):
            return npy_format.read(path, max_pixels, volume=volume, size=size)
        if magic.startswith((b"II", b"MM")) and magic[128:132] != b"DICM":
            return tiff_reader.read(path, max_pixels)
        if _HEIC.match(magic):
            pillow_formats.enable_heic()
        if _FOR_PILLOW.match(magic):
            return pillow_formats.read(path, max_pixels)
    except (FileProblem, MemoryError):
        raise
    except Exception as error:  # decoders raise nearly anything on a broken file
        raise FileProblem(f"it is truncated, corrupt or not supported ({error})") from error
    raise FileProblem(needs_python(path, magic) or f"it is none of {', '.join(WRITERS)}")


def keeps_format(pages: list[Page], path: Path) -> bool:
    return WRITERS[path.suffix.lower()][0] == pages[0].source


def write(pages: list[Page], path: Path) -> list[str]:
    """Returns the names of what the file lacks, though the pages' own file had it."""
    lost = [name for page in pages for name in page.stale]
    if not keeps_format(pages, path):
        lost += [name for page in pages for name in page.own]
    first = pages[0]
    if first.exif:
        exif, had_thumbnail = current_exif(first.exif, *first.colour.shape[:2])
        first = dataclasses.replace(first, exif=exif)
        lost += ["the EXIF thumbnail, which showed the damage"] * had_thumbnail
    first = dataclasses.replace(first, xmp=first.xmp and upright_xmp(first.xmp))
    try:
        with atomic_path(path) as partial:
            kept = WRITERS[path.suffix.lower()][1]([first, *pages[1:]], partial)
    except OSError as error:
        raise FileProblem(f"{path} cannot be written: {error.strerror or error}") from error
    lost += [
        name for field, name in METADATA.items() if getattr(first, field) and field not in kept
    ]
    return list(dict.fromkeys(lost))
