"""The entry point. Commands import their heavy dependencies only when they run."""

import io
import signal
import sys
import warnings
from typing import Any

import click

from .evaluate import evaluate
from .inpaint import inpaint
from .reproduce import reproduce


@click.group(commands=[inpaint, reproduce, evaluate], context_settings={"show_default": True})
@click.version_option(package_name="torch-ch")
def cli() -> None:
    """Cahn-Hilliard image inpainting."""
    # A file's name may have letters that the terminal's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _plain_warning(message: Warning | str, *args: Any, **kwargs: Any) -> str:
    return f"warning: {message}\n"


def main() -> None:
    warnings.formatwarning = _plain_warning
    # As an exception, so that a file being written is cleared away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    cli(prog_name="torch-ch")
