"""Chooses where the new chunks of an existing set go, and under which names."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice

from fountain.context import Context
from fountain.errors import FountainError, StorageError, UsageError
from fountain.messages import Option
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.naming import chunk_name
from fountain.sets.writing.chunk_writer import ChunkOutput
from fountain.sets.writing.free_names import blank_file, name_for_chunk
from fountain.sets.writing.placement import require_parent, rotated, warn_if_absent
from fountain.storage.places import Place, home_of, open_place
from fountain.storage.sources import Source
from fountain.text import show

_MOST_EMPTY_PLACES = 64
"""Of the places that hold none of a set, so many are considered, so that time stays linear."""


class ChunkPlacer:
    """Sends each new chunk to the place that holds fewest of the set, of those that have room.

    The places are `dest`, or else the writable ones among the sources. `chunk_files` are the
    files that each hold one chunk of the set.
    """

    def __init__(
        self,
        metadata: SetMetadata,
        chunk_files: Iterable[Source],
        places: SourcePlaces,
        dest: Sequence[str],
        context: Context,
    ) -> None:
        self._metadata = metadata
        self._places = places
        self._context = context
        self._folders: dict[str, Place] = {}
        self._counts: dict[str, Counter[str]] = {}
        """For each place, how many of the set's chunks lie in each of its folders."""
        self._read_only: list[str] = []
        self._chunk_size = 0
        self._planned: Counter[str] = Counter()
        """How many new chunks each folder has been given."""
        for source in chunk_files:
            self._chunk_size = max(self._chunk_size, source.size)
            folder = home_of(source)[0]
            self._folders.setdefault(folder.path, places.folders.get(folder.path, folder))
            self._counts.setdefault(places.place_of(source), Counter())[folder.path] += 1
        self._is_chosen = bool(dest)
        if dest:
            self._use_only(dest)
        else:
            self._use_sources()

    def _use_only(self, dest: Sequence[str]) -> None:
        chosen = {place.path: place for place in map(open_place, dest)}
        if len(chosen) > 1 or len(self._places.folders) + len(self._places.unreadable) > 1:
            for place in chosen.values():
                require_parent(place)
        self._folders.update(chosen)
        self._counts = {path: self._counts.get(path) or Counter({path: 0}) for path in chosen}

    def _use_sources(self) -> None:
        paths = rotated(list(self._places.folders), self._metadata.id)
        for path in islice((p for p in paths if p not in self._counts), _MOST_EMPTY_PLACES):
            self._folders[path] = self._places.folders[path]
            self._counts[path] = Counter({path: 0})
        for path, folders in list(self._counts.items()):
            if read_only := [folder for folder in folders if not self._folders[folder].writable()]:
                self._read_only += read_only
                del self._counts[path]

    def output(self, chunk: int, counts: tuple[int, ...] = ()) -> ChunkOutput:
        """Return a new file for a chunk. It replaces an existing file only if that is blank.

        `counts` is for a recoded chunk: the size of its batch.
        """
        if not self._counts:
            raise self._no_place_error()
        usual = chunk_name(self._metadata.name, chunk)
        for folders in self._counts.values():
            for folder in folders:
                listing = usable_listing(self._places, self._folders[folder])
                if blank := blank_file(listing, usual):
                    folders[folder] += 1
                    return ChunkOutput(chunk, listing.place, usual, blank, counts)
        emptiest_first = sorted(self._counts.values(), key=Counter.total)
        folders = next(filter(self._has_room, emptiest_first), emptiest_first[0])
        folder = min(folders, key=folders.__getitem__)
        if not folders.total() and not self._is_chosen and len(self._places.folders) > 1:
            warn_if_absent(self._folders[folder], self._context)
        folders[folder] += 1
        self._planned[folder] += 1
        listing = usable_listing(self._places, self._folders[folder])
        return new_output(listing, self._metadata, chunk)._replace(counts=counts)

    def _has_room(self, folders: Counter[str]) -> bool:
        """Return True if the place with these folders can take one more chunk."""
        size = (1 + sum(self._planned[folder] for folder in folders)) * self._chunk_size
        return self._folders[next(iter(folders))].has_room(size)

    def _no_place_error(self) -> FountainError:
        if self._read_only:
            return StorageError(
                "{path} is not writable; give another place with {dest}",
                path=show(self._read_only[0]),
                dest=Option("dest", "DIR"),
            )
        return UsageError(
            "{name}: there is no folder to write chunks to; give one with {dest}",
            name=self._metadata.display_name,
            dest=Option("dest", "DIR"),
        )


def usable_listing(places: SourcePlaces, folder: Place) -> FolderListing:
    """Return the listing of a folder, or raise the error that listing it met."""
    listing = places.listing(folder)
    if listing.failure is not None:
        raise listing.failure
    return listing


def new_output(listing: FolderListing, metadata: SetMetadata, chunk: int) -> ChunkOutput:
    """Return an output for a chunk under a free name, which is then taken in the listing."""
    name = name_for_chunk(listing, metadata.name, chunk, metadata.id)
    listing.add(name)
    return ChunkOutput(chunk, listing.place, name)
