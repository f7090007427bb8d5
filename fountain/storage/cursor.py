"""Moves through a tree without following a link.

Folders are held open, so depth does not matter and nobody can swap one for a link meanwhile.
Windows cannot open a folder, and there the same methods go by paths. All of them raise OSError.
"""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from fountain.storage import access, system
from fountain.storage.access import Metadata
from fountain.storage.names import refusal

_FOLDER = os.O_RDONLY | getattr(os, "O_DIRECTORY", 0)
_KEPT_OPEN = 16
"""So many of the folders above the current one stay open. The others are reached by `..`."""


def identity(status: os.stat_result) -> tuple[int, int]:
    """Return what is equal for all names of one file."""
    return status.st_dev, status.st_ino


def identities(files: Iterable[str | int]) -> set[tuple[int, int]]:
    """Return the identity of each path or descriptor that leads to something."""
    found = set()
    for file in files:
        with suppress(OSError, ValueError):
            found.add(identity(os.stat(file)))
    return found


def kind_of(status: os.stat_result) -> int:
    """Return a file's type, such as `stat.S_IFREG`."""
    return stat.S_IFMT(status.st_mode)


class Entry(NamedTuple):
    """A name in a folder. It can be used until its cursor moves."""

    folder: int | None
    name: bytes
    """The whole path, if no folder is open."""

    def status(self) -> os.stat_result:
        return system.status(self.name, follow=False, dir_fd=self.folder)

    def find(self) -> os.stat_result | None:
        """Return the status, or None if nothing has this name."""
        try:
            return self.status()
        except FileNotFoundError:
            return None

    def open(self) -> int:
        """Open a file for reading. A pipe does not block."""
        return system.open(self.name, os.O_RDONLY, follow=False, dir_fd=self.folder)

    def target(self) -> bytes:
        return system.read_link(self.name, dir_fd=self.folder)

    def create(self) -> int:
        """Make a private file, and return it open for writing."""
        return system.open(
            self.name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=self.folder
        )

    def finish_file(self, fd: int, metadata: Metadata, sync: bool) -> set[str]:
        """Close a file from `create`. Returns what `access.set_metadata` does."""
        try:
            not_kept = access.set_metadata(fd, metadata)
            if sync:
                system.full_sync(fd)
        finally:
            os.close(fd)
        return not_kept

    def make_folder(self, mode: int = 0o700) -> None:
        os.mkdir(self.name, mode, dir_fd=self.folder)

    @contextmanager
    def as_folder(self) -> Iterator[int | bytes]:
        """Yield what stands for this folder in calls that take a descriptor or a path."""
        if self.folder is None:
            yield self.name
            return
        fd = system.open(self.name, _FOLDER, follow=False, dir_fd=self.folder)
        try:
            yield fd
        finally:
            os.close(fd)

    def finish_folder(self, metadata: Metadata, sync: bool = False) -> set[str]:
        """Set a folder's metadata, and sync its names. Returns what `access.set_metadata` does."""
        with self.as_folder() as folder:
            not_kept = access.set_metadata(folder, metadata)
            if sync and isinstance(folder, int):
                try:
                    system.full_sync(folder)
                except OSError as error:
                    if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                        raise
        return not_kept

    def make_link(self, target: bytes, metadata: Metadata) -> None:
        system.make_link(target, self.name, dir_fd=self.folder)
        access.set_link_metadata(self.name, self.folder, metadata)

    def link_as(self, new: "Entry") -> None:
        """Give a file another name."""
        system.link(self.name, new.name, src_dir_fd=self.folder, dst_dir_fd=new.folder)

    def rename(self, new: "Entry", *, replace: bool = False) -> None:
        """Move it. Raises FileExistsError if the new name is taken, unless `replace`."""
        move = system.replace if replace else system.rename_new
        move(self.name, new.name, src_dir_fd=self.folder, dst_dir_fd=new.folder)

    def unlink(self) -> None:
        system.remove(self.name, dir_fd=self.folder)


