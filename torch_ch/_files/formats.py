"""Reads a file by what it holds, and writes one by its name."""

import dataclasses
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from . import jpeg_format, metadata, npy_format, pillow_formats, png_format
from .atomic import atomic_path
from .page import METADATA, NOT_AS_MEANT, FileProblem, Page, differences, same_samples
from .tiff import reader as tiff_reader
from .tiff import writer as tiff_writer

MAX_PIXELS = 250_000_000
_BLOCKS, _LOSSY_SLACK = 8, 0.15  # a side; and of white, in their means

# By extension, the pages' `source` for that format, and a writer that returns the METADATA it kept.
# It adds whatever else it had to drop to the first page's `stale`.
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
            return tiff_reader.read(path, max_pixels, volume=volume)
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


def write(pages: list[Page], path: Path, suffix: str = "") -> list[str]:
    """Returns the names of what the file lacks, though the pages' own file had it. `suffix` stands
    in for the path's own."""
    first, (kind, writer) = _up_to_date(pages[0]), WRITERS[suffix or path.suffix.lower()]
    try:
        with atomic_path(path) as partial:
            kept = writer([first, *pages[1:]], partial)
            found = _read_back(pages, partial, kind)
    except OSError as error:
        raise FileProblem(f"{path} cannot be written: {error.strerror or error}") from error
    lost = [name for page in (first, *pages[1:]) for name in page.stale]
    if kind != first.source:
        lost += [name for page in pages for name in page.own]
    # Whether an encoder took these shows only in its file.
    kept -= {field for field in ("dpi", "icc") if not getattr(found, field)} | {"cicp"}
    kept |= {"cicp"} if found.cicp == first.cicp else set()
    lost += [
        name for field, name in METADATA.items() if getattr(first, field) and field not in kept
    ]
    return list(dict.fromkeys(lost))


def _up_to_date(page: Page) -> Page:
    page = dataclasses.replace(page, stale=list(page.stale))
    if page.exif:
        page.exif, had_thumbnail = metadata.current_exif(page.exif, page.turn)
        page.stale += ["the EXIF thumbnail, which showed the damage"] * had_thumbnail
    if page.xmp:
        xmp = metadata.without_xmp_thumbnail(page.xmp)
        page.stale += [metadata.XMP_THUMBNAIL] * (xmp != page.xmp)
        page.xmp = metadata.upright_xmp(xmp, page.turn)
    return page


def _read_back(pages: list[Page], path: Path, kind: str) -> Page:
    """Raises unless the file holds these pages. Returns its first."""
    if kind == "npy":  # whose axes have no names
        frames = np.load(path, mmap_mode="r").reshape(len(pages), *pages[0].samples().shape)
        if not all(same_samples(x, page.samples()) for x, page in zip(frames, pages, strict=True)):
            raise FileProblem(NOT_AS_MEANT)
        return Page(pages[0].colour)
    if kind == pages[0].source == "tiff":  # the rewriter has checked more than the pages
        return pages[0]
    try:
        found = read(path, sys.maxsize)
    except FileProblem as problem:
        raise FileProblem(f"{NOT_AS_MEANT} ({problem})") from problem
    if len(found) != len(pages) or not all(map(_holds, found, pages)):
        raise FileProblem(NOT_AS_MEANT)
    return found[0]


def _holds(found: Page, meant: Page) -> bool:
    if found.bits != meant.bits:
        found, meant = found.widened(), meant.widened()
    channels = {found.colour.shape[2], meant.colour.shape[2]}
    if found.colour.shape[:2] != meant.colour.shape[:2] or len(channels - {1}) > 1:
        return False
    if found.lossy:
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
