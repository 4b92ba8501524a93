"""A TIFF as a tree of directories, and a new file from that tree. tifffile can only write the tags
that it understands, so the entries stay bytes here.

Only what the tree refers to reaches the new file, so pixels that were replaced do not.
"""

import bisect
import itertools
import struct
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from ..._core import progress
from ..page import FileProblem
from .threads import mapped

SHORT, LONG, _IFD, _LONG8, _IFD8 = 3, 4, 13, 16, 18
_BYTES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4), 1)) | {16: 8, 17: 8, 18: 8}
SUB_IFDS, _STRIPS, _TILES = 330, (273, 279), (324, 325)
_DIRECTORY_TAGS = (SUB_IFDS, 400, 34665, 34853, 40965)  # and EXIF, GPS and their like
# The values of these hold offsets into the file: a camera's notes, and some microscopes' records.
_MAKER_NOTES = {37500, 50740}
_INSTRUMENT_RECORDS = {33560, 33628, 33629, 33630, 33631, 34361, 34362, 34412, 51123, 65420}
LARGEST_CLASSIC = 2**32 - 1  # bytes
_FIRST_PRIVATE_TAG, _DEEPEST, _COPIED_AT_ONCE = 32768, 8, 1 << 22


class _Over4GB(Exception):
    pass


class Entry(NamedTuple):
    code: int
    kind: int
    value: bytes
    start: int = 0  # of the value in the old file, if it is unchanged and lay outside its entry


class Segment(NamedTuple):
    """A tile, a strip or a piece of one: where it lay in the old file, and what gives its new
    bytes if it has changed."""

    start: int = 0
    length: int = 0
    encode: Callable[[], bytes] | None = None


@dataclass(eq=False)
class Directory:
    start: int
    length: int
    entries: list[Entry] = field(default_factory=list)
    children: dict[int, list["Directory"]] = field(default_factory=dict)
    segments: list[Segment] = field(default_factory=list)
    # How many of those make each strip or tile. A stack may list only its first page's.
    listed: list[int] = field(default_factory=list)

    def get(self, code: int) -> Entry | None:
        return next((entry for entry in self.entries if entry.code == code), None)

    def put(self, entry: Entry) -> None:
        self.drop(entry.code)
        self.entries = sorted([*self.entries, entry], key=lambda entry: entry.code)

    def drop(self, *codes: int) -> None:
        self.entries = [entry for entry in self.entries if entry.code not in codes]

    def edit(self, code: int, change: Callable[[bytes], bytes]) -> bool:
        """Returns whether that changed anything."""
        before = self.entries
        self.entries = [
            Entry(code, x.kind, new)
            if x.code == code and (new := change(x.value)) != x.value
            else x
            for x in before
        ]
        return self.entries != before


