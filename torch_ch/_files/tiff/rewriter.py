"""Writes a TIFF's restored pages into a new file, with the old file's tags and untouched tiles."""

import functools
import itertools
import warnings
from pathlib import Path

from tifffile import COMPRESSION, PHOTOMETRIC

from ..._core import progress
from .. import metadata
from ..boxes import Box
from ..page import NOT_AS_MEANT, FileProblem, Page
from ..sparse import Spool
from . import descriptions, overviews, reader
from .container import LONG, SHORT, SUB_IFDS, Container, Directory
from .drafts import Draft
from .pictures import DESCRIBED, Document, Picture, opened
from .planes import Plane
from .reader import DESCRIPTION, Frame

_PREDICTOR, _PHOTOSHOP, _GDAL = 317, 34377, 42112
_OF_THE_OLD_PIXELS = {
    513: "the embedded JPEG preview",
    37724: "Photoshop's layers, which held the damage",
    52545: metadata.CREDENTIALS,
}
_MEANINGLESS_NOW = (288, 289, 514)  # free space, and that preview's length
_OF_A_CODEC = (266, 292, 293, 317, 347, 512, *range(515, 522), *range(529, 533), 50674)
_CLOUD_OPTIMISED = b"GDAL_STRUCTURAL_METADATA_SIZE"


class Rewriter:
    def __init__(self, document: Document, spool: Spool) -> None:
        self._document = document
        self._drafts = {plane.directory: Draft(plane, spool) for plane in document.planes}

    def write(self, frame: Frame, box: Box, page: Page) -> None:
        """Takes what was filled in that window."""
        if page.filled is None:
            return
        plane, mask = frame.picture.plane, frame.picture.mask
        samples = reader.as_stored(page, plane)
        self._drafts[plane.directory].write(frame.number, box, page.filled, samples)
        if mask and page.masked is not None:
            valid = mask.read(frame.number, box)
            opens = page.filled & (valid == 0).any(-1) & ~page.masked
            valid[...] = 2**mask.stored.bitspersample - 1
            self._drafts[mask.directory].write(frame.number, box, opens, valid)

    def save(self, path: Path) -> list[str]:
        """Returns the names of what had to be left out."""
        document, container = self._document, self._document.container
        lost, dropped = _lost_with_the_layout(document), list(document.strays)
        if container.chain[0] in [x.directory for p in document.pictures for x in p.reduced]:
            dropped.append(_make_way_for_the_picture(document))
        for picture in document.pictures:
            dropped += self._commit(picture)
        _transpose_descriptions(document)
        if document.tiff.is_ome:
            renamed = functools.partial(descriptions.renamed, document.tiff.filename, path.name)
            container.chain[0].edit(DESCRIPTION, renamed)
        for plane in dropped:
            _unlink(container, plane.directory)
        lost += ["a thumbnail or mask that could not be brought up to date"] * bool(dropped)
        for directory in container.walk():
            lost += _without_the_old_pixels(directory)
        if document.unrelated:
            warnings.warn(
                "a page that is flagged as a thumbnail does not look like the picture, and is left "
                "as it was",
                stacklevel=2,
            )
        with progress.stage(0, 0.7), path.open("wb") as file:
            container.write(file)
        with progress.stage(0.7, 1):
            self._check(path)
        return lost

    def _commit(self, picture: Picture) -> list[Plane]:
        """Returns the reduced copies that show the damage, and are of another kind than it."""
        own = [self._drafts[picture.plane.directory]]
        masks, unlike = [self._drafts[picture.mask.directory]] if picture.mask else own, []
        for copy in sorted(picture.reduced, key=lambda plane: plane.size, reverse=True):
            levels = masks if copy.stored.is_mask else own
            source = next(x for x in levels[::-1] if x.plane.size[1] >= copy.size[1])
            if overviews.kind_of(copy) != overviews.kind_of(source.plane):
                unlike += [copy] * bool(source.changes or source.plane.is_turned)
            else:
                levels.append(self._drafts[copy.directory])
                overviews.bring_up_to_date(levels[-1], source)
        for draft in {*own, *masks}:
            draft.commit()
            _describe(self._document.container, draft.plane)
        return unlike

    def _check(self, path: Path) -> None:
        """Reads the file back: every tag, and every strip or tile."""
        try:
            with opened(path, None) as found:
                planes = {plane.directory: plane for plane in found.planes}
                walks = self._document.container.walk(), found.container.walk()
                if all(
                    a
                    and b
                    and [x[:3] for x in a.entries] == [x[:3] for x in b.entries]
                    and (a not in self._drafts or self._drafts[a].is_in(planes[b]))
                    for a, b in itertools.zip_longest(*walks)
                ):
                    return
        except FileProblem as problem:
            raise FileProblem(f"{NOT_AS_MEANT} ({problem})") from problem
        raise FileProblem(NOT_AS_MEANT)


def _lost_with_the_layout(document: Document) -> list[str]:
    file, lost = document.tiff.filehandle, []
    file.seek(0)
    if _CLOUD_OPTIMISED in file.read(64):
        lost.append("the cloud-optimised order of its tiles")
    if not all(picture.plane.is_lossless for picture in document.pictures):
        lost.append("its compression, which gave way to a lossless one")
    if "<BinaryOnly" in (document.tiff.ome_metadata or ""):
        lost.append("its companion file, which still describes the input")
    return lost + [f"the unreadable tag {code}" for code in document.container.unreadable]


def _make_way_for_the_picture(document: Document) -> Plane:
    """Most readers show the first directory. Returns the thumbnail that is there, whose tags
    describe the picture."""
    first, picture = document.container.chain[0], document.pictures[0]
    (thumbnail,) = [x for p in document.pictures for x in p.reduced if x.directory is first]
    for other in document.pictures:
        other.reduced = [x for x in other.reduced if x is not thumbnail]
    heir, unwanted = picture.plane.directory, {*reader.LAYOUT_TAGS}
    unwanted |= {DESCRIPTION} if thumbnail.stored.is_shaped else set()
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


def _describe(container: Container, plane: Plane) -> None:
    """Brings the tags up to date with a new compression or orientation."""
    directory, stored = plane.directory, plane.stored
    if not plane.is_lossless:
        directory.drop(*_OF_A_CODEC)
        directory.put(container.entry(259, SHORT, COMPRESSION.ADOBE_DEFLATE))
        if stored.photometric == PHOTOMETRIC.YCBCR:
            directory.put(container.entry(262, SHORT, PHOTOMETRIC.RGB))
    elif plane.codec.predictor != stored.predictor:  # which some readers would apply
        directory.drop(_PREDICTOR)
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
                DESCRIPTION,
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
