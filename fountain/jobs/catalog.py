"""Surveys sources and sorts what they hold into sets. File names and order mean nothing."""

import os
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, TypeAlias

from ..errors import FountainError, StorageError, UsageError
from ..format import packet
from ..format.description import ENDING_SIZE, ChunkLayout, Description
from ..format.packet import Run
from ..kernels.memory import allocate
from ..storage.pipes import Pipe, is_pipe, open_pipe
from ..storage.places import Place, home_of, open_place
from ..storage.scanner import scan
from ..storage.sources import Source
from ..storage.spool import Spool
from ..text import reason, show
from .context import Context
from .found import Found, Piece
from .nesting import Sightings

if TYPE_CHECKING:
    from .occupants import Shelf

OneSource: TypeAlias = "str | os.PathLike[str] | IO[bytes]"
Sources: TypeAlias = "OneSource | Iterable[OneSource]"
Given = Sequence[str | Pipe]

_FIRST_READ = 512


def listed(sources: "Sources | Given") -> list[str | Pipe]:
    """One source or many, as paths and pipes."""
    one = isinstance(sources, str | bytes | os.PathLike | Pipe) or hasattr(sources, "read")
    given: list[str | Pipe] = []
    for item in [sources] if one else sources:  # type: ignore[union-attr]
        if isinstance(item, str | bytes | os.PathLike):
            path = os.fsdecode(item)
            if not path:
                raise UsageError("a source's name is empty")
            given.append(open_pipe(path, "rb") if is_pipe(path) else path)
        else:
            given.append(item if isinstance(item, Pipe) else Pipe(item))  # type: ignore[arg-type]
    if not given:
        raise UsageError("no source was given")
    return given


def optional_path(path: "str | os.PathLike[str] | None") -> str | None:
    return None if path is None else os.fspath(path)


class Catalog:
    """Every set in some sources, and the places that the sources belong to."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.sets: dict[int, Found] = {}
        self.sightings: dict[Source, Sightings] = {}
        """Of the sources that were scanned."""
        self.strangers: list[Source] = []
        """Sources with no packets."""
        self.folders: dict[str, Place] = {}
        """The sources that were given as folders or prefixes."""
        self.place_of: dict[Source, str] = {}
        self.unreadable: dict[str, str] = {}
        """Why, for each source as given that could not be opened."""
        self.shelves: dict[str, Shelf] = {}
        """Listings of the folders that new chunks go to."""
        self._certain: set[int] = set()
        self._seen: set[object] = set()

    @classmethod
    def survey(cls, given: Given, context: Context) -> "Catalog":
        """Look at every source. One that cannot be opened is a warning while another can."""
        catalog = cls(context)
        for item in given:
            if isinstance(item, Pipe):
                catalog._add_pipe(item)
                continue
            try:
                catalog._add_place(open_place(item))
            except OSError as error:
                catalog.unreadable[item] = f"cannot read {show(item)}: {reason(error)}"
        if catalog.unreadable.keys() >= set(given):
            raise StorageError("\n".join(catalog.unreadable.values()))
        for message in catalog.unreadable.values():
            context.warn(message)
        return catalog

    def _add_pipe(self, pipe: Pipe) -> None:
        spool, buffer = Spool(pipe.path), allocate(1 << 20)
        while count := pipe.read(buffer):
            spool.append(buffer[:count])
        self.add(spool, pipe.path)

    def _add_place(self, place: Place) -> None:
        failures: list[OSError] = []

        def skip(path: str, error: OSError) -> None:
            failures.append(error)
            self.context.warn(f"cannot read {show(path)}: {reason(error)}")

        is_folder, before = place.is_folder(), len(self.place_of)
        for source in place.walk(skip):
            try:
                self.add(source, place.path if is_folder else home_of(source)[0].path or ".")
            except OSError as error:
                if not is_folder:
                    raise
                skip(source.path, error)
        if failures and len(self.place_of) == before:
            raise failures[0]
        if is_folder:
            self.folders[place.path] = place

    def add(self, source: Source, place: str) -> None:
        """Enter a source: by its two ends if they show an undisturbed chunk, or else by a scan."""
        if source.identity in self._seen:
            return
        self._seen.add(source.identity)
        try:
            if not self._predict(source):
                for runs in scan(source.reader()):
                    for run in runs:
                        self.note(source, run)
                if source not in self.sightings:
                    self.strangers.append(source)
        finally:
            source.close()
        self.place_of[source] = place

    def _predict(self, source: Source) -> bool:
        head = first_packet(source)
        if head is None or head.header.refusal():
            return False
        if head.header.kind in packet.ARCHIVE_KINDS:
            self._found(head.header.set_id).note(source, head)
        elif piece := _predicted(source, head):
            self._found(head.header.set_id).add_predicted(piece)
        else:
            return False
        self._certain.add(head.header.set_id)
        return True

    def _found(self, set_id: int) -> Found:
        if set_id not in self.sets:
            self.sets[set_id] = Found(set_id)
        return self.sets[set_id]

    def note(self, source: Source, run: Run) -> None:
        if source not in self.sightings:
            self.sightings[source] = Sightings()
        self.sightings[source].note(run)
        self._found(run.header.set_id).note(source, run)

    def visible(self) -> list[Found]:
        """The sets, in the order met, but for those seen only in another's damaged regions."""
        ids = set(self._certain)
        for source, sightings in self.sightings.items():
            ids |= sightings.in_the_open(source.size, lambda set_id: self.sets[set_id].largest)
        return [found for found in self.sets.values() if found.id in ids]


def first_packet(source: Source) -> Run | None:
    """The intact packet at the very start of a source, if there is one."""
    start = source.read(0, _FIRST_READ)
    runs, consumed, wanted = packet.find_runs(start, final=False)
    if runs:
        return runs[0].each()[0] if runs[0].intact and runs[0].offset == 0 else None
    return packet.single(source.read(0, wanted)) if consumed == 0 and wanted > len(start) else None


def described_by(run: Run | None, kind: int) -> Description | None:
    if run is None or run.header.kind != kind or run.header.refusal():
        return None
    try:
        return Description.read(run.header, run.payload)
    except FountainError:
        return None


def _predicted(source: Source, first: Run) -> Piece | None:
    head, tail_size = described_by(first, packet.HEAD), first.header.size + ENDING_SIZE
    if head is None or source.size < 2 * tail_size:
        return None
    last = packet.single(source.read(source.size - tail_size, tail_size))
    piece = Piece(source, first.header.chunk, 0)
    piece.head, piece.tail = head, described_by(last, packet.TAIL)
    if last is None or piece.tail is None or last.header.chunk != piece.chunk:
        return None
    piece.layout = ChunkLayout(piece.tail, piece.chunk)
    piece.end = piece.held = source.size
    piece.predicted = True
    return piece if piece.complete() else None
