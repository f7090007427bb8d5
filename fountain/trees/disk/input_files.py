"""Reads the files that are being protected, and names the one that fails."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

from fountain.format.repair_file.manifest import Manifest
from fountain.storage import system
from fountain.storage.sources import is_bad_medium
from fountain.text import reason
from fountain.trees.stored.stripe_passes import fill_with_zeros

BUSY = "it changed while it was read"
DIFFERS = "it does not match its checks"


class FilesFailed(Exception):
    """Some files could not be read, or changed meanwhile. `causes` says why, by entry."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes


def cause_of(error: OSError) -> str:
    """Return what a report says of a file that gave this error."""
    if isinstance(error, FileNotFoundError):
        return BUSY
    if is_bad_medium(error):
        return f"some of its sectors are unreadable ({reason(error)})"
    return reason(error)


class ByteCount:
    """A sum that several threads add to."""

    def __init__(self) -> None:
        self.total = 0
        self._lock = threading.Lock()

    def add(self, count: int) -> None:
        with self._lock:
            self.total += count


class InputReader:
    """One thread's access to files by their entries. It keeps the last file open."""

    def __init__(self, path_of: Callable[[int], str], bytes_read: ByteCount) -> None:
        self._path_of = path_of
        self._bytes_read = bytes_read
        self._entry: int | None = None
        self._fd = -1

    def close(self) -> None:
        if self._entry is not None:
            self._entry = None
            os.close(self._fd)

    def read_into(self, entry: int, offset: int, buffer: memoryview) -> None:
        """Fill the buffer from an offset of a file, or raise FilesFailed."""
        self._bytes_read.add(len(buffer))
        try:
            if entry != self._entry:
                self.close()
                self._fd = system.open(self._path_of(entry), os.O_RDONLY, follow=False)
                self._entry = entry
            while buffer:
                count = system.read_into(self._fd, [buffer], offset)
                if not count:
                    raise FilesFailed({entry: BUSY})
                buffer = buffer[count:]
                offset += count
        except OSError as error:
            raise FilesFailed({entry: cause_of(error)}) from error


class StateReader:
    """Reads a state's blocks from files that have the same content, as far as they can be read.

    `sources` gives, for each entry of the state, the entry to read, or a negative number.
    """

    def __init__(self, manifest: Manifest, sources: Sequence[int], files: InputReader) -> None:
        self._manifest = manifest
        self._sources = sources
        self._files = files

    def read(self, first: int, buffer: memoryview) -> None:
        fill_with_zeros(buffer)
        count = len(buffer) // self._manifest.block
        for entry, offset, at, length in self._manifest.placement.pieces(first, count):
            if self._sources[entry] >= 0:
                with suppress(FilesFailed):
                    self._files.read_into(self._sources[entry], offset, buffer[at : at + length])

    def close(self) -> None:
        self._files.close()
