"""Reads byte ranges of files that may be damaged or gone."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from typing import NamedTuple

import xxhash

from fountain.format.repair_file.runs import BlockRuns
from fountain.storage import system
from fountain.storage.sources import FileSource
from fountain.trees.stored.stripe_passes import fill_with_zeros

BATCH = 2 << 20
"""Bytes read at a time: few enough to be checked and digested while still in the CPU's cache."""

_ZEROS = bytes(BATCH)


class Location(NamedTuple):
    """Where some bytes start."""

    path: str
    offset: int = 0


class FileReader:
    """Reads for one thread, and keeps the last file open.

    Read errors are not reported: what is read here is compared with a check or a digest.
    """

    def __init__(self) -> None:
        self.bytes_read = 0
        self._source: FileSource | None = None

    def read(self, path: str, offset: int, buffer: memoryview) -> int:
        """Fill the buffer, with zeros for what the file does not give. Return how much it gave."""
        try:
            count = self._open(path).read_into([buffer], offset)
        except OSError:
            count = 0
        fill_with_zeros(buffer[count:])
        self.bytes_read += count
        return count

    def digest(self, path: str, size: int, offset: int = 0) -> bytes:
        """Return the digest of `size` bytes of a file, or of as many of them as it has."""
        digest = xxhash.xxh3_128()
        buffer = memoryview(bytearray(min(size, BATCH)))
        for done in range(0, size, BATCH):
            part = buffer[: size - done]
            digest.update(part[: self.read(path, offset + done, part)])
        return digest.digest()

    def close(self) -> None:
        source, self._source = self._source, None
        if source is not None:
            source.close()

    def _open(self, path: str) -> FileSource:
        if self._source is None or self._source.path != path:
            self.close()
            self._source = open_file(path)
        return self._source


def open_file(path: str) -> FileSource:
    """Open a file or a block device. Anything else counts as gone: a pipe would block for ever."""
    source = FileSource(path)
    if not source.replaceable and not is_seekable(system.status(path).st_mode):
        raise FileNotFoundError(path)
    return source


def data_ranges(path: str, size: int) -> BlockRuns | None:
    """Return which of a file's first `size` bytes are not in holes, or None after an error."""
    with suppress(OSError):
        fd = system.open(path, os.O_RDONLY, follow=False)
        try:
            return BlockRuns(range(*extent) for extent in system.data_extents(fd, size))
        finally:
            os.close(fd)
    return None


def is_seekable(mode: int) -> bool:
    return stat.S_ISREG(mode) or stat.S_ISBLK(mode)


def is_zeros(buffer: memoryview) -> bool:
    """Return True if a buffer holds only zeros."""
    while len(buffer) > BATCH and _ZEROS.startswith(buffer[:BATCH]):
        buffer = buffer[BATCH:]
    return _ZEROS.startswith(buffer)
