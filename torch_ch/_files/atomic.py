"""Files that appear whole or not at all."""

import contextlib
import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        yield partial
        _flush(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


class Transaction(NamedTuple):
    """Changes to the files of one folder. They wait in `folder` until all of them are ready."""

    folder: Path

    def path_for(self, target: Path) -> Path:
        """Where to write what will take the place of `target`."""
        return self._note("new", target)

    def remove(self, target: Path) -> None:
        self._note("gone", target).touch()

    def _note(self, kind: str, target: Path) -> Path:
        if target.is_dir():
            raise IsADirectoryError(errno.EISDIR, f"{target.name} is a folder")
        (self.folder / kind).mkdir(exist_ok=True)
        return self.folder / kind / target.name


@contextlib.contextmanager
def transaction(main: Path) -> Iterator[Transaction]:
    """For a file and those beside it. One rename commits them all, and `recover` does the rest."""
    home = _home(main)
    own = home / secrets.token_hex(6)  # so that a second run cannot mix its files with these
    own.mkdir(parents=True)
    try:
        yield Transaction(own)
        for path in own.glob("new/*"):
            _flush(path)
        own.rename(home / "committed")
    except BaseException:
        shutil.rmtree(own, ignore_errors=True)
        with contextlib.suppress(OSError):
            home.rmdir()
        raise
    recover(main)


def recover(main: Path) -> None:
    """Finishes a transaction that was committed, with `main` last, and discards any other."""
    home = _home(main)
    if not os.path.isdir(home):
        return
    for path in home.glob("committed/gone/*"):
        main.with_name(path.name).unlink(missing_ok=True)
    for path in sorted(home.glob("committed/new/*"), key=lambda path: path.name == main.name):
        path.replace(main.with_name(path.name))
    shutil.rmtree(home)


def _home(main: Path) -> Path:
    return main.with_name(f".{hashlib.sha256(os.fsencode(main.name)).hexdigest()[:16]}.partial")


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
