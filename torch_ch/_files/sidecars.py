"""The small files that georeference or describe an image, and must follow it."""

from collections.abc import Iterator
from pathlib import Path

_BY_STEM = (".wld", ".prj", ".rpb", "_rpc.txt", ".xmp")
_BY_NAME = ("w", ".aux.xml", ".xmp")


def _names(image: Path) -> list[str]:
    world = f".{image.suffix[1:2]}{image.suffix[-1:]}w"  # .tfw for .tif
    by_stem = [image.stem + ending for ending in (world, *_BY_STEM)]
    return by_stem + [image.name + ending for ending in _BY_NAME]


def sidecars(image: Path, output: Path) -> Iterator[tuple[Path, Path]]:
    """Those that exist, each with its place beside the output."""
    for name, new_name in zip(_names(image), _names(output), strict=True):
        ending = name[len(image.stem) :]
        for spelling in (ending, ending.lower(), ending.upper()):
            path = image.with_name(image.stem + spelling)
            if path.is_file():
                yield path, output.with_name(new_name)
                break
