"""Sources: bytes that can be read at any offset, by several threads."""

import errno
import os
import stat
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from . import descriptors

SECTOR = 4096
_BAD_MEDIUM = {errno.EIO, errno.EBADMSG, errno.EILSEQ, getattr(errno, "EUCLEAN", errno.EIO)}


class Source(ABC):
    """One file or object. Its methods raise OSError when it cannot be read at all."""

    path: str
    """What the user would call it."""
    size: int
    remote = False
    """Whether reading costs traffic, so that other sources come first."""
    replaceable = False
    """Whether it is an ordinary file under its own name, not a link, a device or a pipe."""
    identity: object = None
    """Equal for two names of one file."""
    mode = 0o600
    unreadable = 0
    """How many bytes were replaced by zeros after read errors."""

    @abstractmethod
    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        """Fill the buffers in turn from `offset`. Returns less than asked only at the end."""

    @abstractmethod
    def close(self) -> None:
        """Let go of what reading holds. The source can still be read afterwards."""

    def read(self, offset: int, size: int) -> memoryview:
        buffer = memoryview(bytearray(max(0, min(size, self.size - offset))))
        return buffer[: self.read_into([buffer], offset)] if buffer else buffer

    def reader(self, offset: int = 0) -> Callable[[memoryview], int]:
        """A function that reads on from `offset`, as the scanner wants one."""

        def read(buffer: memoryview) -> int:
            nonlocal offset
            count = self.read_into([buffer], offset) if offset < self.size else 0
            offset += count
            return count

        return read


class FileSource(Source):
    """A local file or block device. A sector that cannot be read reads as zeros."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._fd: int | None = None
        self._lock = threading.Lock()
        status = os.lstat(path)
        self.replaceable = stat.S_ISREG(status.st_mode)
        if not self.replaceable:
            status = os.stat(path)
        self.identity = (status.st_dev, status.st_ino)
        self.mode = stat.S_IMODE(status.st_mode)
        self.size = status.st_size
        if stat.S_ISBLK(status.st_mode):
            with open(path, "rb", buffering=0) as device:
                self.size = device.seek(0, os.SEEK_END)

    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        if self._fd is None:
            with self._lock:
                if self._fd is None:
                    self._keep_open()
        if self._fd is not None:
            return self._fill(self._fd, buffers, offset)
        fd = os.open(self.path, os.O_RDONLY)
        try:
            return self._fill(fd, buffers, offset)
        finally:
            os.close(fd)

    def _keep_open(self) -> None:
        if descriptors.reserve():
            try:
                self._fd = os.open(self.path, os.O_RDONLY)
            except OSError:
                descriptors.release()
                raise

    def _fill(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        try:
            count = os.preadv(fd, buffers, offset)
            if count == sum(map(len, buffers)) or offset + count >= self.size:
                return count
        except OSError as error:
            if error.errno not in _BAD_MEDIUM:
                raise
        count = 0
        for buffer in buffers:
            count += self._salvage(fd, buffer, offset + count)
        return count

    def _salvage(self, fd: int, buffer: memoryview, offset: int) -> int:
        """Read sector by sector, so that an error costs only the sectors that have it."""
        done, total = 0, max(0, min(len(buffer), self.size - offset))
        while done < total:
            part = buffer[done : min(total, done + SECTOR - (offset + done) % SECTOR)]
            try:
                count = os.preadv(fd, [part], offset + done)
            except OSError as error:
                if error.errno not in _BAD_MEDIUM:
                    raise
                count = len(part)
                part[:] = bytes(count)
                self.unreadable += count
            if count == 0:
                break
            done += count
        return done

    def close(self) -> None:
        with self._lock:
            if self._fd is not None:
                os.close(self._fd)
                self._fd = None
                descriptors.release()
