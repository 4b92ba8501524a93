"""Writes a TIFF's restored pages into a new file, with the old file's tags and untouched tiles."""

import functools
import itertools
import sys
from pathlib import Path

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

from .. import metadata
from ..page import NOT_AS_MEANT, FileProblem, Page, same_samples
from . import descriptions, reader
from .container import LONG, SHORT, SUB_IFDS, Container, Directory
from .pictures import DESCRIBED, Document, Picture, opened
from .planes import Plane

_DESCRIPTION, _PHOTOSHOP, _GDAL = 270, 34377, 42112
_OF_THE_OLD_PIXELS = {
    513: "the embedded JPEG preview",
    37724: "Photoshop's layers, which held the damage",
    52545: metadata.CREDENTIALS,
}
_MEANINGLESS_NOW = (288, 289, 514)  # free space, and that preview's length
_OF_A_CODEC = (266, 292, 293, 317, 347, 512, *range(515, 522), *range(529, 533), 50674)
_CLOUD_OPTIMISED = b"GDAL_STRUCTURAL_METADATA_SIZE"
_SPREAD = 4  # cells of a reduced copy, to which its resampling may have spread the damage


def write(pages: list[Page], path: Path) -> list[str]:
    """Returns the names of what had to be left out."""
    source, rest = pages[0].details, iter(pages)
    with opened(source["path"], sys.maxsize, source["orientation"]) as document:
        container, lost = document.container, _lost_with_the_layout(document)
        dropped = list(document.strays)
        if container.chain[0] in [x.directory for p in document.pictures for x in p.reduced]:
            dropped.append(_make_way_for_the_picture(document))
        meant: dict[Directory, np.ndarray] = {}
        for picture in document.pictures:
            own = list(itertools.islice(rest, picture.plane.frames))
            dropped += _restore(container, picture, own, meant)
        _transpose_descriptions(document)
        for plane in dropped:
            _unlink(container, plane.directory)
        lost += ["a thumbnail or mask that could not be brought up to date"] * bool(dropped)
        for directory in container.walk():
            lost += _without_the_old_pixels(directory)
        with path.open("wb") as file:
            container.write(file)
    _check(path, container, meant)
    return lost


def _lost_with_the_layout(document: Document) -> list[str]:
    file, lost = document.tiff.filehandle, []
    file.seek(0)
    if _CLOUD_OPTIMISED in file.read(64):
        lost.append("the cloud-optimised order of its tiles")
    if not all(picture.plane.is_lossless for picture in document.pictures):
        lost.append("its compression, which gave way to a lossless one")
    return lost + [f"the unreadable tag {code}" for code in document.container.unreadable]


def _make_way_for_the_picture(document: Document) -> Plane:
    """Most readers show the first directory. Returns the thumbnail that is there, whose tags
    describe the picture."""
    first, picture = document.container.chain[0], document.pictures[0]
    (thumbnail,) = [x for p in document.pictures for x in p.reduced if x.directory is first]
    for other in document.pictures:
        other.reduced = [x for x in other.reduced if x is not thumbnail]
    heir, unwanted = picture.plane.directory, {*reader.LAYOUT_TAGS}
    unwanted |= {_DESCRIPTION} if thumbnail.stored.is_shaped else set()
    for entry in first.entries:
        if entry.code not in unwanted and not heir.get(entry.code):
            heir.put(entry)
            if entry.code in first.children:
                heir.children[entry.code] = first.children[entry.code]
    return thumbnail


def _unlink(container: Container, directory: Directory) -> None:
    for chain in (container.chain, *(x.children.get(SUB_IFDS, []) for x in container.walk())):
        if directory in chain:
            place = chain.index(directory)
            chain[place : place + 1] = directory.children.get(SUB_IFDS, [])


def _restore(
    container: Container, picture: Picture, pages: list[Page], meant: dict[Directory, np.ndarray]
) -> list[Plane]:
    """Returns the reduced copies that show the damage, and are of another kind than the picture."""

    def stacked(frames: list[np.ndarray]) -> np.ndarray:
        return frames[0][None] if len(frames) == 1 else np.stack(frames)

    def replace(plane: Plane, samples: np.ndarray, changed: np.ndarray) -> None:
        plane.replace(samples, changed)
        _describe(container, plane)
        meant[plane.directory] = samples

    own, mask = picture.plane, picture.mask
    old = [own.upright(page.details["samples"][None])[0] for page in pages]
    filled = stacked([np.zeros(own.size, bool) if x.filled is None else x.filled for x in pages])
    if not filled.any() and all(x.is_lossless and not x.is_turned for x in (own, *picture.reduced)):
        meant[own.directory] = stacked(old)
        return []
    samples = stacked([reader.as_stored(page, own, x) for page, x in zip(pages, old, strict=True)])
    replace(own, samples, filled)
    sources, unlike = {False: (own, samples, filled)}, []
    if mask:
        valid = mask.upright(mask.samples())
        opens = filled & (valid == 0).any(-1) & ~stacked([np.asarray(x.masked) for x in pages])
        valid[opens] = True if valid.dtype == bool else 2**mask.stored.bitspersample - 1
        replace(mask, valid, opens)
        sources[True] = mask, valid, opens
    for copy in picture.reduced:
        plane, new, changed = sources.get(copy.stored.is_mask, sources[False])
        if _kind(copy) != _kind(plane):
            unlike += [copy] * bool(changed.any() or plane.is_turned)
            continue
        reduced = copy.upright(copy.samples())
        replace(copy, reduced, _bring_up_to_date(reduced, new, changed))
    return unlike


