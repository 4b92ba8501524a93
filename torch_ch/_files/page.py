"""One page of an image file, with what is needed to write it back as it came."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .boxes import Box

_NAMES = {
    "dpi": "the resolution",
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "comment": "the comment",
    "cicp": "the colour space (its nclx primaries and transfer function)",
}
_ARRAYS = ("colour", "alpha", "indices", "masked")

NOT_AS_MEANT = (
    "the output did not read back as it was written, so nothing was replaced; try --format"
)


class FileProblem(ValueError):
    """A cause, and a remedy if there is one, for a message that names the file."""


class TooLarge(FileProblem):
    pass


class Metadata(NamedTuple):
    """What can cross from one format to another."""

    dpi: tuple[float, float] | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    iptc: bytes | None = None
    comment: bytes | None = None
    cicp: tuple[int, int] | None = None  # H.273's primaries and transfer function, unless sRGB

    def beyond(self, *held: str) -> list[str]:
        """The names, for a warning, of what a file would lack if it held only these fields."""
        return [name for x, name in _NAMES.items() if getattr(self, x) and x not in held]


class Origin(NamedTuple):
    """What a page's file says of it, for the fill and for a writer of the same format."""

    format: str = ""
    details: Any = None  # which only that format's module reads
    own: Sequence[str] = ()  # names of what only that format keeps
    stale: Sequence[str] = ()  # and of what no output keeps
    lossy: bool = False
    turn: int | None = None  # the orientation that was applied
    volume: tuple[int, ...] = ()  # pages with the same one are slices of one volume
    spacing: tuple[float, ...] | None = None  # of that volume


@dataclass
class Page:
    """Or a window of one. It is upright, with zero for black whatever the file's polarity."""

    colour: np.ndarray  # (height, width, channels)
    alpha: np.ndarray | None = None  # (height, width), of colour's dtype
    bits: int = 0  # of a sample, where the dtype has more
    cmyk: bool = False
    lab: bool = False  # with a and b counted from their lowest values
    palette: np.ndarray | None = None  # (entries, 3), or 4 if it holds the alpha
    indices: np.ndarray | None = None  # (height, width), as read
    classes: bool = False  # whether those are classes, and not colours
    nodata: tuple[float, ...] = ()  # one for all bands, or one for each; with a palette, an index
    masked: np.ndarray | None = None  # (height, width): where the file's own mask says no data
    filled: np.ndarray | None = None  # (height, width), once it is restored
    metadata: Metadata = field(default_factory=Metadata)
    origin: Origin = field(default_factory=Origin)

    @classmethod
    def from_samples(cls, samples: np.ndarray, *, has_alpha: bool, **rest: Any) -> "Page":
        samples = samples if samples.ndim == 3 else samples[..., None]
        if samples.dtype == bool:
            samples, rest["bits"] = (samples.view(np.uint8) != 0).astype(np.uint8), 1
        if has_alpha:
            return cls(samples[..., :-1], samples[..., -1], **rest)
        return cls(samples, **rest)

    @classmethod
    def from_palette(cls, indices: np.ndarray, palette: np.ndarray, **rest: Any) -> "Page":
        if indices.max(initial=0) >= len(palette):
            raise FileProblem("it uses colours that its palette lacks")
        has_alpha = palette.shape[1] == 4
        return cls.from_samples(
            palette[indices], has_alpha=has_alpha, palette=palette, indices=indices, **rest
        )

    @property
    def white(self) -> float:
        if self.bits:
            return 2**self.bits - 1
        return 1.0 if self.colour.dtype.kind == "f" else np.iinfo(self.colour.dtype).max

    def samples(self) -> np.ndarray:
        """(height, width, channels), with alpha last."""
        return self.colour if self.alpha is None else np.dstack([self.colour, self.alpha])

    def shares(self) -> np.ndarray:
        """The colour as shares of white, in float32. CMYK and Lab become RGB."""
        shares = self.colour.astype(np.float32) / np.float32(self.white)
        if self.cmyk:
            return (1 - shares[..., :3]) * (1 - shares[..., 3:4])
        if self.lab:
            bands = np.moveaxis(np.rint(255 * shares[..., :3].clip(0, 1)).astype(np.uint8), -1, 0)
            image = Image.merge("LAB", [Image.fromarray(band) for band in bands])
            return np.asarray(image.convert("RGB")) / np.float32(255)
        return shares

    def times_opacity(self, power: int) -> np.ndarray:
        """The colour premultiplied by alpha, or with -1 freed of it."""
        assert self.alpha is not None
        opacity = np.where(self.alpha > 0, self.alpha / self.white, power < 0)[..., None]
        scaled = self.colour * opacity**power
        whole = self.colour.dtype.kind != "f"
        return (scaled.round().clip(0, self.white) if whole else scaled).astype(self.colour.dtype)

    def widened(self) -> "Page":
        """The same picture with samples that use their dtype's whole range."""
        if not self.bits:
            return self
        gain, dtype = np.iinfo(self.colour.dtype).max / self.white, self.colour.dtype
        samples = np.rint(self.samples() * np.float32(gain)).astype(dtype)
        wide = Page.from_samples(samples, has_alpha=self.alpha is not None)
        return dataclasses.replace(self, colour=wide.colour, alpha=wide.alpha, bits=0)

    def current_indices(self) -> np.ndarray:
        """Unchanged pixels keep their index; others take the nearest entry, alpha first."""
        assert self.palette is not None and self.indices is not None
        samples, indices = self.samples()[..., : self.palette.shape[1]], self.indices.copy()
        changed = (self.palette[indices] != samples).any(-1)
        if self.filled is not None:
            changed |= self.filled & np.isin(indices, self.nodata[:1])
        wanted, inverse = np.unique(samples[changed], axis=0, return_inverse=True)
        weights = np.array([1, 1, 1, 1e6])[: self.palette.shape[1]]
        barred = np.where(np.isin(np.arange(len(self.palette)), self.nodata[:1]), np.inf, 0)
        nearest = [
            ((self.palette - x.astype(float)) ** 2 @ weights + barred).argmin() for x in wanted
        ]
        indices[changed] = np.array(nearest, dtype=indices.dtype)[inverse.ravel()]
        return indices

    def cropped(self, box: Box) -> "Page":
        return self._with_arrays(lambda x: x[box])

    def upright(self, orientation: int | None) -> "Page":
        """Applies an EXIF or TIFF orientation. Writers must then not store it again."""
        if orientation not in range(2, 9):
            return self
        page = self._with_arrays(lambda x: turned(x, orientation))
        page.origin = self.origin._replace(turn=orientation)
        if orientation in (5, 6, 7, 8):
            dpi, spacing = self.metadata.dpi, self.origin.spacing
            page.metadata = self.metadata._replace(dpi=dpi and dpi[::-1])
            page.origin = page.origin._replace(spacing=spacing and (spacing[0], *spacing[:0:-1]))
        return page

    def _with_arrays(self, change: Callable[[np.ndarray], np.ndarray]) -> "Page":
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        changed: dict[str, Any] = {name: change(x) for name, x in arrays.items() if x is not None}
        return dataclasses.replace(self, **changed)


