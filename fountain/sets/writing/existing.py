"""Finds the sets that already lie under the name of a new one.

It is loaded only if there are files with that name, which keeps the usual `encode` quick to start.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import StorageError
from fountain.sets.diagnosis import list_sets
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.replaceable import single_chunk_files
from fountain.sets.finding.stored_sets import ChunkSet, StreamSet
from fountain.sets.reading.file_reader import load_metadata
from fountain.sets.reading.health import ChunkStatus
from fountain.storage.places import Place
from fountain.storage.sources import Source
from fountain.text import show


class OldChunks(NamedTuple):
    """A set of chunks that is at the destination."""

    chunks: ChunkSet
    metadata: SetMetadata
    replaceable: dict[Source, int]
    """The files that hold one chunk and nothing else, with that chunk."""

    def missing(self) -> Iterator[int]:
        """Yield the chunks of which nothing was found."""
        return ChunkStatus(self.chunks, self.metadata).missing()

    def is_whole(self) -> bool:
        """Return True if every chunk that `encode` wrote is there, going by the chunks' ends."""
        described = self.metadata.description
        if described is None:
            return False
        complete = {copy.chunk for copy in self.chunks.copies if self.chunks.is_complete(copy)}
        return complete.issuperset(range(described.shape.code.k + described.shape.code.m))


def find_old_chunks(files: Mapping[Place, Sequence[str]], name: bytes) -> list[OldChunks]:
    """Return the sets of chunks with this name that some files hold."""
    catalog = Catalog()
    for place, names in files.items():
        catalog.add_all(place.sources(names))
    found = []
    for stored in catalog.sets()[0]:
        if isinstance(stored, ChunkSet):
            metadata = load_metadata(stored, Context.quiet())
            if metadata.label is not None and metadata.name == name:
                found.append(OldChunks(stored, metadata, single_chunk_files(stored, metadata)))
    return found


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
