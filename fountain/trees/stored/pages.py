"""Reads the paged parts of a repair file: catalogs, manifests and block checks."""

from __future__ import annotations

import threading
from array import array

from fountain.engine.held_blocks import HeldBlocks
from fountain.errors import LimitError, NotEnoughDataError
from fountain.format.packet import Buffer
from fountain.format.repair_file.packets import MAX_MANIFEST, Part, content_length, page_content
from fountain.kernels.memory import allocate
from fountain.text import show
from fountain.trees.stored.packet_store import PacketStore

_CACHE_BYTES = 16 << 20


def decode_page(store: PacketStore, part: Part, page: int, buffer: memoryview) -> memoryview | None:
    """Fill the data slots of a stripe's buffer, and return the page's content if it is right."""
    code = part.code
    blocks = buffer[: code.k * part.block]
    data_numbers = store.load(part, page, range(code.k), buffer)
    if len(data_numbers) == code.k and (content := page_content(blocks)) is not None:
        return content
    store.met_damage = True
    numbers = sorted(store.load(part, page, part.numbers, buffer))
    held = HeldBlocks.in_order(code, part.block, buffer, array("Q", numbers))
    missing = sorted(set(range(code.k)).difference(numbers))
    if len(numbers) < code.k or not held.determines(missing):
        return None
    held.make(missing)

    def is_right() -> bool:
        return page_content(blocks) is not None

    if not is_right():
        if held.find_wrong(missing, is_right, held.groups_of(numbers)) is None:
            return None
        store.wrong_pages.add((part, page))
    return page_content(blocks)


class PageCache:
    """The pages that were decoded last, of all the contents that share it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pages: dict[tuple[PagedContent, int], memoryview] = {}

    def add(self, content: PagedContent, page: int, data: memoryview) -> None:
        while len(self.pages) >= max(2, _CACHE_BYTES // len(data)):
            del self.pages[next(iter(self.pages))]
        self.pages[content, page] = data


class PagedContent:
    """The content of a paged part, read as it is asked for. Several threads may read at once.

    A page is decoded whole once, which proves it against its digest. If it is needed after it has
    left the cache, only the packets with the wanted bytes are read.
    """

    def __init__(self, store: PacketStore, part: Part, cache: PageCache | None = None) -> None:
        self._store = store
        self.part = part
        self._cache = cache or PageCache()
        self._length: int | None = None
        self._proven: set[int] = set()
        self._lost: set[int] = set()

    @property
    def length(self) -> int:
        """The length of a list or a catalog. Raises NotEnoughDataError, as `read` does."""
        if self._length is None:
            self.read(0, 1)
        assert self._length is not None
        if self._length > min(MAX_MANIFEST, sum(source.size for source in self._store.sources)):
            raise LimitError("the repair file claims a longer manifest than it can hold")
        return self._length

    def whole(self) -> bytearray:
        """Return all of a list or a catalog, and release its pages."""
        data, room = bytearray(self.length), self.part.page_room
        for at in range(0, len(data), room):
            data[at : at + room] = self.read(at, min(room, len(data) - at))
            self.close()
        return data

    def read(self, offset: int, size: int) -> bytes:
        """Return bytes of the content. Raises NotEnoughDataError if a page cannot be decoded."""
        room = self.part.page_room
        pieces = []
        with self._cache.lock:
            while size > 0:
                page, start = divmod(offset, room)
                count = min(size, room - start)
                pieces.append(self._read_within(page, start, count))
                offset += count
                size -= count
        return b"".join(pieces)

    def is_whole(self) -> bool:
        """Return True if every page can be decoded."""
        try:
            for page in range(self.part.stripes):
                self._decode(page)
        except NotEnoughDataError:
            return False
        return True

    def forget_losses(self) -> None:
        """Try lost pages again, for the store has a further source."""
        self._lost.clear()

    def close(self) -> None:
        """Release the pages. The content can still be read, and its pages are then cached again."""
        with self._cache.lock:
            for page in self._proven:
                self._cache.pages.pop((self, page), None)
            self._proven.clear()

    def _read_within(self, page: int, start: int, count: int) -> Buffer:
        content = self._cache.pages.get((self, page))
        if content is None and (wanted := self._read_proven(page, start, count)) is not None:
            return wanted
        if content is None:
            content = self._decode(page)
            self._cache.add(self, page, content)
            self._proven.add(page)
        return content[start : start + count]

    def _read_proven(self, page: int, start: int, count: int) -> bytes | None:
        part = self.part
        if page not in self._proven or (part, page) in self._store.wrong_pages:
            return None
        start += part.code.k * part.block - part.page_room
        numbers = range(start // part.block, -(-(start + count) // part.block))
        buffer = allocate(part.stripe_bytes, dense=False)
        is_loaded = len(self._store.load(part, page, numbers, buffer)) == len(numbers)
        return bytes(buffer[start : start + count]) if is_loaded else None

    def _decode(self, page: int) -> memoryview:
        buffer = allocate(self.part.stripe_bytes, dense=False)
        content = None
        if page < self.part.stripes and page not in self._lost:
            content = decode_page(self._store, self.part, page, buffer)
        if content is None or self._length not in (None, content_length(buffer)):
            self._lost.add(page)
            raise NotEnoughDataError(f"a page of {show(self._store.sources[0].path)} is lost")
        self._length = content_length(buffer)
        # Not `bytes`: pages that come and go on the heap would leave it ever larger.
        kept = allocate(len(content), dense=False)
        kept[:] = content
        return kept
