"""The hidden files in which `protect` keeps its progress, so that it resumes after a kill."""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import xxhash

from fountain.errors import StorageError
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.storage.drafts import DRAFT_SUFFIX, writing
from fountain.text import show
from fountain.trees.stored.opened_file import write_lock

DRAFT, JOURNAL, LEASE = "draft", "journal", "lease"

_RECORD_HEAD = struct.Struct("<16sQQ")
"""A record's key, the length of its value, and the XXH3-64 of the key and the value."""


class WorkFile:
    """A hidden file that belongs to one repair file. It may hold what an earlier run left."""

    def __init__(self, folder: str, output: str, purpose: str, mode: int = 0o600) -> None:
        self.path = work_path(folder, output, purpose)
        self.output = output
        self._resources = ExitStack()
        with ExitStack() as stack, writing(output):
            self.fd = system.open(self.path, os.O_RDWR | os.O_CREAT, mode, follow=False)
            stack.callback(os.close, self.fd)
            stack.enter_context(write_lock(self.path, output))
            self._require_own(mode)
            self._resources = stack.pop_all()

    def _require_own(self, mode: int) -> None:
        """The name can be foreseen, so in a shared folder another user may have made the file."""
        status = os.fstat(self.fd)
        if not os.path.samestat(status, os.lstat(self.path)) and status.st_nlink == 0:
            raise StorageError(f"another command has just written {show(self.output)}")
        is_shared = os.stat(os.path.dirname(self.path) or ".").st_mode & stat.S_ISVTX
        is_foreign = is_shared and status.st_uid != system.user()
        if is_foreign or status.st_nlink > 1 or not stat.S_ISREG(status.st_mode):
            raise StorageError(f"{show(self.path)} is in the way; delete it")
        if status.st_mode & 0o077 & ~mode:
            with suppress(OSError):  # a file system without modes
                system.set_mode(self.fd, status.st_mode & mode | 0o600)

    def close(self) -> None:
        """Close the file and leave it. Raises StorageError if the last writes failed."""
        with writing(self.output):
            self._resources.close()

    def remove(self) -> None:
        """Delete and close the file. Never raises."""
        with suppress(OSError):
            system.remove(self.path)
        with suppress(StorageError):
            self.close()


def work_folder_for(output: str) -> str:
    """Return the repair file's own folder, or the temporary one if files there cannot seek.

    Some mounts take a file only from front to back, so it must be built elsewhere and copied.
    """
    folder = os.path.dirname(output)
    with suppress(OSError):
        if (fd := system.open_nameless(folder or ".", 0o600)) is not None:
            os.close(fd)
            return folder  # only local file systems have nameless files
    probe = os.path.join(folder, f".{os.urandom(8).hex()}{DRAFT_SUFFIX}")
    try:
        with open(probe, "xb") as file:
            file.write(b"ab")
        return folder if _can_write_within(probe) else system.temporary_folder()
    except OSError:
        return folder  # writing the repair file will name the cause
    finally:
        with suppress(OSError):
            os.unlink(probe)


def _can_write_within(path: str) -> bool:
    try:
        with open(path, "r+b", buffering=0) as file:
            write_at(file.fileno(), b"c", 1)
            return system.read_at(file.fileno(), 2, 0) == b"ac"
    except OSError:
        return False


def work_path(folder: str, output: str, purpose: str) -> str:
    """Return the name of a work file, which is short whatever the repair file is called."""
    is_beside = folder == os.path.dirname(output)
    name = os.path.basename(output) if is_beside else os.path.abspath(output)
    mark = xxhash.xxh3_64_hexdigest(os.fsencode(name))
    return os.path.join(folder, f".{mark}.{purpose}{DRAFT_SUFFIX}")


def remove_work_files(
    folder: str, output: str, purposes: Iterable[str] = (DRAFT, JOURNAL, LEASE)
) -> None:
    """Delete what killed runs left for a repair file. The caller holds that file's lock."""
    for purpose in purposes:
        with suppress(OSError):
            os.unlink(work_path(folder, output, purpose))


class Lease(NamedTuple):
    """Lets other machines write into a repair file for as long as a hidden file has this token."""

    path: str
    token: bytes

    def holds(self) -> bool:
        with suppress(OSError), open(self.path, "rb") as file:
            return file.read(len(self.token)) == self.token
        return False


@contextmanager
def leased(folder: str, output: str) -> Iterator[Lease]:
    """Grant a lease until the context ends. After a kill, the next run must remove its file."""
    lease = Lease(os.path.abspath(work_path(folder, output, LEASE)), os.urandom(16))
    try:
        with writing(output), open(lease.path, "xb") as file:
            file.write(lease.token)
        yield lease
    finally:
        remove_work_files(folder, output, [LEASE])


class Journal:
    """An append-only store of values by 16-byte keys, which keeps whole records through a kill.

    The file is made when the first value is put. Without a `folder`, nothing is stored.
    """

    def __init__(self, folder: str | None, output: str) -> None:
        self._folder = folder
        self._output = output
        self._file: WorkFile | None = None
        self._values: dict[bytes, range] = {}
        self._end = 0
        self.is_worth_keeping = False
        """True if a try that has failed leaves work from which the next can resume."""

    def get(self, key: bytes) -> bytes | None:
        """Return the value that this run or an earlier one has put, if any."""
        folder = self._folder
        if folder is not None and os.path.lexists(work_path(folder, self._output, JOURNAL)):
            self._open()
        if self._file is None or key not in self._values:
            return None
        with writing(self._output):
            return system.read_at(self._file.fd, len(self._values[key]), self._values[key].start)

    def put(self, key: bytes, value: bytes) -> None:
        if (file := self._open()) is None:
            return
        head = _RECORD_HEAD.pack(key, len(value), xxhash.xxh3_64_intdigest(key + value))
        with writing(self._output):
            write_at(file.fd, head + value, self._end)
        self._note(key, len(value))

    def close(self, *, keep: bool) -> None:
        """Close the file, and delete it unless a later run is to resume from it."""
        if self._file is not None and (keep or self.is_worth_keeping):
            self._file.close()
        elif self._file is not None:
            self._file.remove()

    def _open(self) -> WorkFile | None:
        if self._file is not None or self._folder is None:
            return self._file
        try:
            self._file = WorkFile(self._folder, self._output, JOURNAL)
        except StorageError as error:
            # A repair file can be updated in a folder that takes no new file.
            if not isinstance(error.__cause__, PermissionError):
                raise
            self._folder = None
            return None
        with writing(self._output):
            self._find_records(self._file.fd)
        return self._file

    def _find_records(self, fd: int) -> None:
        size = os.fstat(fd).st_size
        while (start := self._end + _RECORD_HEAD.size) <= size:
            key, length, digest = _RECORD_HEAD.unpack(
                system.read_at(fd, _RECORD_HEAD.size, self._end)
            )
            if start + length > size:
                return
            if xxhash.xxh3_64_intdigest(key + system.read_at(fd, length, start)) != digest:
                return
            self._note(key, length)

    def _note(self, key: bytes, length: int) -> None:
        start = self._end + _RECORD_HEAD.size
        self._end = start + length
        self._values[key] = range(start, self._end)
