"""Moves a staged tree to its final place, merging it with a folder that is already there."""

import errno
import os
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from enum import Enum

from fountain.errors import OutputExistsError, StorageError
from fountain.folders.cursor import OPEN_FOLDER, Cursor, Walk, identity
from fountain.folders.staging import STAGED, Staging, set_metadata
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.storage.sources import reading
from fountain.text import counted, show

_COMPARED_AT_ONCE = 1 << 20


class Existing(Enum):
    """What is done if the output already exists. An identical file is never in the way."""

    COMPARE = "compare"
    """Nothing is changed. It is an error if a member is missing or differs."""
    MERGE = "merge"
    """Missing members are added. It is an error if one differs."""
    REPLACE = "replace"
    """Missing members are added, and files and links are replaced. No folder is deleted."""


def publish(
    staging: Staging, path: str, existing: Existing, protected: Collection[tuple[int, int]] = ()
) -> bool:
    """Give the staged tree the name `path`. Return False if all of it was there already.

    Every conflict is found before anything is moved. `protected` has the device and inode of
    files that must not be replaced.
    """
    with writing(path), ExitStack() as stack:
        parent = os.open(os.path.dirname(path) or ".", os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, parent)
        output = stack.enter_context(Cursor(parent))
        merge = _Merge(staging, output, path, existing, protected)
        if not merge.check():
            return False
        merge.move()
        return True


class _Merge:
    """A staged tree and its output. Paths in both are given as staged, starting with STAGED."""

    def __init__(
        self,
        staging: Staging,
        output: Cursor,
        path: str,
        existing: Existing,
        protected: Collection[tuple[int, int]],
    ) -> None:
        self._staging, self._output, self._path = staging, output, path
        self._existing, self._protected = existing, protected
        self._name = os.fsencode(os.path.basename(path))
        self._shared: set[bytes] = set()
        """The folders that are on both sides."""
        self._kept_links: dict[tuple[int, int], bytes] = {}
        """For each staged file with several names, one of them that the output already has."""

    def _in_output(self, path: bytes) -> bytes:
        return self._name + path[len(STAGED) :]

    def _final(self, path: bytes) -> str:
        return self._path + os.fsdecode(path[len(STAGED) :])

    def _pairs(self) -> Iterator[tuple[bytes, "_Entry", "_Entry"]]:
        """Yield each staged entry with the output's entry, going into the folders on both sides."""
        with Cursor(self._staging.fd) as cursor:
            walk = Walk(cursor, b"")
            for rooted, name, _ in walk:
                path = rooted[1:]
                with writing(self._final(path)):
                    new = _Entry(cursor.fd, name)
                    old = _Entry(*self._output.reach(self._in_output(path)))
                    if new.is_folder and old.is_folder:
                        self._shared.add(path)
                        walk.descend(rooted, name)
                        continue
                yield path, new, old

    def check(self) -> bool:
        """Return True if anything is to be moved. Raise if something is in the way."""
        conflicts, first, moves = 0, "", self._existing is Existing.REPLACE
        for path, new, old in self._pairs():
            final = self._final(path)
            if old.status is None and (path == STAGED or self._existing is not Existing.COMPARE):
                moves = True
            elif old.status is not None and self._existing is Existing.REPLACE:
                self._require_replaceable(old.status, final)
            elif not _is_same(new, old, final):
                conflicts += 1
                first = first or final
            elif new.status is not None and new.status.st_nlink > 1:
                self._kept_links[identity(new.status)] = path
        if conflicts:
            others = f", as do {counted(conflicts - 1, 'other path')}" if conflicts > 1 else ""
            raise OutputExistsError(
                "{path} exists and differs{others}; choose another place with {output}, "
                "or use {force}",
                path=show(first),
                others=others,
                output=Option("output"),
                force=Option("force", True),
            )
        return moves

    def _require_replaceable(self, status: os.stat_result, path: str) -> None:
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISLNK(status.st_mode)):
            raise StorageError(f"{show(path)} is not an ordinary file, and is not replaced")
        if identity(status) in self._protected:
            raise StorageError(f"{show(path)} is one of the sources, and is not replaced")

    def move(self) -> None:
        """Move what is missing or is to be replaced, and set the folders' modes and times."""
        replace = self._existing is Existing.REPLACE
        if self._kept_links:
            self._link_to_kept_files()
        # A folder that is moved must be writable until then, so it is finished afterwards.
        before, after = [], []
        for path, (mode, mtime_ns) in sorted(self._staging.folders.items(), reverse=True):
            if path != STAGED and path.rpartition(b"/")[0] not in self._shared:
                before.append((path, mode, mtime_ns))
            elif replace or path not in self._shared:
                after.append((self._in_output(path), mode, mtime_ns))
        with Cursor(self._staging.fd) as cursor:
            _finish_folders(cursor, before)
        self._sync_staged()
        for path, new, old in self._pairs():
            if replace or old.status is None:
                with writing(self._final(path)):
                    self._move(new, old, path)
        _finish_folders(self._output, after)
        self._sync_output()

    def _link_to_kept_files(self) -> None:
        """Make the staged names of a file that the output already has into links to that file."""
        with Cursor(self._staging.fd) as cursor:
            walk = Walk(cursor, b"")
            for rooted, name, _ in walk:
                with writing(self._final(rooted[1:])):
                    new = _Entry(cursor.fd, name)
                    if new.is_folder:
                        walk.descend(rooted, name)
                    elif new.status is not None and identity(new.status) in self._kept_links:
                        self._replace_by_link(new, self._kept_links[identity(new.status)])

    def _replace_by_link(self, new: "_Entry", kept: bytes) -> None:
        folder, name = self._output.reach(self._in_output(kept))
        spare = os.urandom(8).hex().encode()
        try:
            os.link(name, spare, src_dir_fd=folder, dst_dir_fd=new.folder, follow_symlinks=False)
        except OSError:
            return  # it lies on another file system, or is someone else's; the copy will do
        os.replace(spare, new.name, src_dir_fd=new.folder, dst_dir_fd=new.folder)

    def _move(self, new: "_Entry", old: "_Entry", path: bytes) -> None:
        self._make_writable(old.folder, path)
        if old.status is not None and not new.is_folder:
            os.replace(new.name, old.name, src_dir_fd=new.folder, dst_dir_fd=old.folder)
            return
        if old.status is not None:
            os.unlink(old.name, dir_fd=old.folder)
        try:
            system.rename_new(new.name, old.name, src_dir_fd=new.folder, dst_dir_fd=old.folder)
        except FileExistsError:
            raise OutputExistsError(f"{show(self._final(path))} already exists") from None

    def _make_writable(self, folder: int, path: bytes) -> None:
        """Let a read-only folder take a member, if its stored mode is to be set afterwards."""
        is_stored = path.rpartition(b"/")[0] in self._staging.folders
        if self._existing is Existing.REPLACE and is_stored:
            mode = stat.S_IMODE(os.fstat(folder).st_mode)
            if not mode & stat.S_IWUSR:
                with suppress(OSError):
                    os.fchmod(folder, mode | stat.S_IWUSR)

    def _sync_staged(self) -> None:
        """Make the staged tree durable, before any of it gets its final name."""
        if self._staging.sync and not self._staging.is_synced_singly:
            system.sync_file_system(self._staging.fd)

    def _sync_output(self) -> None:
        """Make the new names durable."""
        if not self._staging.sync:
            return
        if not self._staging.is_synced_singly:
            system.sync_file_system(self._staging.fd)
            return
        for folder in self._staging.parents:
            with suppress(PermissionError):
                _sync(self._output.go(self._in_output(folder)))
        system.sync_folder(os.path.dirname(self._path))


