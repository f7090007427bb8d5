"""One listing of a folder or prefix, which serves every set of a command."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

from fountain.errors import StorageError
from fountain.format.packet import HEAD
from fountain.sets.naming import stem, stem_of
from fountain.storage.drafts import DRAFT_SUFFIX
from fountain.storage.names import folded_key
from fountain.storage.places import Place, home_of
from fountain.storage.sources import with_prefetch
from fountain.text import reason, show

_MARKER = r"\.[0-9a-f]{16}\.[a-z]+" + re.escape(DRAFT_SUFFIX)
"""The name of a file that marks work on a set as unfinished, such as `.ID.committing`."""


class FolderListing:
    """The names in a place, by the stem of the set that each is named for."""

    def __init__(self, place: Place, names: Sequence[str] | None = None) -> None:
        self.place = place
        self.failure: StorageError | None = None
        """Why the place could not be listed."""
        try:
            self.names = set(place.names() if names is None else names)
        except NotADirectoryError:
            raise StorageError(f"{show(place.path)} is not a folder") from None
        except OSError as error:
            self.names = set()
            self.failure = StorageError(f"cannot use {show(place.path)}: {reason(error)}")
        self.markers: list[str] = []
        self.chunk_files: dict[str, list[str]] = defaultdict(list)
        """The files that are named as chunks are, by their folded stem."""
        self.other_files: list[str] = []
        for name in sorted(self.names):
            self._sort(name)
        self._renamed: dict[bytes, list[str]] | None = None

    def _sort(self, name: str) -> None:
        if name.endswith(DRAFT_SUFFIX):
            if re.fullmatch(_MARKER, name):
                self.markers.append(name)
        elif (its_stem := stem_of(name)) is not None:
            self.chunk_files[folded_key(its_stem)].append(name)
        else:
            self.other_files.append(name)

    def add(self, name: str) -> None:
        """Enter a name that this command has taken."""
        if name not in self.names:
            self.names.add(name)
            self._sort(name)

    def named_like(self, stored_name: bytes) -> list[str]:
        """Return the files named as chunks of a set with this name, in any case or Unicode form."""
        return self.chunk_files.get(folded_key(stem(stored_name)), [])

    def heads(self, names: Sequence[str]) -> Iterator[tuple[str, int, bytes]]:
        """Yield the file name, set id and stored name of each file that starts as a chunk does."""
        from fountain.sets.finding import chunk_copy  # for start-up time

        for source in with_prefetch(self.place.sources(names), chunk_copy.FIRST_READ, tail=False):
            with suppress(OSError), closing(source):
                head = chunk_copy.read_description(chunk_copy.first_packet(source), HEAD)
                if head is not None:
                    yield home_of(source)[1], head.set_id, head.label.name

    def renamed(self, stored_name: bytes) -> list[str]:
        """Return the files that hold chunks of a set with this name, and are not named as such."""
        if self._renamed is None:
            self._renamed = defaultdict(list)
            for name, _, its_stored_name in self.heads(self.other_files):
                self._renamed[its_stored_name].append(name)
        return self._renamed[stored_name]

    def subset(self, stored_name: bytes, with_renamed: bool = False) -> "FolderListing":
        """Return the part of the listing that concerns one name, small enough to send to a task."""
        its_stem = stem(stored_name)
        names = [*self.named_like(stored_name), *self.markers]
        if f"{its_stem}.stream" in self.names:
            names.append(f"{its_stem}.stream")
        if with_renamed:
            names += self.renamed(stored_name)
        subset = FolderListing(self.place, names)
        subset.failure = self.failure
        return subset
