"""A spool of bounded size whose room is used again, for the stripes that wait for packets."""

import heapq
import tempfile
from itertools import count
from typing import IO

from fountain.format.packet import Buffer
from fountain.storage import descriptors, system

_PAGE = 1 << 16


class PagedSpool:
    """Keeps pieces in the pages of one nameless file in `folder`, of at most `limit` bytes.

    A disk that is full or fails counts as having no room, and a piece that cannot be read back as
    lost packets.
    """

    def __init__(self, folder: str, limit: int) -> None:
        self._folder = folder
        self._most_pages = limit // _PAGE
        self._file: IO[bytes] | None = None
        self._page_count = 0
        self._free: list[int] = []
        self._pieces: dict[int, tuple[list[int], int]] = {}
        self._keys = count()

    @property
    def size(self) -> int:
        """The bytes that the file takes."""
        return self._page_count * _PAGE

    def store(self, data: Buffer) -> int | None:
        """Keep the bytes and return their key, or None if there is no room."""
        needed = -(-len(data) // _PAGE)
        if needed > len(self._free) + self._most_pages - self._page_count:
            return None
        key = next(self._keys)
        pages = [self._take_page() for _ in range(needed)]
        self._pieces[key] = (pages, len(data))
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            for place, page in enumerate(pages):
                part = data[place * _PAGE : (place + 1) * _PAGE]
                descriptors.write_at(self._file.fileno(), part, page * _PAGE)
        except OSError:
            self.discard(key)
            return None
        return key

    def _take_page(self) -> int:
        if self._free:
            return heapq.heappop(self._free)
        self._page_count += 1
        return self._page_count - 1

    def load(self, key: int) -> Buffer:
        """Return the bytes of a key, and forget them."""
        assert self._file is not None
        pages, size = self._pieces[key]
        data = memoryview(bytearray(size))
        try:
            for place, page in enumerate(pages):
                part = data[place * _PAGE : (place + 1) * _PAGE]
                system.read_into(self._file.fileno(), [part], page * _PAGE)
        except OSError:
            return b""
        finally:
            self.discard(key)
        return data

    def discard(self, key: int) -> None:
        """Forget the bytes of a key. The file is closed when it holds nothing."""
        pages, _ = self._pieces.pop(key)
        for page in pages:
            heapq.heappush(self._free, page)
        if not self._pieces:
            self.close()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        self._page_count = 0
        self._free = []
