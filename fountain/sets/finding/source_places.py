"""The places that a command was given: which source counts towards which, and what is down."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress

from fountain.context import Context
from fountain.errors import StorageError
from fountain.messages import Alert
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.naming import chunk_name, stem_of
from fountain.storage import system
from fountain.storage.names import SYSTEM_FOLDERS
from fountain.storage.places import OUR_SUFFIXES, Folder, Place, home_of, location, open_place
from fountain.storage.sources import FileSource, Source, Unreachable, Withheld
from fountain.text import reason, show

AddSources = Callable[[Iterable[Source]], list[tuple[Source, OSError]]]
"""Enters sources in a catalog, and returns those that could not be read."""


class SourcePlaces:
    """Lists the places that were named, and decides which of them each source is lost with.

    Every count of places goes through `place_of`. A place inside another is part of that one, and
    a link lies where its target does.
    """

    def __init__(self, folders: Iterable[Place] = ()) -> None:
        self.folders: dict[str, Place] = {}
        """The separate places that are folders or prefixes, and could be read."""
        self.merged: list[Place] = []
        """The folders that were named, and are part of one of those."""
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
        self._absent: list[Place] = []
        self._by_location: dict[str, str] = {}
        self._by_folder: dict[str, str] = {}
        self._by_device: dict[object, str] = {}
        """The place of the links whose targets lie on a device, outside every place."""
        self._add_folders(folders)

    def _add_folders(self, folders: Iterable[Place]) -> None:
        named = {folder.path: folder for folder in folders}
        for folder in sorted(named.values(), key=location):
            self.place_of_folder(folder)
        for path, folder in named.items():
            if self.place_of_folder(folder) == (path or "."):
                self.folders[path] = folder
            else:
                self.merged.append(folder)
                self.repeated.add(path)

    def scan(self, paths: Sequence[str], add_sources: AddSources, context: Context) -> None:
        """Pass every file in these places to `add_sources`, and warn of what cannot be read."""
        failures: list[tuple[str, str, OSError]] = []  # the place, the file and the error
        counts = dict.fromkeys(paths, 0)
        named_as: dict[str, str] = {}
        folders: dict[str, Place] = {}
        homes: dict[str, Place] = {}  # of the files that were named one by one

        def sources() -> Iterator[Source]:
            for path in paths:
                for source in self._walk(path, folders, homes, failures):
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
                place = open_place(path)
                folders.pop(place.path, None)
                message = f"cannot read {show(place.path)}: {reason(error)}"
                self.unreadable.setdefault(place.path, message)
                if file == path and isinstance(error, FileNotFoundError):
                    self._absent.append(place)
        self._add_folders(folders.values())
        for home in sorted(homes.values(), key=location):
            self.place_of_folder(home)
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

    def _walk(
        self,
        path: str,
        folders: dict[str, Place],
        homes: dict[str, Place],
        failures: list[tuple[str, str, OSError]],
    ) -> Iterator[Source]:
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
                folders[place.path] = place
            for source in place.walk(on_error):
                if not is_folder:
                    home = home_of(source)[0]
                    homes[home.path] = home
                yield source
        except OSError as error:
            failures.append((path, path, error))

    def _is_new(self, source: Source) -> bool:
        """Return False if another path has led to the same file before."""
        path = os.path.realpath(source.path) if _is_link(source) else source.path
        # One mount can show several file systems, whose inode numbers overlap.
        key = source.identity, source.size, source.mtime_ns, os.path.basename(path)
        if key in self._seen:
            return False
        self._seen.add(key)
        return True

    def report_unreadable(self, named: int, advice: str, context: Context) -> None:
        """Name each place that could not be read. Raises if that is all that were named."""
        if len(self.unreadable) >= named:
            raise StorageError("\n".join([*self.unreadable.values(), advice]).rstrip())
        for message in self.unreadable.values():
            context.warn_once(Alert(message))

    def make_absent_places(self, context: Context, dry_run: bool) -> None:
        """Make each folder that is absent from a disk that is there, as after the disk's change."""
        for place in self._absent:
            if place.path.endswith(OUR_SUFFIXES):
                continue
            if not place.has_parent() or place.may_be_unmounted():
                context.alert(
                    f"mount the disk of {show(place.path)}; "
                    "or if it is new and mounted, make that folder on it"
                )
                continue
            with suppress(StorageError):
                if not dry_run:
                    place.prepare(context.sync)
                self.unreadable.pop(place.path, None)
                self._add_folders([place])
                context.alert(f"{show(place.path)} is taken for a new, empty place")

    def chunks_in(self, destinations: Sequence[str]) -> Iterator[Source]:
        """Yield the chunk files that lie where new ones will go, so that none is written twice."""
        for place in map(open_place, destinations):
            if place.path in self.folders:
                continue
            self.place_of_folder(place)
            with suppress(OSError):
                names = sorted(name for name in place.names() if name.endswith(".chunk"))
                yield from filter(self._is_new, place.sources(names))

    def place_of(self, source: Source) -> str:
        """Return the place that a source counts towards."""
        if source.path not in self._place_of:
            place = self.place_of_folder(home_of(source)[0])
            if _is_link(source):
                target = Folder(os.path.dirname(os.path.realpath(source.path)))
                holder = self._holder(location(target))
                place = holder or self._by_device.setdefault(target.device(), place)
            self._place_of[source.path] = place
        return self._place_of[source.path]

    def place_of_folder(self, folder: Place) -> str:
        """Return the place that a folder is part of. One that is in none becomes a place."""
        if folder.path not in self._by_folder:
            where = location(folder)
            place = self._holder(where) or self._by_location.setdefault(where, folder.path or ".")
            self._by_folder[folder.path] = place
        return self._by_folder[folder.path]

    def _holder(self, where: str) -> str | None:
        """Return the innermost known place that is at a location or around it."""
        while where and where not in self._by_location:
            where = where[: where.rfind("/", 0, -1) + 1]
        return self._by_location.get(where)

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
        subset._by_location = self._by_location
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


def _is_link(source: Source) -> bool:
    return isinstance(source, FileSource) and not source.replaceable and system.is_link(source.path)


def _is_lost_and_found(path: str) -> bool:
    """Return True for the folder at the top of many file systems that only root may read."""
    return os.path.basename(path) in SYSTEM_FOLDERS
