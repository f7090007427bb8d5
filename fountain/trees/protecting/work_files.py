"""The hidden files in which `protect` keeps its progress, so that it resumes after a kill."""

from __future__ import annotations

import os
import stat
import struct
import threading
from contextlib import ExitStack, suppress

import xxhash

from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.storage.drafts import DRAFT_SUFFIX, cannot_write, writing
from fountain.text import show
from fountain.trees.stored.opened_file import write_lock

DRAFT, JOURNAL = "draft", "journal"

_RECORD_HEAD = struct.Struct("<16sQQ")
"""A record's key, the length of its value, and the XXH3-64 of the key and the value."""
_READ_BYTES = 1 << 20


class WorkFile:
    """A hidden file that belongs to one repair file. It may hold what an earlier run left."""

    def __init__(self, folder: str, output: str, purpose: str, mode: int = 0o600) -> None:
        self.path = work_path(folder, output, purpose)
        self.output = output
        self._resources = ExitStack()
        with ExitStack() as stack, writing(output):
            self.fd = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, mode)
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
        is_foreign = is_shared and status.st_uid != os.geteuid()
        if is_foreign or status.st_nlink > 1 or not stat.S_ISREG(status.st_mode):
            raise StorageError(f"{show(self.path)} is in the way; delete it")
        if status.st_mode & 0o077 & ~mode:
            with suppress(OSError):  # a file system without modes
                os.fchmod(self.fd, status.st_mode & mode | 0o600)

    def close(self) -> None:
        """Close the file and leave it. Raises StorageError if the last writes failed."""
        with writing(self.output):
            self._resources.close()

    def remove(self) -> None:
        """Delete and close the file. Never raises."""
        with suppress(OSError):
            os.unlink(self.path)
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
            os.pwrite(file.fileno(), b"c", 1)
            return os.pread(file.fileno(), 2, 0) == b"ac"
    except OSError:
        return False


def work_path(folder: str, output: str, purpose: str) -> str:
    """Return the name of a work file, which is short whatever the repair file is called."""
    is_beside = folder == os.path.dirname(output)
    name = os.path.basename(output) if is_beside else os.path.abspath(output)
    mark = xxhash.xxh3_64_hexdigest(os.fsencode(name))
    return os.path.join(folder, f".{mark}.{purpose}{DRAFT_SUFFIX}")


def remove_work_files(folder: str, output: str) -> None:
    """Delete what killed runs left for a repair file. The caller holds that file's lock."""
    for purpose in (DRAFT, JOURNAL):
        with suppress(OSError):
            os.unlink(work_path(folder, output, purpose))


class Journal:
    """An append-only store of values by 16-byte keys, which keeps whole records through a kill.

    The file is made when it is first needed. Without a `folder`, it is nameless and temporary.
    """

    def __init__(self, folder: str | None, output: str) -> None:
        self._folder = folder
        self._output = output
        self._resources = ExitStack()
        self._file: WorkFile | None = None
        self._fd: int | None = None
        self._values: dict[bytes, int] = {}  # the offset of each value that was found at opening
        self._end = 0
        self._written = 0
        self._digest = xxhash.xxh3_64()
        self._key = b""
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        return self._end

    def open(self) -> None:
        """Find the records of an earlier run, unless the file is open already."""
        if self._fd is None:
            self.reload()

    def reload(self) -> None:
        """Make the records that were added since the last call visible to `find`."""
        fd = self._open()
        self._values.clear()
        self._end = 0
        with writing(self._output):
            size = os.fstat(fd).st_size
            while (record := self._record_at(self._end, size)) is not None:
                key, length = record
                self._values[key] = self._end + _RECORD_HEAD.size
                self._end += _RECORD_HEAD.size + length

    def find(self, key: bytes) -> int | None:
        """Return the offset of a key's value, if `reload` found one."""
        return self._values.get(key)

    def read(self, offset: int, size: int) -> bytes:
        try:  # `writing` costs more than the read, of which a stripe needs hundreds
            return os.pread(self._open(), size, offset)
        except OSError as error:
            raise cannot_write(self._output, error) from error

    def begin(self, key: bytes) -> int:
        """Start a record, dropping any that is unfinished, and return the offset of its value."""
        self._key = key
        self._written = 0
        self._digest = xxhash.xxh3_64(key)
        return self._end + _RECORD_HEAD.size

    def append(self, data: Buffer) -> None:
        """Add bytes to the value of the record that was begun."""
        with writing(self._output):
            write_at(self._open(), data, self._end + _RECORD_HEAD.size + self._written)
        self._digest.update(data)
        self._written += len(data)

    def finish(self) -> None:
        head = _RECORD_HEAD.pack(self._key, self._written, self._digest.intdigest())
        with writing(self._output):
            write_at(self._open(), head, self._end)
        self._end += _RECORD_HEAD.size + self._written

    def put(self, key: bytes, value: Buffer) -> None:
        """Add a whole record. Several threads may call this at once."""
        with self._lock:
            self.begin(key)
            self.append(value)
            self.finish()

    def close(self, *, keep: bool) -> None:
        """Close the file, and delete it unless a later run is to resume from it."""
        self._resources.close()
        if self._file is not None and keep:
            self._file.close()
        elif self._file is not None:
            self._file.remove()

    def _open(self) -> int:
        if self._fd is None and self._folder is not None:
            try:
                self._file = WorkFile(self._folder, self._output, JOURNAL)
                self._fd = self._file.fd
            except StorageError as error:
                # A repair file can be appended to in a folder that takes no new file.
                if not isinstance(error.__cause__, PermissionError):
                    raise
        if self._fd is None:
            import tempfile  # for start-up time

            with writing(system.temporary_folder()):
                self._fd = self._resources.enter_context(tempfile.TemporaryFile()).fileno()  # noqa: SIM115
        return self._fd

    def _record_at(self, offset: int, size: int) -> tuple[bytes, int] | None:
        """Return the key and the length of the record at an offset, if it is whole."""
        start = offset + _RECORD_HEAD.size
        if start > size:
            return None
        key, length, expected = _RECORD_HEAD.unpack(self.read(offset, _RECORD_HEAD.size))
        if start + length > size:
            return None
        digest = xxhash.xxh3_64(key)
        for at in range(start, start + length, _READ_BYTES):
            digest.update(self.read(at, min(_READ_BYTES, start + length - at)))
        return (key, length) if digest.intdigest() == expected else None