class Cursor:
    """A folder at or below a root, which alone may be reached by links. A context manager."""

    def __init__(self, root: str) -> None:
        self.folder: int | bytes = (
            os.open(root, _FOLDER) if system.opens_folders else os.fsencode(os.path.abspath(root))
        )
        """The current folder: its descriptor, or its path."""
        self._names: list[bytes] = []
        self._above: list[int | bytes | tuple[int, int]] = []
        """Each folder above, or its identity once it was closed."""
        self._path: bytes | None = b""

    def entry(self, name: bytes) -> Entry:
        """Return a name in the current folder."""
        if isinstance(self.folder, int):
            return Entry(self.folder, name)
        return Entry(None, os.path.join(self.folder, name))

    def place(self) -> tuple[int, bytes]:
        """Return the current folder's descriptor or -1, and what to put before a name in it."""
        if isinstance(self.folder, int):
            return self.folder, b""
        return -1, os.path.join(self.folder, b"")

    def names(self) -> tuple[list[bytes], set[bytes]]:
        """Return the current folder's names in order, and those that are not plain files."""
        names, others, on_windows = [], set(), system.has_windows_names
        with os.scandir(self.folder) as entries:
            for entry in entries:
                name = os.fsencode(entry.name)
                names.append(name)
                if not entry.is_file(follow_symlinks=False) or (on_windows and refusal(name)):
                    others.add(name)
        names.sort()
        return names, others

    def enter(self, name: bytes) -> None:
        """Go into a folder of the current one."""
        inner: int | bytes
        if isinstance(self.folder, int):
            inner = system.open(name, _FOLDER, follow=False, dir_fd=self.folder)
        elif (
            kind_of(system.status(inner := os.path.join(self.folder, name), follow=False))
            != stat.S_IFDIR
        ):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        self._above.append(self.folder)
        self._names.append(name)
        self.folder, self._path = inner, None
        oldest = len(self._above) - _KEPT_OPEN - 1
        if oldest >= 0 and isinstance(old_fd := self._above[oldest], int):
            self._above[oldest] = identity(os.fstat(old_fd))
            os.close(old_fd)

    def leave(self) -> bytes:
        """Go up one folder, and return the name of the one that was left."""
        above = self._above[-1]
        if isinstance(above, tuple):
            fd = os.open(b"..", _FOLDER, dir_fd=self.entry(b"..").folder)
            if identity(os.fstat(fd)) != above:
                os.close(fd)
                raise OSError(errno.ESTALE, "a folder was moved while it was in use")
            above = fd
        if isinstance(self.folder, int):
            os.close(self.folder)
        self._above.pop()
        self.folder, self._path = above, None
        return self._names.pop()

    def go(self, path: bytes) -> "Cursor":
        """Go to a folder by its path from the root, which has `/` between its names."""
        if path == self._path:
            return self
        names = path.split(b"/") if path else []
        shared = min(len(names), len(self._names))
        while names[:shared] != self._names[:shared]:
            shared -= 1
        while len(self._names) > shared:
            self.leave()
        for name in names[shared:]:
            self.enter(name)
        self._path = path
        return self

    def reach(self, path: bytes) -> Entry:
        """Go to the folder that holds a path, and return the path's last name there."""
        folder, _, name = path.rpartition(b"/")
        return self.go(folder).entry(name)

    def sync_file_system(self) -> None:
        """Write out all of the file system. See `system.can_sync_file_system`."""
        assert isinstance(self.folder, int)
        system.sync_file_system(self.folder)

    def close(self) -> None:
        for fd in (self.folder, *self._above):
            if isinstance(fd, int):
                os.close(fd)

    def __enter__(self) -> "Cursor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def empty_folder(path: str) -> None:
    """Delete all that is in a folder which nobody else can write to, read-only folders too."""
    with Cursor(path) as cursor:
        levels = [cursor.names()[0]]
        while levels[-1] or len(levels) > 1:
            if not levels[-1]:
                levels.pop()
                done = cursor.entry(cursor.leave())
                os.rmdir(done.name, dir_fd=done.folder)
                continue
            entry = cursor.entry(name := levels[-1].pop())
            if kind_of(entry.status()) != stat.S_IFDIR:
                entry.unlink()
                continue
            with suppress(OSError):
                os.chmod(entry.name, 0o700, dir_fd=entry.folder)
            cursor.enter(name)
            levels.append(cursor.names()[0])


def is_private_folder(path: str) -> bool:
    """Return True if a path is a folder, not a link to one, that only this user can enter."""
    status = system.status(path, follow=False)
    return kind_of(status) == stat.S_IFDIR and system.is_private(path, status)
