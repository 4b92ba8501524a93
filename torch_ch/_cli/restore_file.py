"""Restores one file."""

import contextlib
import dataclasses
import filecmp
import functools
import math
import shutil
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from tqdm import tqdm

from .._core import progress
from .._files import formats, masks, sidecars, sources
from .._files.atomic import Transaction, transaction
from .._files.boxes import Box, whole
from .._files.comparison import before_and_after
from .._files.page import FileProblem, Page, naming
from .._files.sources import Source
from .._files.sparse import Spool
from .damage_map import Marker
from .drawing import Drawing
from .fill_pages import Filler
from .jobs import Job
from .survey import WindowMarker
from .windows import fill_by_windows

ONE_PIECE = 1 << 25  # pixels; a larger page is filled by windows if it can be
_SPOOL_IN_MEMORY = 1 << 26  # bytes
_MASK_ENDINGS = [".mask.png", ".mask.tif"]


class Tally(NamedTuple):
    pixels: int
    filled: int
    left: int  # damaged, but not filled


@dataclasses.dataclass(frozen=True)
class Restorer:
    marker: Marker
    filler: Filler
    mask_threshold: float | None
    nodata: float | None
    compare: bool
    save_mask: bool
    max_pixels: int | None

    def outputs(self, job: Job) -> list[Path]:
        endings = [".compare.png"] * self.compare + _MASK_ENDINGS * self.save_mask
        copies = [
            new
            for _, old, new in sidecars.sidecars(job.image, job.output)
            if new.is_file() and not (old and filecmp.cmp(old, new, False))
        ]
        return [job.output, *(_beside(job, ending) for ending in endings), *copies]

    def restore(self, job: Job) -> Tally:
        # The inputs close before the outputs take their names, which may be the same.
        with (
            transaction(job.output) as files,
            tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(files.folder)) as scratch,
            contextlib.ExitStack() as inputs,
        ):
            run = _Run(self, job, files, inputs, Spool(scratch))
            with progress.stage(0, 0.7):
                tally = run.fill()
            with progress.stage(0.7, 1):
                run.save(has_changed=tally.filled > 0)
        return tally


