"""Reads a file by what it holds, and writes one by its name."""

import dataclasses
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from . import jpeg_format, metadata, npy_format, pillow_formats, png_format
from .page import NOT_AS_MEANT, FileProblem, Metadata, Page, decoding, differences
from .structure import iso_boxes
from .tiff import reader as tiff_reader
from .tiff import writer as tiff_writer

MAX_PIXELS = 250_000_000
_BLOCKS, _LOSSY_SLACK = 8, 0.15  # a side; and of white, in their means

# By extension, the format, and its writer, which returns the names of what it could not keep.
WRITERS: dict[str, tuple[str, Callable[[list[Page], Path], list[str]]]] = {
    ".png": ("png", png_format.write),
    **dict.fromkeys((".tif", ".tiff"), ("tiff", tiff_writer.write)),
    **dict.fromkeys((".jpg", ".jpeg", ".jfif", ".mpo"), ("jpeg", jpeg_format.write)),
    ".npy": ("npy", npy_format.write),
    **pillow_formats.WRITERS,
}
_FOR_PILLOW = re.compile(
    rb"BM|GIF8|P[1-6]\s|RIFF....WEBP|....jP  |\xff\x4f\xff\x51|....ftyp", re.DOTALL
)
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


def _magic(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(348)
    except OSError as error:
        raise FileProblem(f"it cannot be opened: {error.strerror}") from error


def is_tiff(path: Path) -> bool:
    magic = _magic(path)
    return magic.startswith((b"II", b"MM")) and magic[128:132] != b"DICM"


def read(
    path: Path,
    max_pixels: int = MAX_PIXELS,
    *,
    volume: bool = False,
    size: tuple[int, ...] | None = None,
) -> list[Page]:
    """`size` is the height and width to expect of a file that does not name its axes."""
    magic = _magic(path)
    with decoding():
        if magic.startswith(b"\x89PNG"):
            return png_format.read(path, max_pixels)
        if magic.startswith(b"\xff\xd8"):
            return jpeg_format.read(path, max_pixels)
        if magic.startswith(b"\x93NUMPY"):
            return npy_format.read(path, max_pixels, volume=volume, size=size)
        if is_tiff(path):
            return tiff_reader.read(path, max_pixels)
        if magic[4:8] == b"ftyp" and b"avi" not in magic[next(iso_boxes(magic))[1]]:
            pillow_formats.enable_heic()
        if _FOR_PILLOW.match(magic):
            return pillow_formats.read(path, max_pixels)
    raise FileProblem(needs_python(path, magic) or f"it is none of {', '.join(WRITERS)}")


def format_of(path: Path) -> str:
    """That a file of this name is written in."""
    return WRITERS[path.suffix.lower()][0]


def write(pages: list[Page], path: Path) -> list[str]:
    """Returns the names of what the file lacks, though the pages' own file had it."""
    kind, writer = WRITERS[path.suffix.lower()]
    meant, lost = _up_to_date(pages[0])
    lost += [name for page in pages for name in page.origin.stale]
    if kind != pages[0].origin.format:
        lost += [name for page in pages for name in page.origin.own]
    lost += writer([dataclasses.replace(pages[0], metadata=meant), *pages[1:]], path)
    found = _read_back(pages, path, kind)
    # Whether an encoder took these shows only in its file.
    taken = [name for name in ("dpi", "icc") if getattr(found, name)]
    taken += ["cicp"] * (found.cicp == meant.cicp)
    return lost + Metadata(meant.dpi, meant.icc, cicp=meant.cicp).beyond(*taken)


def _up_to_date(page: Page) -> tuple[Metadata, list[str]]:
    exif, xmp, lost = page.metadata.exif, page.metadata.xmp, []
    if exif:
        exif, had_thumbnail = metadata.current_exif(exif, page.origin.turn)
        lost += ["the EXIF thumbnail, which showed the damage"] * had_thumbnail
    if xmp:
        xmp = metadata.without_xmp_thumbnail(xmp)
        lost += [metadata.XMP_THUMBNAIL] * (xmp != page.metadata.xmp)
        xmp = metadata.upright_xmp(xmp, page.origin.turn)
    return page.metadata._replace(exif=exif, xmp=xmp), lost


def _read_back(pages: list[Page], path: Path, kind: str) -> Metadata:
    """Raises unless the file holds these pages."""
    if kind == "npy":  # whose axes have no names
        frames = np.load(path, mmap_mode="r").reshape(len(pages), *pages[0].samples().shape)
        if any(differences(x, page.samples()).any() for x, page in zip(frames, pages, strict=True)):
            raise FileProblem(NOT_AS_MEANT)
        return Metadata()
    try:
        found = read(path, sys.maxsize)
    except FileProblem as problem:
        raise FileProblem(f"{NOT_AS_MEANT} ({problem})") from problem
    if len(found) != len(pages) or not all(map(_holds, found, pages)):
        raise FileProblem(NOT_AS_MEANT)
    return found[0].metadata


def _holds(found: Page, meant: Page) -> bool:
    if found.bits != meant.bits:
        found, meant = found.widened(), meant.widened()
    channels = {found.colour.shape[2], meant.colour.shape[2]}
    if found.colour.shape[:2] != meant.colour.shape[:2] or len(channels - {1}) > 1:
        return False
    if found.origin.lossy:
        return bool(np.abs(_outline(found) - _outline(meant)).mean() < _LOSSY_SLACK)
    differs = differences(found.colour, meant.colour)
    if found.alpha is not None or meant.alpha is not None:
        ours, theirs = (x.white if x.alpha is None else x.alpha for x in (found, meant))
        differs |= differences(*np.broadcast_arrays(ours, theirs))[..., None]
    # A palette, a colour key or a premultiplied alpha moves what was filled to its nearest value.
    if meant.filled is not None and (found.palette is not None or meant.alpha is not None):
        differs &= ~meant.filled[..., None]
    return not differs.any()


def _outline(page: Page) -> np.ndarray:
    """The brightness of a few large blocks, which no quality of compression should change."""
    image = Image.fromarray(page.colour.mean(-1, dtype=np.float32))
    return np.asarray(image.resize((_BLOCKS, _BLOCKS), Image.Resampling.BOX)) / page.white
