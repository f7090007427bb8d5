"""Places: the folders and buckets that hold chunks."""

import os
import re
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TypeVar

from fountain.errors import StorageError
from fountain.storage import system
from fountain.storage.base import ObjectSource
from fountain.storage.base import OnError as OnError
from fountain.storage.base import Place as Place
from fountain.storage.drafts import DRAFT_SUFFIX, Draft, FileDraft, writing
from fountain.storage.names import without_last_slash
from fountain.storage.sources import FileSource, Source
from fountain.storage.urls import Url, local_path
from fountain.storage.urls import is_url as is_url
from fountain.text import show

Item = TypeVar("Item")

OUR_SUFFIXES = (".chunk", ".stream", ".repair")
READER_NAME = "read-fountain.py"
"""The standalone reader, which may lie beside the chunks."""

_MOUNT_FOLDERS = ("/mnt", "/media", "/Volumes")
_DESKTOP_MOUNTS = r"(/run)?/media(/[^/]+)?|/Volumes"
"""Where a desktop makes a mount point for a disk, and removes it with the disk."""


class Folder(Place):
    """A local folder. For reading, the path may also be one file or a block device."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._folder = path or "."

    def _split_at_existing(self) -> tuple[str, list[str]]:
        """Return the nearest path that exists, and the missing folders below it, in order."""
        path = _real(self._folder)
        missing = []
        while not os.path.exists(path) and path != os.path.dirname(path):  # a drive may be absent
            missing.append(path)
            path = os.path.dirname(path)
        return path, missing[::-1]

    def device(self) -> object:
        existing = self._split_at_existing()[0]
        return system.storage_device(existing) if os.path.exists(existing) else existing

    def identity(self) -> object:
        existing, missing = self._split_at_existing()
        if not os.path.exists(existing):  # a drive or a share that is away
            return location(self)
        status = os.stat(existing)
        # One mount can show several file systems, whose inode numbers overlap.
        inode = status.st_dev, status.st_ino or existing, status.st_ctime_ns
        return *inode, *map(os.path.basename, missing)

    def may_be_unmounted(self) -> bool:
        """A mount point that /etc/fstab does not list shows as an empty folder on the root disk."""
        if not system.mounts_on_folders:
            return False
        existing, missing = self._split_at_existing()
        if system.lies_in_unmounted_entry(existing):
            return True
        if missing and re.fullmatch(_DESKTOP_MOUNTS, existing):
            return not os.path.ismount(existing)
        try:
            parent = os.path.dirname(existing)
            on_root_disk = os.stat(existing).st_dev == os.stat("/").st_dev
            if os.path.ismount(existing) or not (on_root_disk or parent in _MOUNT_FOLDERS):
                return False
            with os.scandir(existing) as entries:
                return next(entries, None) is None
        except OSError:
            return False

    def is_folder(self) -> bool:
        return os.path.isdir(self._folder)

    def names(self) -> list[str]:
        try:
            return os.listdir(self._folder)
        except FileNotFoundError:
            return []

    def source(self, name: str) -> Source:
        return _file(self.join(name), devices=False)

    def walk(self, on_error: OnError) -> Iterator[Source]:
        if not self.is_folder():
            yield _file(self.path, devices=True)
            return
        pending = [self._folder]
        while pending:
            folder = pending.pop()
            try:
                with os.scandir(folder) as listing:
                    entries = sorted(listing, key=lambda entry: entry.name)
            except OSError as error:
                if folder == self._folder:
                    raise
                on_error(folder, error)
                continue
            subfolders = []
            names = {entry.name for entry in entries}
            for entry in entries:
                if f"{entry.name}.repair" in names and not holds_only_packets(entry.path):
                    continue  # a protected tree, for which its repair file stands
                try:
                    if entry.is_dir(follow_symlinks=False):
                        if system.is_link(entry.path):  # a junction
                            continue
                        subfolders.append(entry.path)
                    elif not entry.name.endswith(DRAFT_SUFFIX) and _is_ordinary_file(entry):
                        yield FileSource(entry.path)
                except OSError as error:
                    on_error(entry.path, error)
            pending += reversed(subfolders)

    def writable(self) -> bool:
        return os.access(self._folder, os.W_OK | os.X_OK)

    def has_room(self, size: int) -> bool:
        with suppress(OSError):
            free = system.free_space(self._split_at_existing()[0])
            return free is None or size <= free
        return True

    def has_parent(self) -> bool:
        return os.path.isdir(os.path.dirname(os.path.abspath(self._folder)))

    def prepare(self, sync: bool) -> None:
        if self.is_folder():
            return
        if os.path.lexists(without_last_slash(self._folder)):
            raise StorageError("{path} is not a folder", path=show(self.path))
        missing = []
        path = without_last_slash(self._folder)
        while path and not os.path.lexists(path) and path not in missing:
            missing.append(path)
            path = os.path.dirname(path)
        with writing(self.path):
            for path in reversed(missing):
                with suppress(FileExistsError):  # another command may be making it too
                    os.mkdir(path)
                if sync:
                    system.sync_folder(os.path.dirname(path))

    def create(self, name: str, mode: int, sync: bool, size: int | None = None) -> Draft:
        return FileDraft(self.join(name), mode, sync=sync)

    def remove(self, name: str) -> None:
        with writing(self.join(name)), suppress(FileNotFoundError):
            system.remove(self.join(name))

    def rename(self, old: str, new: str) -> bool:
        with writing(self.join(new)):
            try:
                system.rename_new(self.join(old), self.join(new))
            except FileExistsError:
                return False
        return True

    def sync(self) -> None:
        with writing(self._folder):
            system.sync_folder(self._folder)


def _real(path: str) -> str:
    """Return the real path, without a last dot or space if the system would drop that."""
    return os.path.abspath(os.path.realpath(path))


def _is_ordinary_file(entry: "os.DirEntry[str]") -> bool:
    """Return True for a file or a link to one. Raises OSError for a link that leads nowhere."""
    return entry.is_file(follow_symlinks=False) or stat.S_ISREG(entry.stat().st_mode)


def _file(path: str, devices: bool) -> Source:
    mode = os.stat(path).st_mode
    if not (stat.S_ISREG(mode) or (devices and stat.S_ISBLK(mode))):
        raise OSError("not an ordinary file")
    return FileSource(path)


def open_place(path: str) -> Place:
    """Return the place at a local path or a URL. Nothing is touched yet."""
    if not is_url(path):
        return Folder(path)
    if local := local_path(path):
        return Folder(local)
    from fountain.storage.remote.place import Remote

    return Remote(Url.split(path))


def location(place: Place) -> str:
    """Return a place's full path, with a final `/`. That of a place inside it starts with this."""
    if place.remote:
        return place.join("")
    path = os.path.join(_real(place.path or "."), "")
    return os.path.normcase(path).replace(os.sep, "/")


def home_of(source: Source) -> tuple[Place, str]:
    """Return the place that a source lies directly in, and its name there."""
    if isinstance(source, ObjectSource):
        return source.home()
    folder, name = os.path.split(source.path)
    if os.path.join(folder, name) != source.path:  # `join` must spell it as the source does
        folder = source.path.removesuffix(name)
    return Folder(folder), name


def for_all(action: Callable[[Item], object], items: Sequence[Item], remote: bool) -> None:
    """Call `action` on each item: in turn, or in parallel if it waits for a server."""
    if remote and len(items) > 1:
        from fountain.storage.remote.parallel import parallel_map

        parallel_map(action, items)
    else:
        for item in items:
            action(item)


def holds_only_packets(path: str) -> bool:
    """Return True if a path is, or has nothing in it but, files named as chunks or streams."""
    is_any = False
    for name in file_names(path):
        if name.endswith((".chunk", ".stream")):
            is_any = True
        elif name != READER_NAME and not name.startswith("."):
            return False
    return is_any


def file_names(path: str) -> Iterator[str]:
    """Yield the name of a file, or those of all the files below a folder."""
    if os.path.isfile(path):
        yield os.path.basename(path)
    for _, _, names in os.walk(path):
        yield from names