def _kind(plane: Plane) -> tuple[object, ...]:
    stored = plane.stored
    colours = None if stored.colormap is None else stored.colormap.tobytes()
    return plane.photometric, stored.dtype, stored.bitspersample, stored.samplesperpixel, colours


def _bring_up_to_date(reduced: np.ndarray, full: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Over what has changed it takes the nearest pixel, which keeps classes apart. So it does
    nearby, where its value is beyond those of the pixels that it stands for. Returns where."""
    from scipy import ndimage  # the command's --help should not wait for it

    edges = [np.arange(reduced.shape[k] + 1) * full.shape[k] // reduced.shape[k] for k in (1, 2)]
    for axis, own in enumerate(edges, 1):
        changed = np.logical_or.reduceat(changed, own[:-1], axis)
    near = ndimage.maximum_filter(changed, (1, 2 * _SPREAD + 1, 2 * _SPREAD + 1))
    cells = frame, row, column = near.nonzero()
    top, bottom, left, right = (
        edges[0][row],
        edges[0][row + 1],
        edges[1][column],
        edges[1][column + 1],
    )
    low = high = nearest = full[frame, (top + bottom) // 2, (left + right) // 2]
    for y, x in itertools.product((top, bottom - 1), (left, right - 1)):
        low, high = np.fmin(low, full[frame, y, x]), np.fmax(high, full[frame, y, x])
    old = reduced[cells]
    changed[cells] |= ~((old >= low) & (old <= high)).all(-1)
    reduced[cells] = np.where(changed[cells][:, None], nearest, old)
    return changed


def _describe(container: Container, plane: Plane) -> None:
    """Brings the tags up to date with a new compression or orientation."""
    directory, stored = plane.directory, plane.stored
    if not plane.is_lossless:
        directory.drop(*_OF_A_CODEC)
        directory.put(container.entry(259, SHORT, COMPRESSION.ADOBE_DEFLATE))
        if stored.photometric == PHOTOMETRIC.YCBCR:
            directory.put(container.entry(262, SHORT, PHOTOMETRIC.RGB))
    if not plane.is_turned:
        return
    if directory.get(metadata.ORIENTATION_TAG):
        directory.put(container.entry(metadata.ORIENTATION_TAG, SHORT, 1))
    directory.edit(reader.XMP_TAG, functools.partial(metadata.upright_xmp, turn=plane.orientation))
    if plane.orientation in range(5, 9):
        if not stored.is_tiled:
            directory.put(container.entry(278, LONG, stored.rowsperstrip))
        for own in (directory, *directory.children.get(metadata.EXIF_DIRECTORY, [])):
            own.entries = [
                x._replace(code=metadata.TRANSPOSED.get(x.code, x.code)) for x in own.entries
            ]
            own.entries.sort(key=lambda entry: entry.code)


def _transpose_descriptions(document: Document) -> None:
    numbers = {id(series): number for number, series in enumerate(document.tiff.series)}
    for picture in document.pictures:
        series, plane = picture.series, picture.plane
        is_first = series and series.kind in DESCRIBED and picture.position == 0
        if series and is_first and plane.orientation in range(5, 9):
            holder = document.container.chain[0] if series.kind == "ome" else plane.directory
            holder.edit(
                _DESCRIPTION,
                functools.partial(descriptions.transposed, series, numbers[id(series)]),
            )


def _without_the_old_pixels(directory: Directory) -> list[str]:
    lost = [name for code, name in _OF_THE_OLD_PIXELS.items() if directory.get(code)]
    directory.drop(*_OF_THE_OLD_PIXELS, *_MEANINGLESS_NOW)
    edits = (
        (_PHOTOSHOP, metadata.without_photoshop_thumbnail, metadata.PHOTOSHOP_THUMBNAIL),
        (reader.XMP_TAG, metadata.without_xmp_thumbnail, metadata.XMP_THUMBNAIL),
        (_GDAL, metadata.without_statistics, metadata.STATISTICS),
    )
    lost += [name for code, change, name in edits if directory.edit(code, change)]
    if (resources := directory.get(_PHOTOSHOP)) and not resources.value:
        directory.drop(_PHOTOSHOP)
    return lost


def _check(path: Path, container: Container, meant: dict[Directory, np.ndarray]) -> None:
    """Reads the file back: every tag, every picture, and the masks and copies that changed."""
    with opened(path, sys.maxsize) as document:
        pairs = list(itertools.zip_longest(container.walk(), document.container.walk()))
        if not all(
            a and b and [x[:3] for x in a.entries] == [x[:3] for x in b.entries] for a, b in pairs
        ):
            raise FileProblem(NOT_AS_MEANT)
        wanted = {found: meant[own] for own, found in pairs if own in meant}
        for plane in document.planes:
            if plane.directory in wanted and not same_samples(
                plane.samples(), wanted[plane.directory]
            ):
                raise FileProblem(NOT_AS_MEANT)
