"""Sorts a page's samples into damage, values that are not data, and known ones."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.choices import Kind, Polarity
from .._core.regions import connected
from .._detect.function import DEFAULT_SENSITIVITY, checked, detect
from .._files import masks
from .._files.page import FileProblem, Page
from .._gaps import narrow


class Marks(NamedTuple):
    """Each is (pages, height, width, channels), or has one channel for all."""

    damaged: np.ndarray
    ignored: np.ndarray
    found: np.ndarray  # the damage, with what --holes-only and --max-gap leave
    soft: np.ndarray  # pixels that only their partial transparency marks, with no axis of channels


@dataclasses.dataclass(frozen=True)
class Marker:
    mask_color: str | None
    tolerance: float
    mask_nan: bool
    mask_alpha: bool
    alpha: str
    invert_mask: bool
    dilate: int
    holes_only: bool
    max_gap: int | None
    detect: tuple[Kind, ...]
    sensitivity: float | None
    polarity: Polarity | None

    def __post_init__(self) -> None:
        for name in ("sensitivity", "polarity"):
            if getattr(self, name) is not None and not self.detect:
                raise ValueError(f"--{name} belongs to --detect; give that too, or leave it out")
        if self.detect:
            checked(self.detect, **self._search)

    @property
    def _search(self) -> dict[str, Any]:
        sensitivity = DEFAULT_SENSITIVITY if self.sensitivity is None else self.sensitivity
        return {"sensitivity": sensitivity, "polarity": self.polarity or "both"}

    @property
    def fills_alpha(self) -> bool:
        return self.alpha == "fill" and not self.mask_alpha

    @property
    def _composites(self) -> bool:
        """Whether partly transparent pixels are laid over the fill."""
        return self.alpha == "fill" and self.mask_alpha and not self.invert_mask

    @property
    def needs_whole_page(self) -> dict[str, bool]:
        return {"--detect": bool(self.detect), "--alpha fill": self.alpha == "fill"}

    def check_applies(self, pages: list[Page]) -> None:
        """To a file that comes without a mask. A page with nothing to mark it is left as it is."""
        is_told = self.mask_color is not None or self.mask_alpha or self.detect
        if not is_told and all(
            x.colour.dtype.kind != "f" and not x.nodata and x.masked is None for x in pages
        ):
            raise FileProblem(
                "nothing marks its damage; give --mask, --mask-color, --mask-alpha or --nodata, "
                "or --detect to find it"
            )

    def found(self, page: Page, drawn: np.ndarray | None) -> np.ndarray:
        return self._found(page, drawn)[0]

    def marks(
        self,
        pages: list[Page],
        drawn: list[np.ndarray | None],
        dims: int,
        at_border: np.ndarray | None = None,
    ) -> Marks:
        """Of one page, or of the slices of one volume. A window cannot see which damage touches
        the border, and is told."""
        pairs = [self._found(*pair) for pair in zip(pages, drawn, strict=True)]
        shape = np.broadcast_shapes(*(x.shape for pair in pairs for x in pair))
        both = [
            x if x.shape == shape else np.broadcast_to(x, shape) for pair in pairs for x in pair
        ]
        found, void = stacked(both[::2]), stacked(both[1::2])
        soft = np.zeros(found.shape[:-1], bool)
        if self._composites:
            see_through = np.stack([masks.transparent(page, 1) for page in pages])
            soft = see_through & ~(found | void).any(-1)
            found = found | soft[..., None]
        damaged = found
        if self.holes_only and at_border is None:
            border = np.ones(damaged.shape, bool)
            border[:, 1:-1, 1:-1] = False
            at_border = connected(damaged, border, (-3, -2))
        if at_border is not None:
            damaged = damaged & ~at_border
        if self.max_gap is not None:
            unknown = np.moveaxis(found | void, -1, 0)
            gaps = narrow(unknown, self.max_gap, spatial_dims=dims)
            damaged = damaged & np.moveaxis(gaps, 0, -1)
        if self.dilate:
            damaged = np.stack([masks.dilated(page, self.dilate) for page in damaged])
        return Marks(damaged, (void | found) & ~damaged, found, soft)

    def _found(self, page: Page, drawn: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The damage, and the values that are not data."""
        void = compact(masks.without_data(page))
        found = [] if drawn is None else [drawn]
        if self.mask_color is not None:
            found.append(masks.coloured(page, self.mask_color, self.tolerance)[..., None])
        if self.mask_alpha:
            marked = masks.transparent(page)
            if self._composites:  # `marks` adds what partly shows
                marked &= page.alpha == 0
            found.append(marked[..., None])
        is_float = page.colour.dtype.kind == "f"
        if self.mask_nan and is_float:
            found.append(compact(~np.isfinite(page.colour)))
        if not found and self.detect:
            if self.invert_mask:
                raise FileProblem("--invert-mask has no mask to swap, as it leaves --detect alone")
            found.append(np.zeros_like(void[..., :1]))
        damaged = functools.reduce(np.logical_or, found or [void])
        damaged = ~damaged if self.invert_mask else damaged
        if page.alpha is not None and not self.fills_alpha:
            void = void | (page.alpha == 0)[..., None]
        if self.detect:
            damaged = damaged | self._detected(page.colour, damaged | void)
        return damaged, void

    def _detected(self, colour: np.ndarray, unread: np.ndarray) -> np.ndarray:
        if unread.any():
            colour = np.ma.array(colour, mask=np.broadcast_to(unread, colour.shape))
        return compact(detect(colour, self.detect, channel_axis=-1, **self._search))


def stacked(pages: Sequence[np.ndarray]) -> np.ndarray:
    """One page is not copied."""
    return pages[0][None] if len(pages) == 1 else np.stack(pages)


def compact(flags: np.ndarray) -> np.ndarray:
    """With one channel, if all agree."""
    others = (flags[..., k] for k in range(1, flags.shape[-1]))
    agree = not flags.any() or all(np.array_equal(flags[..., 0], x) for x in others)
    return np.ascontiguousarray(flags[..., :1]) if agree else flags
