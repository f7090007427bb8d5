"""The places that a command was given: which source lies in which, and what could not be read."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from fountain.context import Context
from fountain.errors import StorageError
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.naming import chunk_name, stem_of
from fountain.storage.places import Place, home_of, open_place
from fountain.storage.sources import Source, Unreachable, Withheld
from fountain.text import reason, show

AddSources = Callable[[Iterable[Source]], list[tuple[Source, OSError]]]
"""Enters sources in a catalog, and returns those that could not be read."""


class SourcePlaces:
    """Lists the places that were named, and remembers where each source was found."""

    def __init__(self) -> None:
        self.folders: dict[str, Place] = {}
        """The places that are folders or prefixes, and could be read."""
        self.unreadable: dict[str, str] = {}
        """A message for each place that could not be read at all."""
        self.unread_files: dict[str, str] = {}
        """A message for each file or subfolder, in the other places, that could not be read."""
        self.repeated: set[str] = set()
        """The places, as they were named, with files that another path had led to before."""
        self._withheld_names: set[str] = set()
        """The names of the chunk files that are throttled or archived."""
        self._has_withheld_place = False
        self._place_of: dict[str, str] = {}
        self._listings: dict[str, FolderListing] = {}
        self._seen: set[object] = set()

    def scan(self, paths: Sequence[str], add_sources: AddSources, context: Context) -> None:
        """Pass every file in these places to `add_sources`, and warn of what cannot be read."""
        failures: list[tuple[str, str, OSError]] = []  # the place, the file and the error
        counts = dict.fromkeys(paths, 0)
        named_as: dict[str, str] = {}

        def sources() -> Iterator[Source]:
            for path in paths:
                for source in self._walk(path, failures):
                    counts[path] += 1
                    if self._is_new(source):
                        named_as[source.path] = path
                        yield source
                    else:
                        self.repeated.add(path)

        for source, error in add_sources(sources()):
            counts[named_as[source.path]] -= 1
            failures.append((named_as[source.path], source.path, error))
        for path, file, error in failures:
            self.note_if_withheld(file, error, is_place=file == path)
            if counts[path] and not isinstance(error, Unreachable) and file != path:
                self.unread_files[file] = f"cannot read {show(file)}: {reason(error)}"
            else:
                path = open_place(path).path
                self.folders.pop(path, None)
                self.unreadable.setdefault(path, f"cannot read {show(path)}: {reason(error)}")
        for message in self.unread_files.values():
            context.warn_once(message)

    def note_if_withheld(self, path: str, error: OSError, is_place: bool = False) -> None:
        """Remember a file or a place that could not be read, if it is throttled or archived."""
        if isinstance(error, Withheld):
            name = os.path.basename(path)
            if stem_of(name) is not None:
                self._withheld_names.add(name)
            elif is_place:
                self._has_withheld_place = True

    def may_withhold(self, name: bytes, chunk: int, set_id: int) -> bool:
        """Return True if a chunk may lie in a file or a place that is throttled or archived."""
        names = chunk_name(name, chunk), chunk_name(name, chunk, set_id)
        return self._has_withheld_place or not self._withheld_names.isdisjoint(names)

    def _walk(self, path: str, failures: list[tuple[str, str, OSError]]) -> Iterator[Source]:
        def on_error(file: str, error: OSError) -> None:
            if isinstance(error, Unreachable):
                raise error
            is_gone = isinstance(error, FileNotFoundError)  # a dangling link, or just removed
            if not is_gone and not _is_lost_and_found(file):
                failures.append((path, file, error))

        place = open_place(path)
        try:
            is_folder = place.is_folder()
            if is_folder:
                self.folders[place.path] = place
            for source in place.walk(on_error):
                if is_folder:
                    self._place_of.setdefault(source.path, place.path)
                yield source
        except OSError as error:
            failures.append((path, path, error))

    def _is_new(self, source: Source) -> bool:
        """Return False if another path has led to the same file before."""
        if source.identity in self._seen:
            return False
        self._seen.add(source.identity)
        return True

    def report_unreadable(self, named: int, advice: str, context: Context) -> None:
        """Warn of each place that could not be read. Raises if that is all that were named."""
        if len(self.unreadable) >= named:
            raise StorageError("\n".join([*self.unreadable.values(), advice]).rstrip())
        for message in self.unreadable.values():
            context.warn_once(message)

    def chunks_in(self, destinations: Sequence[str]) -> Iterator[Source]:
        """Yield the chunk files that lie where new ones will go, so that none is written twice."""
        for place in map(open_place, destinations):
            if place.path in self.folders:
                continue
            with suppress(OSError):
                names = sorted(name for name in place.names() if name.endswith(".chunk"))
                for source in filter(self._is_new, place.sources(names)):
                    self._place_of[source.path] = place.path
                    yield source

    def place_of(self, source: Source) -> str:
        """Return the place that was named and holds a source, or else the source's own folder."""
        return self._place_of.get(source.path) or self.place_of_folder(home_of(source)[0].path)

    def place_of_folder(self, folder: str) -> str:
        """Return the innermost place that was named and holds a folder, or else the folder."""
        path = folder
        while True:
            for spelling in (path, os.path.join(path, ""), path.rstrip("/")):
                if spelling in self.folders:
                    return spelling
            parent = os.path.dirname(path.rstrip("/"))
            if not parent or parent == path:
                return folder or "."
            path = parent

    def listing(self, place: Place) -> FolderListing:
        """Return the listing of a folder that new chunks may go to. It is made once."""
        if place.path not in self._listings:
            self._listings[place.path] = FolderListing(place)
        return self._listings[place.path]

    def subset(self, sources: Collection[Source]) -> "SourcePlaces":
        """Return what a task on these sources needs, small enough to send to it."""
        subset = SourcePlaces()
        subset.folders = self.folders
        subset.unreadable = self.unreadable
        subset.unread_files = self.unread_files
        subset._withheld_names = self._withheld_names
        subset._has_withheld_place = self._has_withheld_place
        subset._place_of = {source.path: self.place_of(source) for source in sources}
        return subset

    def copy_listings(
        self,
        whole: "SourcePlaces",
        sources: Collection[Source],
        name: bytes,
        destinations: Sequence[str],
    ) -> None:
        """Take the names that concern one set, for each folder where its new chunks may go."""
        homes = [home_of(source)[0] for source in sources]
        for place in (*homes, *self.folders.values(), *map(open_place, destinations)):
            if place.path not in self._listings:
                self._listings[place.path] = whole.listing(place).subset(name)


def _is_lost_and_found(path: str) -> bool:
    """Return True for the folder at the top of many file systems that only root may read."""
    return os.path.basename(path) == "lost+found"
