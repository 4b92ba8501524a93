"""Fills the marked damage of one page, or of the slices of one volume."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from .._core.regions import connected
from .._files import masks
from .._files.page import FileProblem, Page
from .._inpaint import given, inpaint
from .._presets import Plan, plan
from . import advice, alpha
from .damage_map import Marker, Marks, stacked

MASKED_ALL_OVER = (
    "it is masked all over, so there is nothing to fill from; see --invert-mask, or --volume for "
    "the missing pages of a stack"
)


class WholePage(NamedTuple):
    """What the fill of a window needs to know, to be that of its page."""

    wanted: np.ndarray  # (height, width): the window without its margin
    low: np.ndarray  # the known range of each channel, or NaN
    high: np.ndarray
    is_two_valued: bool


@dataclasses.dataclass(frozen=True)
class Filler:
    volume: bool
    preset: str
    tone: str
    passes: int | None
    grain: float
    spacing: tuple[float, ...] | None

    def __post_init__(self) -> None:
        self._plan()  # raises ValueError now, and not for every file

    @property
    def dims(self) -> int:
        return 3 if self.volume else 2

    @property
    def needs_whole_page(self) -> dict[str, bool]:
        return {
            "--volume": self.volume,
            f"--preset {self.preset}": self.preset not in ("auto", "steered", "joint", "smooth"),
            f"--tone {self.tone}": self.tone in ("binary", "log"),
            "--grain": self.grain > 0,
        }

    def _plan(self) -> Plan:
        options = {"tone": self.tone, "passes": self.passes, "spacing": self.spacing}
        return plan(
            self.preset, given(options | {"grain": self.grain, "channel_axis": -1}), self.dims
        )

    def fill(
        self, pages: list[Page], marks: Marks, marker: Marker, around: WholePage | None = None
    ) -> list[Page]:
        if marker.alpha == "keep":
            for page, own in zip(pages, marks.damaged, strict=True):
                advice.check_kept_alpha(page, own, marker.mask_alpha)
        first, (damaged, ignored, has_data) = pages[0], _fillable(marks, self.dims, around)
        if not damaged.any():
            return pages

        labels = self.tone == "labels" or (
            first.classes and self.tone == "auto" and self.preset in ("auto", "steered")
        )
        by_index = labels and first.indices is not None
        fills_alpha = marker.fills_alpha and all(page.alpha is not None for page in pages)
        values = stacked([np.atleast_3d(p.indices) if by_index else p.colour for p in pages])  # type: ignore[arg-type]
        if not labels and not marker.mask_alpha:
            advice.check_rim(values, damaged, ignored)
        holes = damaged
        if fills_alpha and not by_index:
            values = np.stack([alpha.premultiplied(page) for page in pages])
            holes, ignored, has_data = map(alpha.with_alpha, (damaged, ignored, has_data))
            has_data[-1] = True
        # Between thick slices, the file's spacing would smooth a missing one along its plane.
        has_spacing = self.volume and self._plan().takes_walls and not damaged.all((1, 2)).any()
        options = {
            "tone": "labels" if labels else self.tone,
            "spacing": self.spacing or (first.origin.spacing if has_spacing else None),
        }
        clamps = not labels and self.preset != "smooth"
        if not (around and clamps) or (around.is_two_valued and self.tone == "auto"):
            around = None
        elif (bottom := np.nanmin(around.low)) < (top := np.nanmax(around.high)):
            options |= {"tone": "grey", "value_range": (float(bottom), float(top))}
        if has_data.all():
            filled = self._inpaint(values, holes, ignored, options)
        else:
            filled, bands = values.copy(), (..., has_data)
            filled[bands] = self._inpaint(values[bands], holes[bands], ignored[bands], options)
        if around and len(around.low) > 1:
            at = np.unravel_index(np.flatnonzero(holes.any(-1)), holes.shape[:-1])
            own = filled[at]
            filled[at] = np.where(holes[at], own.clip(around.low, around.high), own)
        if not labels and self.tone != "log" and first.colour.itemsize > 1:
            advice.check_blots(filled, holes, ignored)

        restored = []
        for page, own, hole, soft in zip(pages, filled, damaged, marks.soft, strict=True):
            page = dataclasses.replace(page, filled=hole.max(-1))
            if by_index:
                assert page.palette is not None
                page.indices, own = own[..., 0], page.palette[own[..., 0]]
                page.alpha, own = own[..., 3] if fills_alpha else page.alpha, own[..., :3]
            elif fills_alpha:
                own, page.alpha = alpha.separated(page, own, hole)
            elif soft.any():
                own = alpha.laid_over(page, own, soft & page.filled)
            restored.append(_finished(page, own, hole, marker.mask_alpha))
        return restored

    def _inpaint(
        self, values: np.ndarray, damaged: np.ndarray, ignored: np.ndarray, options: dict[str, Any]
    ) -> np.ndarray:
        options = options | {"preset": self.preset, "passes": self.passes, "grain": self.grain}
        if self.preset == "paper":
            known = values[~np.broadcast_to(damaged | ignored, values.shape)]
            low, high = known.min(), known.max()
            options["value_range"] = (
                float(low),
                max(float(high), low + 1e-6 * max(1, abs(float(low)))),
            )
        data = (
            np.ma.array(values, mask=np.broadcast_to(ignored, values.shape))
            if ignored.any()
            else values
        )
        filled = np.asarray(
            inpaint(data, damaged, spatial_dims=self.dims, channel_axis=-1, **options)
        )
        return (
            np.where(damaged, filled.clip(low, high), values) if self.preset == "paper" else filled
        )


def _fillable(
    marks: Marks, dims: int, around: WholePage | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The damage that known pixels reach, what to ignore, and which bands have any known pixel."""
    damaged, ignored = marks.damaged, marks.ignored
    if damaged.all():
        raise FileProblem(MASKED_ALL_OVER)
    has_data = ~(damaged | ignored).all((0, 1, 2))
    if has_data.any() and not has_data.all():
        bands = ", ".join(str(k + 1) for k in np.flatnonzero(~has_data))
        warnings.warn(
            f"there is no data at all in band {bands} (counted from 1), which is left as it was",
            stacklevel=2,
        )
        damaged, ignored = damaged & has_data, ignored & has_data
    if ignored.any():
        reached = damaged & connected(~ignored, ~damaged, range(-1 - dims, -1))
        if (reached != damaged).any(where=around.wanted[..., None] if around else True):
            warnings.warn("some damage touches no data, and is left as it was", stacklevel=2)
        damaged, ignored = reached, ignored | (damaged & ~reached)
    return damaged, ignored, has_data


def _finished(page: Page, values: np.ndarray, damaged: np.ndarray, turns_opaque: bool) -> Page:
    for bands, nodata in masks.nodata_of_bands(page) if page.indices is None else ():
        _move_off_nodata(
            values[..., bands], np.broadcast_to(damaged, values.shape)[..., bands], nodata
        )
    page.colour = np.minimum(values, values.dtype.type(page.white)) if page.bits else values
    if turns_opaque and page.alpha is not None:
        page.alpha = np.where(damaged.max(-1), page.alpha.dtype.type(page.white), page.alpha)
    if page.masked is not None:
        page.masked = page.masked & ~damaged.all(-1)
    return page


def _move_off_nodata(values: np.ndarray, damaged: np.ndarray, nodata: float) -> None:
    """A filled sample that would read as nodata takes the next value."""
    clashing = damaged & masks.is_nodata(values, nodata)
    if values.dtype.kind == "f":
        # GDAL takes values within a few roundings for nodata.
        step = 8 * np.finfo(values.dtype).eps * max(abs(nodata), 1e-20)
    else:
        step = -1 if nodata == np.iinfo(values.dtype).max else 1
    if clashing.any():
        values[clashing] = nodata + step