def turned(x: np.ndarray, orientation: object) -> np.ndarray:
    """Upright in its first two axes."""
    rows, columns = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return (x.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else x)[::rows, ::columns]


def overruled(own: tuple[float, ...], by: dict[int, float] | None, bands: int) -> tuple[float, ...]:
    """A page's `nodata`, where a sidecar gives that of some bands."""
    return tuple(by.get(k, own[0] if own else np.nan) for k in range(bands)) if by else own


def unless_srgb(primaries: int, transfer: int) -> tuple[int, int] | None:
    """A page's `cicp`. Readers take 2, for unspecified, as sRGB too."""
    return None if primaries in (1, 2) and transfer in (2, 13) else (primaries, transfer)


def differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """NaN equals NaN here."""
    differs = a != b
    if a.dtype.kind == "f" and a.shape == b.shape:
        differs[differs] = ~(np.isnan(a[differs]) & np.isnan(b[differs]))
    return differs


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    try:
        yield
    except (FileProblem, MemoryError):
        raise
    except Exception as error:  # decoders raise nearly anything on a broken file
        raise FileProblem(f"it is truncated, corrupt or not supported ({error})") from error


@contextlib.contextmanager
def naming(subject: str) -> Iterator[None]:
    """For a problem with another file than the image."""
    try:
        yield
    except FileProblem as problem:
        raise FileProblem(f"{subject}: {problem}") from problem


def check_pixel_count(pixels: int, limit: int) -> None:
    if pixels > limit:
        raise TooLarge(f"it has {pixels:,} pixels, over the limit of {limit:,}; raise --max-pixels")
    if pixels == 0:
        raise FileProblem("it has no pixels")


def check_fits(
    pages: list[Page], name: str, dtypes: tuple[str, ...], *, alpha: bool, cmyk: bool = False
) -> Page:
    """The only page, if a file of this format can hold it without loss."""
    page = pages[0]
    if not alpha and page.alpha is not None and page.alpha.min() == page.white:
        page = dataclasses.replace(page, alpha=None, palette=None)
    lost = {
        f"{len(pages)} pages": len(pages) > 1,
        f"{page.colour.dtype.name} samples": page.colour.dtype.name not in dtypes,
        "transparency": page.alpha is not None and not alpha,
        "CMYK": page.cmyk and not cmyk,
        "Lab colours": page.lab,
        f"{page.colour.shape[2]} channels": page.colour.shape[2] not in (1, 3) and not page.cmyk,
    }
    for what, applies in lost.items():
        if applies:
            raise FileProblem(f"{name} cannot hold its {what}; give the output a .tif name")
    return page
