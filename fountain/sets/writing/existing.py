"""Finds the sets that already lie under the name of a new one, and guards them against a bad one.

It is loaded only if there are files with that name, which keeps the usual `encode` quick to start.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import NotEnoughDataError, OutputExistsError, StorageError
from fountain.folders.tar import FOLDER, Member
from fountain.format.description import is_recoded
from fountain.messages import Command
from fountain.sets.diagnosis import list_sets
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.replaceable import single_chunk_files
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.place_margin import is_decodable
from fountain.sets.reading.file_reader import load_metadata
from fountain.sets.reading.health import ChunkStatus
from fountain.sets.reading.range_reader import RangeReader
from fountain.sets.reading.stored_folder import find_index
from fountain.storage.inputs import Input
from fountain.storage.places import Place
from fountain.storage.sources import Source
from fountain.text import amount, counted, show

LEAST_SHARE = 10
"""A pipe or a folder must have at least one part in so many of the set that it replaces."""


class Bulk(NamedTuple):
    """How much a set holds."""

    size: int
    files: int = 0
    """The files and links of a stored folder. A stray file on a bare mount point may be large."""

    def shortfall(self, other: "Bulk") -> tuple[str, str] | None:
        """Return this amount and the other, in words, if this is tiny in bytes or in files."""
        if self.size * LEAST_SHARE < other.size:
            return amount(self.size), amount(other.size)
        if 0 < self.files * LEAST_SHARE < other.files:
            return counted(self.files, "file"), counted(other.files, "file")
        return None


class OldChunks(NamedTuple):
    """A set of chunks that is at the destination."""

    chunks: ChunkSet
    metadata: SetMetadata
    replaceable: dict[Source, int]
    """The files that hold one chunk and nothing else, with that chunk."""

    def missing(self) -> Iterator[int]:
        """Yield the chunks of which nothing was found."""
        return ChunkStatus(self.chunks, self.metadata).missing()

    def looks_decodable(self) -> bool:
        """Return True if enough chunks are there, going by their ends."""
        code = self.metadata.code
        intact = ChunkStatus(self.chunks, self.metadata).intact
        return code is not None and is_decodable(code, [c for c in intact if not is_recoded(c)])


def size_at_stake(stored: PacketSet, context: Context) -> int:
    """Return a set's size; or, if its end is lost, the size of the files that hold the rest."""
    size = load_metadata(stored, context, with_size=True).size
    return sum(source.size for source in stored.sources) if size is None else size


def members_of(stored: PacketSet, context: Context) -> Iterator[Member]:
    """Yield what can be read of a stored folder's index, and nothing for another set."""
    with suppress(NotEnoughDataError):
        quiet = Context.quiet(context.threads)
        with closing(RangeReader(stored, SourcePlaces(), quiet)) as reader:
            if index := find_index(reader):
                yield from index.members()


def require_plausible(
    source: Input, size: int, old: PacketSet, metadata: SetMetadata, context: Context
) -> None:
    """Raise OutputExistsError unless an input of `size` bytes, now read, may replace an old set.

    A producer that dies ends its pipe as if it were done, and a disk that is not mounted shows as
    an empty folder. Only the old set can tell that something is missing.
    """
    old_size = metadata.size
    if old_size is None:
        old_size = size_at_stake(old, Context.quiet(context.threads))
    old_files = sum(m.kind != FOLDER for m in members_of(old, context)) if source.files else 0
    shortfall = Bulk(size, source.files or 0).shortfall(Bulk(old_size, old_files))
    if source.may_be_cut_short and size < old_size and (source.files == 0 or not size):
        problem = "the input is empty"
    elif source.may_be_cut_short and shortfall:
        problem = f"the input has only {shortfall[0]}"
    elif path := _first_held(old, source.unread, context):
        problem = f"{show(path)} cannot be read now, and would be lost"
    else:
        return
    raise OutputExistsError(
        "{problem}, so {name} ({size}) is not replaced; if that is meant, first run {command}",
        problem=problem,
        name=metadata.display_name,
        size=amount(old_size),
        command=Command("rm", "PLACE...", set=old.hex_id),
    )


def _first_held(old: PacketSet, paths: Sequence[bytes], context: Context) -> bytes | None:
    """Return the first of some members' paths at or below which a stored folder may hold a file."""
    if not paths:
        return None
    try:
        with closing(RangeReader(old, SourcePlaces(), context)) as reader:
            index = find_index(reader)
            for path in paths:
                if index and any(member.kind != FOLDER for member in index.members(path)):
                    return path
    except NotEnoughDataError:
        return paths[0]
    return None


def find_old_chunks(
    files: Mapping[Place, Sequence[str]], name: bytes
) -> tuple[list[OldChunks], list[tuple[Source, OSError]]]:
    """Return the sets of chunks with this name that some files hold, and the unreadable files."""
    catalog = Catalog()
    unreadable = []
    for place, names in files.items():
        unreadable += catalog.add_all(place.sources(names))
    found = []
    for stored in catalog.sets()[0]:
        if isinstance(stored, ChunkSet):
            metadata = load_metadata(stored, Context.quiet())
            if metadata.label is not None and metadata.name == name:
                found.append(OldChunks(stored, metadata, single_chunk_files(stored, metadata)))
    return found, unreadable


def list_old_sets(sets: Sequence[OldChunks]) -> str:
    """Return the first few sets, a line each."""
    return list_sets([old.chunks for old in sets], {old.chunks: old.metadata for old in sets})


class OldStream(NamedTuple):
    """A file that has the name of a new stream. `stream` is None unless it holds just one."""

    file: Source
    stream: StreamSet | None = None
    metadata: SetMetadata | None = None
    junk: int = 0
    """The bytes outside the stream's intact packets."""


def find_old_stream(place: Place, file_name: str) -> OldStream:
    """Return what a file holds. Raises StorageError if it cannot be read."""
    catalog = Catalog()
    try:
        file = place.source(file_name)
        catalog.add(file)
    except OSError:
        path = show(place.join(file_name))
        raise StorageError(f"{path} cannot be read, so it is not replaced") from None
    sets = catalog.sets()[0]
    if len(sets) != 1 or not isinstance(sets[0], StreamSet) or sets[0].unsupported:
        return OldStream(file)
    stream = sets[0]
    extents = (extent for number in stream.stripes() for extent in stream.block_extents(number))
    junk = file.size - sum(size for _, _, size in extents)
    return OldStream(file, stream, load_metadata(stream, Context.quiet(), with_size=True), junk)