class _Run:
    def __init__(
        self,
        options: Restorer,
        job: Job,
        files: Transaction,
        inputs: contextlib.ExitStack,
        spool: Spool,
    ) -> None:
        self._options, self._job, self._files, self._spool = options, job, files, spool
        self._at_once = options.max_pixels or formats.MAX_PIXELS
        opened = functools.partial(
            sources.opened, max_pixels=options.max_pixels, spool=spool, volume=options.filler.volume
        )
        self._drawing = size = None
        if job.mask:
            with naming(f"the mask {job.mask} is not usable"):
                mask = inputs.enter_context(opened(job.mask))
            self._drawing = Drawing(job.mask, mask, options.mask_threshold)
            size = mask.outlines[0].size
        nodata = sidecars.nodata_beside(job.image)
        source = inputs.enter_context(opened(job.image, size=size, nodata=nodata))
        if self._drawing:
            self._drawing.check_fits(source.outlines)
        self._groups = self._grouped(source)
        self._by_windows = self._goes_by_windows(source)
        if source.outlines[0].header.origin.format == "tiff" != formats.format_of(job.output):
            outlines = enumerate(source.outlines)
            source = sources.InMemory([source.read(k, whole(x.size)) for k, x in outlines])
        self._source = inputs.enter_context(
            sidecars.with_external_mask(job.image, source, options.max_pixels, spool)
        )
        if not self._drawing and options.nodata is None:
            options.marker.check_applies([x.header for x in self._source.outlines])
        self._most_filled: tuple[int, Page, Page] | None = None
        self._used_masks: dict[int, np.ndarray] = {}

    def _grouped(self, source: Source) -> list[list[int]]:
        """The pages that are filled together."""
        groups, kinds = defaultdict(list), defaultdict(set)
        for k, (header, size, _) in enumerate(source.outlines):
            key = header.origin.volume if self._options.filler.volume else (k,)
            groups[key].append(k)
            kinds[key].add((size, header.colour.shape[2], header.colour.dtype))
        if max(map(len, kinds.values())) > 1:
            raise FileProblem("its pages differ in size or depth, so they are no volume")
        return list(groups.values())

    def _goes_by_windows(self, source: Source) -> bool:
        """If it cannot, this says why before any work is done."""
        pixels = [math.prod(x.size) for x in source.outlines]
        largest = max(sum(pixels[k] for k in group) for group in self._groups)
        is_large = largest > ONE_PIECE
        if source.outlines[0].header.origin.format != "tiff":
            return False
        options = self._options
        kept_whole = {
            "another format than TIFF": formats.format_of(self._job.output) != "tiff",
            "its Orientation tag": not all(x.block for x in source.outlines),
            "--save-mask": options.save_mask,
        }
        reasons = kept_whole | {"--compare": options.compare}
        reasons |= options.marker.needs_whole_page | options.filler.needs_whole_page
        reason = next((name for name, applies in reasons.items() if applies), None)
        if is_large and not reason and self._drawing and not self._drawing.suits_windows:
            reason = "a mask that is not one colour on black, without --mask-threshold,"
        held = sum(pixels) if any(kept_whole.values()) else largest
        said = f"{reason} needs all of its {held:,} pixels in memory at once"
        if reason and held > self._at_once:
            raise FileProblem(f"{said}, over the limit of {self._at_once:,}; raise --max-pixels")
        if reason and is_large:
            tqdm.write(click.format_filename(f"note: {self._job.image}: {said}"), sys.stderr)
        return not reason

    def fill(self) -> Tally:
        pixels, counts = [math.prod(x.size) for x in self._source.outlines], []
        for k, group in enumerate(self._groups):
            with progress.stage(k / len(self._groups), (k + 1) / len(self._groups)):
                is_large = self._by_windows and pixels[group[0]] > ONE_PIECE
                counts.append(self._fill_large(group[0]) if is_large else self._fill_whole(group))
                progress.report(1, 1)
        return Tally(sum(pixels), *map(sum, zip(*counts, strict=True)))

    def _read(self, number: int, box: Box) -> tuple[Page, np.ndarray | None]:
        page = self._source.read(number, box)
        if self._options.nodata is not None:
            page.nodata = (self._options.nodata,)
        return page, self._drawing.on(number, box, page) if self._drawing else None

    def _fill_large(self, number: int) -> tuple[int, int]:
        marker, filler = self._options.marker, self._options.filler
        read = functools.partial(self._read, number)
        write = functools.partial(self._source.write, number)
        marking = WindowMarker(read, marker, self._source.outlines[number], self._spool)
        return fill_by_windows(marking, write, filler, marker, self._at_once)

    def _fill_whole(self, group: list[int]) -> tuple[int, int]:
        options, box = self._options, whole(self._source.outlines[group[0]].size)
        pages, drawn = map(list, zip(*(self._read(k, box) for k in group), strict=True))
        marks = options.marker.marks(pages, drawn, options.filler.dims)
        filled = left = 0
        for k, after in enumerate(options.filler.fill(pages, marks, options.marker)):
            self._source.write(group[k], box, after)
            flags = np.zeros(after.colour.shape[:2], bool) if after.filled is None else after.filled
            count = int(np.count_nonzero(flags))
            filled, left = filled + count, left + int((marks.found[k].any(-1) & ~flags).sum())
            if options.compare and (not self._most_filled or count > self._most_filled[0]):
                self._most_filled = count, pages[k], dataclasses.replace(after, filled=flags)
            if options.save_mask:
                self._used_masks[group[k]] = marks.damaged[k] & flags[..., None]
        return filled, left

    def save(self, *, has_changed: bool) -> None:
        job, files = self._job, self._files
        if not has_changed and self._source.is_true_as(job.output.name):
            shutil.copyfile(job.image, files.path_for(job.output))
            lost = sidecars.follow(job.image, job.output, None, files)
        else:
            lost = self._source.save(files.path_for(job.output))
            with progress.watched_by(None):
                lost += sidecars.follow(job.image, job.output, self._source, files)
        if lost:
            warnings.warn(f"the output lacks {'; '.join(dict.fromkeys(lost))}", stacklevel=2)
        if self._most_filled:
            sheet = before_and_after(*self._most_filled[1:])
            sheet.save(files.path_for(_beside(job, ".compare.png")))
        if drawn := [masks.as_page(x) for _, x in sorted(self._used_masks.items())]:
            fits_png = len(drawn) == 1 and drawn[0].colour.shape[2] in (1, 3)
            ending, other = _MASK_ENDINGS if fits_png else _MASK_ENDINGS[::-1]
            formats.write(drawn, files.path_for(_beside(job, ending)))
            files.remove(_beside(job, other))  # of an earlier run, which --overwrite replaces


def _beside(job: Job, ending: str) -> Path:
    return job.output.with_name(job.output.name + ending)
