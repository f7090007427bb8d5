"""Reads that pass every cache on their way to the medium, as with O_DIRECT."""

import errno
import mmap
import os
import threading
from collections.abc import Sequence

from fountain.storage import descriptors, system

SECTOR = 4096
"""Direct reads start and end at multiples of this, in the file and in memory."""


class DirectReader:
    """Reads one file at any offset, for several threads.

    Where the file system refuses direct reads, it makes ordinary ones.
    """

    def __init__(self) -> None:
        self._fd: int | None = None
        self._lock = threading.Lock()
        self._refused = False

    def __reduce__(self) -> tuple[object, ...]:
        return DirectReader, ()

    def read(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        """Do what `system.read_into` does. `fd` is an ordinary descriptor of the file."""
        direct = self._open(fd)
        if direct is not None:
            is_kept = direct == self._fd
            try:
                return _read_aligned(direct, buffers, offset)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
                self._refused = True
            finally:
                if not is_kept:
                    os.close(direct)
        return system.read_into(fd, buffers, offset)

    def _open(self, fd: int) -> int | None:
        """Return the kept descriptor or, past the budget, a new one that the caller must close."""
        with self._lock:
            if self._refused:
                return None
            if self._fd is not None:
                return self._fd
            direct = system.reopen_direct(fd)
            self._refused = direct is None
            if direct is not None and descriptors.reserve():
                self._fd = direct
            return direct

    def close(self) -> None:
        """Release the descriptor. A later read opens another."""
        with self._lock:
            fd, self._fd = self._fd, None
        if fd is not None:
            descriptors.close_reserved(fd)


def _read_aligned(fd: int, buffers: Sequence[memoryview], offset: int) -> int:
    """Read the whole sectors around a range, and copy the range into the buffers."""
    skip = offset % SECTOR
    end = skip + sum(map(len, buffers))
    sectors = memoryview(mmap.mmap(-1, max(SECTOR, end + -end % SECTOR), access=mmap.ACCESS_COPY))
    data = sectors[skip : min(end, system.read_into(fd, [sectors], offset - skip))]
    done = 0
    for buffer in buffers:
        piece = data[done : done + len(buffer)]
        buffer[: len(piece)] = piece
        done += len(piece)
    return done
