"""Pairs each input file with its mask and its output."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click

from .._files.formats import WRITERS, is_image_name, needs_python
from .._files.sidecars import sidecars

_MASK_WORD = re.compile(r"[-_. ]mask[-_]?\d*$|^mask[-_. ]")


class Job(NamedTuple):
    image: Path
    mask: Path | None
    output: Path
    problem: str | None = None  # known before the file is opened


class Worklist(NamedTuple):
    """The same on every rank."""

    jobs: list[Job]
    many: bool  # whether this is a run over many files
    passed_over: dict[str, list[Path]]  # by the reason


def plan(
    inputs: Sequence[Path], mask: Path | None, output: str, extension: str | None, recursive: bool
) -> Worklist:
    many, target = len(inputs) > 1 or inputs[0].is_dir(), Path(output)
    images: dict[Path, Path] = {}  # each with the folder that mirrors its place
    passed_over = defaultdict(list)
    for given in inputs:
        if not given.is_dir():
            images.setdefault(given, Path())
            continue
        for path, reason in _contents(given, mask, target, recursive):
            if reason:
                passed_over[reason].append(path)
            else:
                images.setdefault(path, path.parent.relative_to(given))
    if not images:
        reasons = "".join(f"\n{line}" for line in describe(passed_over))
        raise click.ClickException(f"{inputs[0]} holds no {', '.join(WRITERS)} file{reasons}")

    into_folder = many or target.is_dir() or output.endswith(("/", "\\"))
    if into_folder and not target.is_dir() and (target.exists() or is_image_name(target)):
        raise click.UsageError(f"several images need a folder for -o, and {target} names a file")
    outputs = [
        _output_for(x, target / place, into_folder, extension) for x, place in images.items()
    ]
    claims, jobs, masks = Counter(outputs), [], {}
    for (image, place), path in zip(images.items(), outputs, strict=True):
        job = Job(image, mask, path)
        if advice := needs_python(image):
            job = job._replace(problem=advice)
        elif not is_image_name(path):
            job = job._replace(problem=f"{path} must end in one of {', '.join(WRITERS)}")
        elif claims[path] > 1:
            job = job._replace(problem=f"another input would also be written to {path}; rename one")
        elif mask and mask.is_dir():
            folder = mask / place if (mask / place).is_dir() else mask
            if folder not in masks:
                masks[folder] = _masks_by_name(folder)
            job = _with_matching_mask(job._replace(mask=folder), masks[folder])
        jobs.append(job)
    return Worklist(jobs, many, passed_over)


def describe(passed_over: dict[str, list[Path]]) -> Iterator[str]:
    for reason, paths in passed_over.items():
        names = ", ".join(click.format_filename(path.name) for path in paths[:3])
        yield f"{len(paths)} passed over ({names}{', ...' * (len(paths) > 3)}): {reason}"


def _listed(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise click.ClickException(f"{folder} cannot be listed: {error.strerror}") from error


def _same(a: Path, b: Path | None) -> bool:
    return b is not None and os.path.realpath(a) == os.path.realpath(b)


def _contents(
    folder: Path, mask: Path | None, target: Path, recursive: bool
) -> Iterator[tuple[Path, str | None]]:
    """Each entry, with the reason if it is passed over."""
    paths = _listed(folder)
    following = {x.source for path in paths if is_image_name(path) for x in sidecars(path, path)}
    holds_masks = _same(folder, mask)
    for path in paths:
        if path.name.startswith("."):
            yield path, "hidden"
        elif _same(path, mask) or (holds_masks and _MASK_WORD.search(_key(path.stem))):
            yield path, "the mask"
        elif not path.is_dir():
            usable = is_image_name(path) and path.is_file()
            reason = "copied with its image" if path in following else "not an image"
            yield path, None if usable else needs_python(path) or reason
        elif _same(path, target):
            yield path, "the output"
        elif not recursive or path.is_symlink():
            yield path, "a link to a folder" if recursive else "a folder; add --recursive"
        else:
            within = mask / path.name if mask and holds_masks else mask
            yield from _contents(path, within, target, recursive)


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _output_for(image: Path, target: Path, into_folder: bool, extension: str | None) -> Path:
    suffix = f".{extension}" if extension else image.suffix
    if into_folder:
        return target / (image.stem + suffix)
    return target if target.suffix else target.with_name(target.name + suffix)


def _masks_by_name(folder: Path) -> dict[str, list[Path]]:
    masks = defaultdict(list)
    for path in _listed(folder):
        if is_image_name(path) and path.is_file() and not path.name.startswith("."):
            for key in {_key(path.stem), _MASK_WORD.sub("", _key(path.stem))}:
                masks[key].append(path)
    return masks


def _with_matching_mask(job: Job, masks: dict[str, list[Path]]) -> Job:
    """What --save-mask wrote comes first. Then one that has the image's whole name in its own, such
    as a.jpg.png; then a mask that was saved with another --format; and last, any of its stem."""

    def named(name: str) -> list[Path]:
        return [path for path in masks.get(_key(name), ()) if not path.samefile(job.image)]

    def saved_for(name: str) -> list[Path]:
        return [path for path in named(name) if _key(path.stem) == _key(f"{name}.mask")]

    others = [job.image.with_suffix(suffix) for suffix in WRITERS]
    converted = [path for x in others if not x.exists() for path in saved_for(x.name)]
    by_stem = named(job.image.stem)
    found = saved_for(job.output.name) or named(job.image.name) or converted
    found = found or [path for path in by_stem if path.name == job.image.name] or by_stem
    if len(found) == 1:
        return job._replace(mask=found[0])
    if found:
        return job._replace(problem=f"{found[0]} and {found[1]} both match it; remove one")
    return job._replace(problem=f"{job.mask} has no mask named {job.image.stem}.* for it")
