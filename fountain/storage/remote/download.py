"""An object that is read front to back, as the input of `encode`."""

import io
from collections.abc import Callable
from typing import Any

from fountain.errors import UsageError
from fountain.storage.remote.place import Remote
from fountain.storage.remote.source import RemoteSource
from fountain.storage.remote.store import Entry
from fountain.storage.sources import reading
from fountain.storage.urls import Url
from fountain.text import show


class Download(io.RawIOBase):
    """A binary file. Reading raises OSError, and the other methods raise StorageError."""

    def __init__(self, url: str) -> None:
        self._source: RemoteSource | None = None
        self._place = Remote(Url.split(url))
        self.path = self._place.path
        self._entry = self._look()
        self.size = self._entry.size if self._entry.size >= 0 else None
        self.mtime_ns = self._entry.mtime_ns
        self.rewind()

    def _look(self) -> Entry:
        with reading(self.path):
            entry = self._place.store.entry(self._place.key)
        if entry is None:
            raise UsageError(
                "{path} is a folder; name the files in it, or copy it to a local folder",
                path=show(self.path),
            )
        return entry

    def rewind(self) -> None:
        """Start reading from the beginning."""
        self._count = 0
        self._ended = False
        self._drop_read_ahead()
        with reading(self.path):
            self._stream = self._place.store.stream(self._place.key)
        self._read: Callable[[memoryview], int] = self._read_stream
        if self._stream is None:
            self._source = RemoteSource(self._place, self._entry, self.path)
            self._read = self._source.reader()

    def _read_stream(self, buffer: memoryview) -> int:
        assert self._stream is not None
        data = self._stream(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readinto(self, buffer: Any) -> int:
        if self._stream is None and self.size is None:
            raise OSError("the server does not tell its size")
        count = self._read(memoryview(buffer))
        self._count += count
        self._ended = count == 0
        return count

    def changed(self) -> bool:
        """Return True if the object is not what it was when it was opened."""
        wrong_length = self._ended and self.size not in (None, self._count)
        return wrong_length or self._look() != self._entry

    def _drop_read_ahead(self) -> None:
        if self._source is not None:
            self._source.close()

    def close(self) -> None:
        self._drop_read_ahead()
        super().close()
