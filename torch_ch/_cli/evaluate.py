"""torch-ch evaluate"""

from pathlib import Path
from typing import Any

import click

from .reproduce import data_dir_option, dataset_option, seed_option


@click.command()
@click.argument(
    "checkpoints",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
)
@data_dir_option
@dataset_option
@seed_option
@click.option("--devices", type=click.IntRange(1), default=1, help="Processes on each machine.")
@click.option("--num-nodes", type=click.IntRange(1), default=1, help="Machines.")
@click.option("--accelerator", default="cpu", help="As in Lightning's Trainer.")
@click.option("--batch-size", type=click.IntRange(1), default=1024, help="It changes no mask.")
def evaluate(**options: Any) -> None:
    """Print each checkpoint's accuracy on clean digits and on the nine-damage suite."""
    from .._experiments.suite import evaluate_checkpoints

    try:
        evaluate_checkpoints(**options)
    except (ValueError, OSError) as error:
        raise click.ClickException(str(error)) from error
