"""Identifies the state of csrc/. The build runs this file by itself, without torch."""

import hashlib
from pathlib import Path

SOURCES = Path(__file__).parents[2] / "csrc"  # only in a clone


def digest(folder: Path) -> int:
    """64 bits that change with any source file's name or contents."""
    hashed = hashlib.sha256()
    for path in sorted(folder.rglob("[!.]*")):
        if path.suffix in (".h", ".cpp", ".cu"):
            hashed.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes())
    return int.from_bytes(hashed.digest()[:8], "big")
