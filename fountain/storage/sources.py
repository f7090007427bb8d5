"""Sources: bytes that can be read at any offset, by several threads."""

import errno
import os
import stat
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from fountain.errors import StorageError
from fountain.storage import descriptors, system
from fountain.storage.direct import SECTOR, DirectReader
from fountain.text import reason, show

_PREFETCHED_SOURCES = 32
_TAIL_WITHOUT_NAME = 160
_BAD_MEDIUM = {
    getattr(errno, name, errno.EIO) for name in ("EIO", "EBADMSG", "EILSEQ", "ENODATA", "EUCLEAN")
}


def is_bad_medium(error: OSError) -> bool:
    """Return True if a read failed on damaged sectors, so that other parts may still be read."""
    return error.errno in _BAD_MEDIUM


class Unreachable(OSError):
    """A whole place has stopped answering, and not just one of its files."""

    def __init__(self, cause: str, place: str | None = None) -> None:
        super().__init__(cause)
        self.place = place


class Withheld(OSError):
    """A server will not give something out for now, which says nothing against its bytes."""


@contextmanager
def reading(path: str) -> Iterator[None]:
    """Turn a failed system call into a StorageError that names `path`."""
    try:
        yield
    except OSError as error:
        raise cannot_read(path, error) from error


def cannot_read(path: str, error: OSError) -> StorageError:
    """Return the error for a failure to read `path`."""
    return StorageError("cannot read {path}: {cause}", path=show(path), cause=reason(error))


class Source(ABC):
    """One file or object. Its methods raise OSError when it cannot be read at all."""

    path: str
    """What the user would call it."""
    size: int
    remote = False
    """Whether reading costs traffic, so that other sources come first."""
    unreachable = False
    """Whether its place stopped answering while it was read."""
    replaceable = False
    """Whether it is an ordinary file under its own name, not a link, a device or a pipe."""
    identity: object = None
    """Equal for two paths to one name. Hard links differ, as each is replaced on its own."""
    mode = 0o600
    mtime_ns: int | None = None
    unreadable = 0
    """How many bytes were replaced by zeros after read errors."""
    read_error: OSError | None = None
    """The last of those errors."""

    @abstractmethod
    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        """Fill the buffers in turn from `offset`. Return the count, short only at the end."""

    @abstractmethod
    def close(self) -> None:
        """Release descriptors and buffers. The source can still be read afterwards."""

    def prefetch(self, offset: int, size: int) -> None:  # noqa: B027
        """Start fetching a byte range that will be read soon."""

    def drop_cache(self) -> None:  # noqa: B027
        """Make the reads that follow come from the medium, where the system allows."""

    def changed(self) -> bool:
        """Return True if its name is known to hold other contents than when it was found."""
        return False

    def read(self, offset: int, size: int) -> memoryview:
        """Return up to `size` bytes from `offset`."""
        buffer = memoryview(bytearray(max(0, min(size, self.size - offset))))
        return buffer[: self.read_into([buffer], offset)] if buffer else buffer

    def reader(self, offset: int = 0) -> Callable[[memoryview], int]:
        """Return a function that reads onward from `offset`, for `scanner.scan`."""

        def read(buffer: memoryview) -> int:
            nonlocal offset
            count = self.read_into([buffer], offset) if offset < self.size else 0
            offset += count
            return count

        return read


def with_prefetch(sources: Iterable[Source], head: int, tail: bool = True) -> Iterator[Source]:
    """Yield the sources, having prefetched the ends of the next few remote ones.

    That is the first `head` bytes and, if `tail`, the description that ends a chunk.
    """
    coming: deque[Source] = deque()
    for source in sources:
        coming.append(source)
        if source.remote:
            source.prefetch(0, head)
            if tail:
                # The set's name in the description is about as long as the file's.
                size = _TAIL_WITHOUT_NAME + len(os.fsencode(os.path.basename(source.path)))
                source.prefetch(source.size - size, size)
        while coming and (len(coming) > _PREFETCHED_SOURCES or not coming[0].remote):
            yield coming.popleft()
    yield from coming


