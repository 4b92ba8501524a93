"""Restores one file."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from .._files import formats, masks
from .._files.atomic import atomic_path
from .._files.comparison import before_and_after
from .._files.page import FileProblem, Page
from .._inpaint import inpaint
from .jobs import Job


@dataclasses.dataclass(frozen=True)
class Restorer:
    mask_color: str | None
    tolerance: float
    mask_nan: bool
    mask_alpha: bool
    invert_mask: bool
    dilate: int
    volume: bool
    compare: bool
    max_pixels: int
    preset: str
    tone: str

    def outputs(self, job: Job) -> list[Path]:
        return [
            job.output,
            *[job.output.with_name(f"{job.output.name}.compare.png")] * self.compare,
        ]

    def restore(self, job: Job) -> float:
        """Returns the damaged share."""
        pages = formats.read(job.image, self.max_pixels, volume=self.volume)
        drawn = self._drawn(job.mask, pages)
        damage = [self._damage(page, mask) for page, mask in zip(pages, drawn, strict=True)]
        if not self.volume:
            restored = [
                self._fill([page], [mask])[0] for page, mask in zip(pages, damage, strict=True)
            ]
        elif len({(page.colour.shape, page.colour.dtype) for page in pages}) > 1:
            raise FileProblem("its pages differ in size or depth, so they are no volume")
        else:
            restored = self._fill(pages, damage)
        flat = [mask.max(-1) for mask in damage]
        formats.write(restored, job.output)
        for path in self.outputs(job)[1:]:
            worst = int(np.argmax([mask.sum() for mask in flat]))
            with atomic_path(path) as partial:
                before_and_after(pages[worst], restored[worst], flat[worst]).save(partial, "PNG")
        return sum(map(np.count_nonzero, flat)) / sum(mask.size for mask in flat)

    def _drawn(self, path: Path | None, pages: list[Page]) -> list[np.ndarray | None]:
        if path is None:
            return [None] * len(pages)
        drawn = _read_mask(path, self.max_pixels, self.volume)
        if len(drawn) not in (1, len(pages)):
            raise FileProblem(f"it has {len(pages)} page(s), but the mask {path} has {len(drawn)}")
        drawn = drawn * (len(pages) // len(drawn))
        for page, mask in zip(pages, drawn, strict=True):
            if mask.shape != page.colour.shape[:2]:
                sizes = [f"{x.shape[1]}x{x.shape[0]}" for x in (page.colour, mask)]
                raise FileProblem(
                    f"its size is {sizes[0]}, but that of the mask {path} is {sizes[1]}; "
                    "draw the mask on the upright image"
                )
        return list(drawn)

    def _damage(self, page: Page, drawn: np.ndarray | None) -> np.ndarray:
        """(height, width, 1), or with all channels where NaN marks single samples."""
        found = [] if drawn is None else [drawn[..., None]]
        if self.mask_color is not None:
            found.append(masks.coloured(page, self.mask_color, self.tolerance)[..., None])
        if self.mask_alpha:
            found.append(masks.transparent(page)[..., None])
        is_float = page.colour.dtype.kind == "f"
        if not found and not is_float:
            raise FileProblem("nothing marks its damage; give --mask, --mask-color or --mask-alpha")
        if is_float and (self.mask_nan or not found):
            found.append(~np.isfinite(page.colour))
        damage = functools.reduce(np.logical_or, found)
        damage = masks.dilated(~damage if self.invert_mask else damage, self.dilate)
        if is_float and not (np.isfinite(page.colour) | damage).all():
            raise FileProblem("it has NaN or infinite pixels outside the mask; add --mask-nan")
        return damage

    def _fill(self, pages: list[Page], damage: list[np.ndarray]) -> list[Page]:
        stack = np.stack(damage)
        if stack.all((0, 1, 2)).any():
            raise FileProblem(
                "it is masked all over, so there is nothing to fill from; see --invert-mask, or "
                "--volume for the missing pages of a stack"
            )
        if not stack.any():
            return pages
        colours = np.stack([page.colour for page in pages])
        options: dict[str, Any] = {"preset": self.preset, "tone": self.tone, "channel_axis": -1}
        if self.preset == "paper":
            known = colours[~np.broadcast_to(stack, colours.shape)]
            low = float(known.min())
            options["value_range"] = (low, max(float(known.max()), low + 1e-6 * max(1, abs(low))))
        filled = inpaint(colours, stack, spatial_dims=3 if self.volume else 2, **options)
        if self.preset == "paper":
            filled = np.where(stack, filled.clip(known.min(), known.max()), colours)
        return [self._page(*parts) for parts in zip(pages, filled, damage, strict=True)]

    def _page(self, page: Page, colour: np.ndarray, damage: np.ndarray) -> Page:
        alpha = page.alpha
        if self.mask_alpha and alpha is not None:
            alpha = np.where(damage.any(-1), alpha.dtype.type(page.white), alpha)
        return dataclasses.replace(page, colour=colour, alpha=alpha)


def _read_mask(path: Path, max_pixels: int, volume: bool) -> list[np.ndarray]:
    try:
        return [masks.drawn_on(page) for page in formats.read(path, max_pixels, volume=volume)]
    except FileProblem as problem:
        raise FileProblem(f"the mask {path} is not usable: {problem}") from problem
