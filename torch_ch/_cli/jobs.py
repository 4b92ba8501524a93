"""Pairs each input file with its mask and its output."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from .._files.formats import WRITERS, is_image_name

_MASK_SUFFIXES = ("", "_mask", "-mask", ".mask")


class Job(NamedTuple):
    image: Path
    mask: Path | None
    output: Path
    problem: str | None = None  # known before the file is opened


def plan(
    inputs: Sequence[Path], mask: Path | None, output: str, extension: str | None
) -> tuple[list[Job], bool]:
    """The jobs, the same on every rank, and whether this is a run over many files."""
    many = len(inputs) > 1 or inputs[0].is_dir()
    masks = defaultdict(list)
    for path in _images_in(mask) if mask and mask.is_dir() else ():
        masks[_key(path)].append(path)

    def is_mask(path: Path) -> bool:
        if mask and mask.is_dir() and mask.samefile(path.parent):
            return _key(path).endswith(_MASK_SUFFIXES[1:])
        return mask is not None and mask.samefile(path)

    images = []
    for given in inputs:
        images += [p for p in _images_in(given) if not is_mask(p)] if given.is_dir() else [given]
    images = list(dict.fromkeys(images))
    if not images:
        raise click.ClickException(f"{inputs[0]} holds no {', '.join(WRITERS)} file")

    target = Path(output)
    into_folder = many or target.is_dir() or output.endswith(("/", "\\"))
    if into_folder and not target.is_dir() and (target.exists() or is_image_name(target)):
        raise click.UsageError(f"several images need a folder for -o, and {target} names a file")
    outputs = [_output_for(image, target, into_folder, extension) for image in images]
    claims = Counter(outputs)
    jobs = []
    for image, path in zip(images, outputs, strict=True):
        job = Job(image, mask, path)
        if not is_image_name(path):
            job = job._replace(problem=f"{path} must end in one of {', '.join(WRITERS)}")
        elif claims[path] > 1:
            job = job._replace(problem=f"another input would also be written to {path}; rename one")
        elif mask and mask.is_dir():
            job = _with_matching_mask(job, masks)
        jobs.append(job)
    return jobs, many


def _images_in(folder: Path) -> list[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise click.ClickException(f"{folder} cannot be listed: {error.strerror}") from error
    return [p for p in paths if is_image_name(p) and p.is_file() and not p.name.startswith(".")]


def _key(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem).casefold()


def _output_for(image: Path, target: Path, into_folder: bool, extension: str | None) -> Path:
    suffix = f".{extension}" if extension else image.suffix
    if into_folder:
        return target / (image.stem + suffix)
    return target if target.suffix else target.with_name(target.name + suffix)


def _with_matching_mask(job: Job, masks: dict[str, list[Path]]) -> Job:
    candidates = [
        path
        for suffix in _MASK_SUFFIXES
        for path in masks.get(_key(job.image) + suffix, ())
        if not path.samefile(job.image)
    ]
    found = [path for path in candidates if path.name == job.image.name] or candidates
    if len(found) == 1:
        return job._replace(mask=found[0])
    if found:
        return job._replace(problem=f"{found[0]} and {found[1]} both match it; remove one")
    return job._replace(problem=f"{job.mask} has no mask named {job.image.stem}.* for it")