def _stat_key(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns  # not the inode, which FAT numbers anew at will


class FileSource(Source):
    """A local file or block device. A sector that cannot be read reads as zeros."""

    _direct: DirectReader | None = None
    _always_direct = False
    """Whether every read is direct, and not only those that salvage sectors."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._fd: int | None = None
        self._lock = threading.Lock()
        status = system.status(path, follow=False)
        self._stat_key = _stat_key(status)
        self.replaceable = stat.S_ISREG(status.st_mode)
        if not self.replaceable:
            status = system.status(path)
        self.identity = (
            status.st_dev,
            status.st_ino,
            status.st_nlink > 1 and os.path.realpath(path),
        )
        self.mode = stat.S_IMODE(status.st_mode)
        self.size = status.st_size
        self.mtime_ns = status.st_mtime_ns
        self._changed_at = status.st_ctime
        self._device = status.st_dev
        if stat.S_ISBLK(status.st_mode):
            with open(path, "rb", buffering=0) as device:
                self.size = device.seek(0, os.SEEK_END)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the descriptor and the lock, so that a source can go to another process."""
        return {**vars(self), "_fd": None, "_lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def changed(self) -> bool:
        try:
            return _stat_key(os.lstat(self.path)) != self._stat_key
        except OSError:
            return False

    def drop_cache(self) -> None:
        self._always_direct = system.needs_direct_reads(self.path, self._device)
        try:
            fd = self._open()
        except OSError:
            return  # reading will meet the same error, and report it
        is_kept = fd == self._fd
        system.drop_cache(fd, changed_at=self._changed_at)
        if not is_kept:
            os.close(fd)

    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        if self._fd is not None:
            return self._fill(self._fd, buffers, offset)
        fd = self._open()
        is_kept = fd == self._fd
        try:
            return self._fill(fd, buffers, offset)
        finally:
            if not is_kept:
                os.close(fd)

    def read(self, offset: int, size: int) -> memoryview:
        size = min(size, self.size - offset)
        if size <= 0:
            return memoryview(bytearray())
        buffer = memoryview(bytearray(size))
        if self._fd is not None and not self._always_direct:
            try:
                if system.read_into(self._fd, [buffer], offset) == size:
                    return buffer
            except OSError:
                pass  # `read_into` deals with errors and short reads
        return buffer[: self.read_into([buffer], offset)]

    def _open(self) -> int:
        """Return the kept descriptor or, past the budget, a new one that the caller must close."""
        with self._lock:
            if self._fd is not None:
                return self._fd
            fd = system.open(self.path, os.O_RDONLY)
            if descriptors.reserve():
                self._fd = fd
            return fd

    def _fill(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        if len(buffers) > descriptors.IOV_MAX:
            count = 0
            for start in range(0, len(buffers), descriptors.IOV_MAX):
                batch = buffers[start : start + descriptors.IOV_MAX]
                count += self._fill(fd, batch, offset + count)
            return count
        try:
            read = self._read_direct if self._always_direct else system.read_into
            count = read(fd, buffers, offset)
            if count == sum(map(len, buffers)) or offset + count >= self.size:
                return count
        except OSError as error:
            if not is_bad_medium(error):
                raise
        count = 0
        for buffer in buffers:
            count += self._salvage(fd, buffer, offset + count)
        return count

    def _read_direct(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        with self._lock:
            self._direct = self._direct or DirectReader()
        return self._direct.read(fd, buffers, offset)

    def _salvage(self, fd: int, buffer: memoryview, offset: int) -> int:
        """Read sector by sector, so that an error costs only the sectors that have it.

        The page cache would read up to megabytes around each, and fail them together.
        """
        done, total = 0, max(0, min(len(buffer), self.size - offset))
        while done < total:
            part = buffer[done : min(total, done + SECTOR - (offset + done) % SECTOR)]
            try:
                count = self._read_direct(fd, [part], offset + done)
            except OSError as error:
                if not is_bad_medium(error):
                    raise
                count = len(part)
                part[:] = bytes(count)
                self.unreadable += count
                self.read_error = error.with_traceback(None)
            if count == 0:
                break
            done += count
        return done

    def close(self) -> None:
        if self._direct is not None:
            self._direct.close()
        if self._fd is None:
            return
        with self._lock:
            fd, self._fd = self._fd, None
        if fd is not None:
            descriptors.close_reserved(fd)
