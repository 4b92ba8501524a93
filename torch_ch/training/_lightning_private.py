"""All that we use of the private parts of Lightning, and of jsonargparse under it.
tests/training/test_lightning_private.py checks each."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jsonargparse
from lightning.pytorch.cli import LightningCLI

from .._files.text import read_text

# For load_from_checkpoint. Lightning's own instantiator would build any class that the file names.
NO_INSTANTIATOR = {"_instantiator": None}


class Cli(LightningCLI):
    """A LightningCLI in which a checkpoint's options do not overrule the user's."""

    def subcommand_parser(self) -> Any:
        return self._parser(self.config.subcommand)

    def _parse_ckpt_path(self) -> None:
        pass


@contextlib.contextmanager
def configs_in_any_encoding() -> Iterator[None]:
    """jsonargparse reads with the locale's encoding, and has no setting for it."""
    name = "read_text" if hasattr(jsonargparse.Path, "read_text") else "get_content"
    original = getattr(jsonargparse.Path, name)
    once = functools.cache(read_text)  # a config may be parsed twice, and may be a pipe

    def read(path: Any, *args: Any) -> str:
        local = Path(path.absolute)
        return once(local) if local.exists() else original(path, *args)

    setattr(jsonargparse.Path, name, read)
    try:
        yield
    finally:
        setattr(jsonargparse.Path, name, original)