class _Entry:
    """A name in an open folder, and what has that name now, if anything."""

    def __init__(self, folder: int, name: bytes) -> None:
        self.folder, self.name = folder, name
        self.status: os.stat_result | None = None
        with suppress(FileNotFoundError):
            self.status = os.lstat(name, dir_fd=folder)
        self.kind = stat.S_IFMT(self.status.st_mode) if self.status else None
        self.is_folder = self.kind == stat.S_IFDIR

    def open(self) -> int:
        return os.open(self.name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self.folder)

    def target(self) -> bytes:
        return os.readlink(self.name, dir_fd=self.folder)


def _is_same(new: _Entry, old: _Entry, path: str) -> bool:
    """Return True if both are links with one target, or files with the same bytes."""
    if new.status is None or old.status is None or new.kind != old.kind:
        return False
    with reading(path):
        if new.kind == stat.S_IFLNK:
            return new.target() == old.target()
        if new.status.st_size != old.status.st_size:
            return False
        with open(new.open(), "rb") as new_file, open(old.open(), "rb") as old_file:
            while data := new_file.read(_COMPARED_AT_ONCE):
                if data != old_file.read(_COMPARED_AT_ONCE):
                    return False
    return True


def _finish_folders(cursor: Cursor, folders: Iterable[tuple[bytes, int, int]]) -> None:
    """Set the mode and time of folders, each of which comes after those below it."""
    for path, mode, mtime_ns in folders:
        parent, name = cursor.reach(path)
        try:
            fd = os.open(name, OPEN_FOLDER, dir_fd=parent)
        except PermissionError:
            continue  # It was there before, and is closed to us.
        try:
            set_metadata(fd, mode & 0o3777, mtime_ns)
        finally:
            os.close(fd)


def _sync(fd: int) -> None:
    try:
        system.full_sync(fd)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