class Container:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size, self._lock = file, file.seek(0, 2), threading.Lock()
        self._header = self.read(0, 8)
        self.order = "<" if self._header[:2] == b"II" else ">"
        is_big = struct.unpack_from(self.order + "H", self._header, 2)[0] == 43
        self._header = self.read(0, 16) if is_big else self._header
        self._set_width(is_big=is_big)
        self._seen: set[int] = set()
        self._values: dict[tuple[int, int], bytes] = {}  # pages often share them
        self.unreadable: list[int] = []  # the codes of tags that had to be left out
        self.has_hidden_records = False  # which an instrument finds by their place alone
        self.chain = self._chain(self._link.unpack(self._header[-self._wide :])[0])
        for directory in self.chain:
            self._read_children(directory, 0)
        self._spans = [(0, len(self._header))]
        for directory in self.walk():
            self._spans.append((directory.start, directory.length))
            self._spans += [(x.start, len(x.value)) for x in directory.entries if x.start]

    def _set_width(self, *, is_big: bool) -> None:
        self._wide, self._wide_kind = (8, _LONG8) if is_big else (4, LONG)
        self._count = struct.Struct(self.order + ("Q" if is_big else "H"))
        self._entry = struct.Struct(self.order + ("HHQ8s" if is_big else "HHI4s"))
        self._link = struct.Struct(self.order + ("Q" if is_big else "I"))

    def walk(self, directories: Sequence[Directory] | None = None) -> Iterator[Directory]:
        for directory in self.chain if directories is None else directories:
            yield directory
            for children in directory.children.values():
                yield from self.walk(children)

    def numbers(self, entry: Entry) -> list[int]:
        return np.frombuffer(entry.value, f"{self.order}u{_BYTES[entry.kind]}").tolist()

    def entry(self, code: int, kind: int, *numbers: int) -> Entry:
        if max(numbers, default=0) >= 256 ** _BYTES[kind]:
            raise _Over4GB
        return Entry(code, kind, np.array(numbers, f"{self.order}u{_BYTES[kind]}").tobytes())

    def claim(self, directory: Directory, segments: list[Segment], listed: list[int]) -> None:
        """The strips or tiles that a directory has in the old file."""
        if any(x.start + x.length > self.size for x in segments):
            raise FileProblem("it is truncated")
        directory.segments, directory.listed = list(segments), listed
        self._spans += [x[:2] for x in segments if x.length]

    def read(self, start: int, length: int) -> bytes:
        if start + length > self.size:
            raise FileProblem("it is truncated or corrupt")
        with self._lock:
            self._file.seek(start)
            return self._file.read(length)

    def _chain(self, start: int) -> list[Directory]:
        chain = []
        while start and start not in self._seen:
            self._seen.add(start)
            (count,) = self._count.unpack(self.read(start, self._count.size))
            table = self.read(start + self._count.size, count * self._entry.size + self._wide)
            chain.append(Directory(start, self._count.size + len(table)))
            for code, kind, count, inline in self._entry.iter_unpack(table[: -self._wide]):
                length = count * _BYTES.get(kind, 0)
                at = self._link.unpack(inline)[0] if length > self._wide else 0
                if kind not in _BYTES or at + length > self.size:
                    self.unreadable.append(code)
                    continue
                if at and (at, length) not in self._values:
                    self._values[at, length] = self.read(at, length)
                value = self._values[at, length] if at else inline[:length]
                chain[-1].entries.append(Entry(code, kind, value, at))
            (start,) = self._link.unpack(table[-self._wide :])
        return chain

    def _read_children(self, directory: Directory, depth: int) -> None:
        for entry in list(directory.entries):
            if entry.code not in _DIRECTORY_TAGS and entry.kind not in (_IFD, _IFD8):
                continue
            try:
                starts = self.numbers(entry) if depth < _DEEPEST else []
                children = [child for start in starts for child in self._child(entry.code, start)]
            except FileProblem:
                if entry.code == SUB_IFDS:
                    raise
                children = []
                self.unreadable.append(entry.code)
            directory.children[entry.code] = children
            for child in children:
                self._read_children(child, depth + 1)

    def _child(self, code: int, start: int) -> list[Directory]:
        if code == SUB_IFDS:
            return self._chain(start)
        self._seen.discard(start)  # pages may share their EXIF
        return self._chain(start)[:1]

    def _unexplained(self) -> list[tuple[int, int]]:
        """The ranges of bytes outside the tree that something in it may point to."""
        gaps, end = [], 0
        for start, length in [*sorted(self._spans), (self.size, 0)]:
            if start > end + 1:  # one byte is padding
                gaps.append((end, start - end))
            end = max(end, start + length)
        entries = [entry for directory in self.walk() for entry in directory.entries]
        if self.has_hidden_records or any(x.code in _INSTRUMENT_RECORDS for x in entries):
            return gaps
        pointed = set()
        for entry in entries:
            private = entry.code >= _FIRST_PRIVATE_TAG and entry.code not in _DIRECTORY_TAGS
            for target in self.numbers(entry) if private and entry.kind in (LONG, _LONG8) else ():
                k = bisect.bisect(gaps, (target, self.size)) - 1
                if k >= 0 and target < sum(gaps[k]):
                    pointed.add(gaps[k])
        return sorted(pointed)

    def write(self, output: IO[bytes]) -> None:
        """Everything is packed anew, unless a part of the file relies on offsets that we cannot
        bring up to date. Then each thing keeps its old place if it fits there, or goes to the end.
        """
        unexplained, directories = self._unexplained(), list(self.walk())
        has_notes = any(x.code in _MAKER_NOTES for d in directories for x in d.entries)
        segments = [list(x.segments) for x in directories]
        try:
            self._write(output, unexplained, keeps_places=bool(unexplained) or has_notes)
        except _Over4GB:  # how large the coded segments are shows only as they are written
            if unexplained or has_notes:
                raise FileProblem(
                    "the output would exceed 4 GB; convert it to BigTIFF first"
                ) from None
            for directory, own in zip(directories, segments, strict=True):
                directory.segments = own
            self._header = self._header[:2] + struct.pack(self.order + "HHHQ", 43, 8, 0, 0)
            self._set_width(is_big=True)
            output.truncate(0)
            self._write(output, [], keeps_places=False)

    def _write(
        self, output: IO[bytes], unexplained: list[tuple[int, int]], *, keeps_places: bool
    ) -> None:
        directories = list(self.walk())
        end = self.size if keeps_places else len(self._header)

        def place(length: int, old: int = 0, room: int = 0, alignment: int = 2) -> int:
            nonlocal end
            if keeps_places and old and length <= room:
                return old
            start = end + -end % alignment
            end = start + length
            return start

        # Directories come first, as the frames of an ImageJ stack may go on beyond 4 GB.
        for directory in directories:
            self._point(directory, {})
        starts, values = {}, {}
        for directory in directories:
            length = self._count.size + len(directory.entries) * self._entry.size + self._wide
            starts[directory] = place(length, directory.start, directory.length)
            for k, entry in enumerate(directory.entries):
                key = entry.start or (directory, k)
                if len(entry.value) > self._wide and key not in values:
                    values[key] = place(len(entry.value), entry.start, len(entry.value))

        for start, length in unexplained:
            self._copy(start, length, output, start)
        uses = Counter(start for start, _ in self._spans)
        copied: dict[Segment, Segment] = {}
        segments = [(x, k, old) for x in directories for k, old in enumerate(x.segments)]
        listed = {directory: sum(directory.listed) for directory in directories}
        coded = mapped(lambda encode: encode(), [x.encode for *_, x in segments if x.encode])
        for directory, k, old in progress.counted(segments, len(segments)):
            if old.encode:
                data, room = next(coded), old.length if uses[old.start] == 1 else 0
                directory.segments[k] = Segment(place(len(data), old.start, room, 1), len(data))
                output.seek(directory.segments[k].start)
                output.write(data)
                if end > LARGEST_CLASSIC and self._wide_kind == LONG and k < listed[directory]:
                    raise _Over4GB
            elif old.length:
                if old not in copied:
                    copied[old] = Segment(place(old.length, *old[:2], 1), old.length)
                    self._copy(old.start, old.length, output, copied[old].start)
                directory.segments[k] = copied[old]

        chains = [self.chain, *(d.children.get(SUB_IFDS, []) for d in directories)]
        following = {a: starts[b] for chain in chains for a, b in itertools.pairwise(chain)}
        for directory in directories:
            self._point(directory, starts)
            table = [self._count.pack(len(directory.entries))]
            for k, (code, kind, value, start) in enumerate(directory.entries):
                inline = value
                if len(value) > self._wide:
                    inline = self._link.pack(output.seek(values[start or (directory, k)]))
                    output.write(value)
                table.append(self._entry.pack(code, kind, len(value) // _BYTES[kind], inline))
            output.seek(starts[directory])
            output.write(b"".join(table) + self._link.pack(following.get(directory, 0)))
        output.seek(0)
        output.write(self._header[: -self._wide] + self._link.pack(starts[self.chain[0]]))

    def _point(self, directory: Directory, starts: dict[Directory, int]) -> None:
        """Brings the entries that hold offsets up to date."""
        for code, children in directory.children.items():
            old = directory.get(code)
            directory.drop(code)
            if children and old:
                kind = old.kind if _BYTES[old.kind] == self._wide else self._wide_kind
                directory.put(self.entry(code, kind, *(starts.get(x, 0) for x in children)))
        if directory.segments:
            ends = itertools.pairwise(itertools.accumulate(directory.listed, initial=0))
            runs = [directory.segments[a:b] for a, b in ends]
            listed = [(run[0].start, sum(x.length for x in run)) for run in runs]
            for k, code in enumerate(_TILES if directory.get(_TILES[0]) else _STRIPS):
                directory.put(self.entry(code, self._wide_kind, *(x[k] for x in listed)))

    def _copy(self, start: int, length: int, output: IO[bytes], to: int) -> None:
        output.seek(to)
        for at in range(start, start + length, _COPIED_AT_ONCE):
            output.write(self.read(at, min(_COPIED_AT_ONCE, start + length - at)))
