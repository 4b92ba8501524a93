"""torch-ch inpaint"""

import contextlib
import dataclasses
import datetime
import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click
from tqdm import tqdm

from .._core import progress
from .._core.choices import Kind, Polarity, Preset, Tone
from .._core.memory import is_out_of_memory
from .._files.atomic import recover
from .._files.formats import WRITERS
from .._files.masks import parse_colour
from .jobs import Job, describe, plan

if TYPE_CHECKING:  # it loads torch, which --help should not wait for
    from .restore_file import Restorer

_PATIENCE = 1.0  # seconds


def _checked_colour(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> str | None:
    try:
        if text is not None:
            parse_colour(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error
    return text


def _parsed_spacing(
    context: click.Context, parameter: click.Parameter, text: str | None
) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise click.BadParameter("give a number for each axis, as in 5,1,1") from None


def _parsed_kinds(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> tuple[str, ...]:
    kind = click.Choice(sorted(get_args(Kind)), case_sensitive=False)
    return tuple(kind(x.strip(), parameter, context) for text in texts for x in text.split(","))


@click.command()
@click.argument("images", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option(
    "-o",
    "--output",
    "--out",
    required=True,
    help="The file to write, or a folder if there are several.",
)
@click.option(
    "--mask",
    type=click.Path(exists=True, path_type=Path),
    help="A mask for all images (white is damaged), or a folder of masks matched by name.",
)
@click.option(
    "--mask-threshold",
    type=click.FloatRange(0),
    help="Mask values from this one up are damage. Use 1 for a mask of labels or flags.",
)
@click.option(
    "--mask-color",
    callback=_checked_colour,
    help="The damage has this colour or value: magenta, '#ff00ff', 255,0,255 or -9999.",
)
@click.option(
    "--tolerance",
    type=click.FloatRange(0),
    default=0.0,
    help="How far each channel may be from --mask-color, in the file's units.",
)
@click.option(
    "--mask-nan",
    is_flag=True,
    help="NaN is damage. This is the default if nothing else marks the damage.",
)
@click.option("--mask-alpha", is_flag=True, help="Transparent pixels are damage, and turn opaque.")
@click.option(
    "--alpha",
    type=click.Choice(["keep", "fill"]),
    default="keep",
    help="'fill' restores the transparency as well as the colour. With --mask-alpha, it lays "
    "partly transparent pixels over the fill.",
)
@click.option(
    "--detect",
    multiple=True,
    metavar=f"[{'|'.join(sorted(get_args(Kind)))}]",
    callback=_parsed_kinds,
    help="Find this kind of damage. It may be repeated. To see what was found, add --compare or "
    "--save-mask.",
)
@click.option(
    "--sensitivity",
    type=click.FloatRange(0, 1),
    help="How readily --detect marks a pixel, 0.5 by default. A higher value misses less damage, "
    "and marks more good pixels.",
)
@click.option(
    "--polarity",
    type=click.Choice(get_args(Polarity)),
    help="Whether --detect looks for damage that is lighter or darker than what surrounds it. By "
    "default it looks for both.",
)
@click.option(
    "--nodata", type=float, help="This value, or palette index, marks pixels that hold no data."
)
@click.option("--holes-only", is_flag=True, help="Leave damage that touches the border.")
@click.option(
    "--max-gap",
    type=click.IntRange(1),
    help="Fill only gaps of at most N pixels across, and leave wider damage.",
)
@click.option("--invert-mask", is_flag=True, help="Swap the damaged and the known pixels.")
@click.option("--dilate", type=click.IntRange(0), default=0, help="Grow the damage by N pixels.")
@click.option("--volume", is_flag=True, help="Fill a stack as one volume, and not page by page.")
@click.option(
    "--tone",
    type=click.Choice(get_args(Tone)),
    default="auto",
    help="'binary' sharpens the fill to two levels, 'grey' never does, 'labels' uses only the "
    "classes that the image has, and 'log' is for linear light and counts.",
)
@click.option(
    "--preset",
    type=click.Choice(get_args(Preset)),
    default="auto",
    help="The method. 'auto' suits any picture: it is 'joint' for colour, and else 'steered'. "
    "'textured' restores patterns best and takes longest, and 'smooth' suits terrain.",
)
@click.option(
    "--grain",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="How much fine detail to borrow from nearby, so that the fill is hard to see.",
)
@click.option(
    "--passes",
    type=click.IntRange(1, 1000),
    help="How often the fill is refined: by default twice, or four times for 'textured'. More "
    "passes take longer, and follow fine stripes further.",
)
@click.option(
    "--spacing",
    callback=_parsed_spacing,
    help="The size of a pixel, as Y,X or with --volume as Z,Y,X.",
)
@click.option(
    "--recursive", is_flag=True, help="Go into subfolders, and mirror them in the output."
)
@click.option(
    "--save-mask", is_flag=True, help="Also write the mask that was used, OUTPUT.mask.png."
)
@click.option(
    "--format",
    "extension",
    type=click.Choice([suffix[1:] for suffix in WRITERS], case_sensitive=False),
    help="The format of outputs that -o does not name. The default is each input's own.",
)
@click.option(
    "--compare", is_flag=True, help="Also write a before/after picture, OUTPUT.compare.png."
)
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
@click.option(
    "--max-pixels",
    type=click.IntRange(1),
    help="Refuse a file that has more pixels than this. The default is 250 million, or 100 billion "
    "for a TIFF that is restored by windows.",
)
def inpaint(
    images: tuple[Path, ...],
    output: str,
    mask: Path | None,
    extension: str | None,
    overwrite: bool,
    recursive: bool,
    **options: Any,
) -> None:
    """Fill the damage in image files, or in the files of a folder.

    Reads and writes PNG, TIFF, JPEG, BMP, GIF, PNM, WebP, JPEG 2000, AVIF, HEIC and .npy. With
    several files, those whose output exists are skipped, so the same command resumes a run. Under
    torchrun, the ranks share the files.
    """
    jobs, many, passed_over = plan(images, mask, output, extension, recursive)
    import torch.distributed

    from .damage_map import Marker
    from .fill_pages import Filler
    from .restore_file import Restorer

    marking, filling = (
        {field.name: options.pop(field.name) for field in dataclasses.fields(part)}
        for part in (Marker, Filler)
    )
    try:
        restorer = Restorer(Marker(**marking), Filler(**filling), **options)
    except ValueError as error:
        raise click.UsageError(str(error)) from error
    rank, ranks = _join_ranks()
    outcomes: Counter[str] = Counter()
    for job in tqdm(jobs[rank::ranks], unit="file", position=rank, disable=not many):
        with warnings.catch_warnings(record=True) as caught, _bar(job, rank + ranks * many):
            warnings.simplefilter("always", UserWarning)
            outcome, message = _attempt(restorer, job, overwrite=overwrite, resume=many)
        if notes := dict.fromkeys(str(x.message) for x in caught if x.category is UserWarning):
            tqdm.write(
                click.format_filename(f"warning: {job.image}: {'; '.join(notes)}"), sys.stderr
            )
        outcomes[outcome] += 1
        if outcome == "failed":
            tqdm.write(click.format_filename(f"error: {job.image}: {message}"), sys.stderr)
        else:
            tqdm.write(click.format_filename(f"{job.image}: {message}"))
    sys.stderr.flush()
    counts = torch.tensor([outcomes[name] for name in ("restored", "skipped", "failed")])
    if torch.distributed.is_initialized():
        # torchrun ends every rank once one fails, so none may leave before all are done.
        torch.distributed.all_reduce(counts)
        torch.distributed.destroy_process_group()
    restored, skipped, failed = counts.tolist()
    if many and rank == 0:
        for line in describe(passed_over):
            click.echo(line)
        others = sum(map(len, passed_over.values()))
        click.echo(
            f"{restored} restored, {skipped} skipped, {failed} failed"
            + f", {others} passed over" * bool(others)
        )
    sys.exit(1 if failed else 0)


@contextlib.contextmanager
def _bar(job: Job, position: int) -> Iterator[None]:
    """It appears only if one image takes long."""
    name, layout = click.format_filename(job.image.name), "{l_bar}{bar}| {elapsed}"
    with (
        tqdm(
            desc=name,
            bar_format=layout,
            total=1,
            miniters=0,
            position=position,
            leave=False,
            delay=_PATIENCE,
        ) as bar,
        progress.watched_by(lambda done, total: bar.update(done / total - bar.n)),
    ):
        yield


def _join_ranks() -> tuple[int, int]:
    import torch.distributed

    if not torch.distributed.is_available() or not torch.distributed.is_torchelastic_launched():
        return 0, 1
    torch.distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    return torch.distributed.get_rank(), torch.distributed.get_world_size()


def _attempt(restorer: "Restorer", job: Job, *, overwrite: bool, resume: bool) -> tuple[str, str]:
    if job.problem:
        return "failed", job.problem
    try:
        recover(job.output)
        existing = [path for path in restorer.outputs(job) if os.path.lexists(path)]
        if existing and not overwrite:
            if resume and job.output.is_file() and not job.output.samefile(job.image):
                return "skipped", f"skipped, as {job.output} exists (see --overwrite)"
            return "failed", f"{existing[0]} exists; pass --overwrite to replace it"
        pixels, filled, left = restorer.restore(job)
    except Exception as error:  # whatever an encoder raises, the other files are still done
        if is_out_of_memory(error):
            return "failed", "there is not enough memory for it"
        if isinstance(error, OSError):
            return "failed", f"{job.output} cannot be written: {error.strerror or error}"
        return "failed", str(error) or type(error).__name__
    message = f"{(filled + left) / pixels:.2%} damaged, written to {job.output}"
    if left or (filled and restorer.marker.max_gap):
        message += f". Filled {filled:,} pixels and left {left:,}"
    if filled > pixels / 2 and (job.mask or restorer.marker.invert_mask):
        change = (
            "without --invert-mask and with"
            if restorer.marker.invert_mask
            else "with --invert-mask"
        )
        message += f". That is most of the image: if it is wrong, run again {change} --overwrite"
    elif not filled and not left:
        same = WRITERS.get(job.image.suffix.lower()) == WRITERS[job.output.suffix.lower()]
        message += f". No damage was found, so it is {'unchanged' if same else 'only converted'}"
    return "restored", message
