"""torch-ch evaluate"""

from pathlib import Path
from typing import Any

import click

from .reproduce import data_dir_option, dataset_option, seed_option

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _size(text: str) -> tuple[int, int]:
    height, _, width = text.lower().partition("x")
    return int(height), int(width or height)


@click.command()
@click.argument("checkpoints", nargs=-1, type=_FILE)
@click.option(
    "--model",
    metavar="CLASS_PATH",
    help="A classifier of your own, such as torchvision.models.resnet18 or my_file.MyNet.",
)
@click.option(
    "--model-arg",
    multiple=True,
    metavar="NAME=VALUE",
    help="An argument for building the --model. It may be repeated.",
)
@click.option(
    "--weights", type=_FILE, help="A state dict, or a checkpoint, with the classifier's weights."
)
@click.option(
    "--mean",
    type=_numbers,
    metavar="R,G,B",
    help="The classifier gets (image - mean) / std, of the image in [0, 1]. By default these are "
    "a checkpoint's own, or a torchvision, timm or transformers model's, and else 0 and 1.",
)
@click.option("--std", type=_numbers, metavar="R,G,B", help="The divisor in the formula of --mean.")
@click.option(
    "--fill",
    "fills",
    multiple=True,
    metavar="NAME",
    help="Add a column with this fill in front of the classifier: none, default, a preset, telea, "
    "navier_stokes or biharmonic. It may be repeated. Without it, a checkpoint uses its own fill, "
    "and a --model is tested with none and default.",
)
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False),
    help="Images of your own, in a subfolder for each class.",
)
@click.option(
    "--size",
    type=_size,
    metavar="SIDE|HxW",
    help="The size that the images of --folder are scaled and cropped to.",
)
@click.option(
    "--channels",
    type=click.IntRange(1),
    help="Read the images of --folder as grey (1) or as RGB (3).",
)
@click.option(
    "--classes",
    type=click.Path(exists=True, dir_okay=False),
    help="A text file with a class name on each line, in the order of the model's outputs.",
)
@data_dir_option
@dataset_option
@seed_option
@click.option(
    "--devices", type=click.IntRange(1), default=1, help="The number of processes on each machine."
)
@click.option("--num-nodes", type=click.IntRange(1), default=1, help="The number of machines.")
@click.option(
    "--accelerator", default="cpu", help="The kind of device, as Lightning's Trainer names it."
)
@click.option(
    "--batch-size",
    "eval_batch_size",
    type=click.IntRange(1),
    default=1024,
    help="The most images in one batch. The damage does not depend on it.",
)
@click.option(
    "--num-workers",
    type=click.IntRange(0),
    default=0,
    help="The number of worker processes that load images.",
)
def evaluate(
    checkpoints: tuple[Path, ...],
    model: str | None,
    model_arg: tuple[str, ...],
    weights: Path | None,
    fills: tuple[str, ...],
    **options: Any,
) -> None:
    """Print accuracy on clean images and under nine damages, for checkpoints or a --model."""
    if not (checkpoints or model or weights):
        raise click.UsageError("give one or more checkpoints, or a --model")
    if checkpoints and weights:
        raise click.UsageError("a checkpoint has its own weights; leave out --weights")
    if model_arg and not (model and all("=" in argument for argument in model_arg)):
        raise click.UsageError("--model-arg needs a --model, and is written NAME=VALUE")
    normal = {name: value for name in ("mean", "std") if (value := options.pop(name))}
    trainer_flags = {name: options.pop(name) for name in ("devices", "num_nodes", "accelerator")}
    from .._experiments import suite

    try:
        contenders = suite.contenders(checkpoints, model, model_arg, weights, normal, fills)
        suite.evaluate(contenders, options, **trainer_flags)
    except (ValueError, TypeError, OSError) as error:
        raise click.ClickException(str(error)) from error
