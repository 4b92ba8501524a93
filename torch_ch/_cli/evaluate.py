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
    "--model-arg", multiple=True, metavar="NAME=VALUE", help="Its arguments; may be repeated."
)
@click.option("--weights", type=_FILE, help="Its state dict.")
@click.option(
    "--mean",
    type=_numbers,
    metavar="R,G,B",
    help="It gets (image - mean) / std, of the image in [0, 1]. By default these are a "
    "checkpoint's own, or a torchvision, timm or transformers model's, and else 0 and 1.",
)
@click.option("--std", type=_numbers, metavar="R,G,B", help="See --mean.")
@click.option(
    "--fill",
    "fills",
    multiple=True,
    metavar="NAME",
    help="A column with this in front of the classifier: none, default, a preset, telea, "
    "navier_stokes or biharmonic; may be repeated. Else a checkpoint's own, or the first two.",
)
@click.option(
    "--folder",
    type=click.Path(exists=True, file_okay=False),
    help="Images of your own, in a subfolder for each class.",
)
@click.option("--size", type=_size, metavar="SIDE|HxW", help="To scale and crop them to.")
@click.option("--channels", type=click.IntRange(1), help="1 for grey, 3 for RGB.")
@click.option(
    "--classes",
    type=click.Path(exists=True, dir_okay=False),
    help="A text file with a name on each line, in the order of the model's outputs.",
)
@data_dir_option
@dataset_option
@seed_option
@click.option("--devices", type=click.IntRange(1), default=1, help="Processes on each machine.")
@click.option("--num-nodes", type=click.IntRange(1), default=1, help="Machines.")
@click.option("--accelerator", default="cpu", help="As in Lightning's Trainer.")
@click.option(
    "--batch-size",
    "eval_batch_size",
    type=click.IntRange(1),
    default=1024,
    help="At most. It changes no mask.",
)
@click.option("--num-workers", type=click.IntRange(0), default=0, help="That load images.")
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
