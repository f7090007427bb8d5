"""Reads the paged parts of a repair file: catalogs, manifests and block checks."""

from __future__ import annotations

import threading
from array import array
from collections import OrderedDict
from typing import IO

from fountain.engine.held_blocks import HeldBlocks
from fountain.errors import NotEnoughDataError
from fountain.format.packet import Buffer
from fountain.format.repair_file.packets import Part, content_length, page_content
from fountain.kernels.memory import allocate
from fountain.storage import system
from fountain.storage.descriptors import write_at
from fountain.text import show
from fountain.trees.stored.packet_store import PacketStore

_CACHE_BYTES = 4 << 20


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


class PagedContent:
    """The content of a paged part, read as it is asked for. Several threads may read at once.

    A few pages are kept in memory, which serves a reader that goes front to back. A page that is
    needed again after that goes to a nameless temporary file, so that none is decoded many times.
    """

    def __init__(self, store: PacketStore, part: Part) -> None:
        self._store = store
        self.part = part
        self._length: int | None = None
        self._cached: OrderedDict[int, memoryview] = OrderedDict()
        self._seen: set[int] = set()
        self._lost: set[int] = set()
        self._spilled: set[int] = set()
        self._spill: IO[bytes] | None = None
        self._lock = threading.Lock()

    @property
    def length(self) -> int:
        """The length of the content. Raises NotEnoughDataError, as `read` does."""
        if self._length is None:
            self.read(0, 1)
        assert self._length is not None
        return self._length

    def read(self, offset: int, size: int) -> bytes:
        """Return bytes of the content. Raises NotEnoughDataError if a page cannot be decoded."""
        room = self.part.page_room
        pieces = []
        with self._lock:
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
        with self._lock:
            self._cached.clear()
            self._seen.clear()
            self._spilled.clear()
            if self._spill is not None:
                self._spill.close()
                self._spill = None

    def _read_within(self, page: int, start: int, count: int) -> Buffer:
        room = self.part.page_room
        if page in self._cached:
            return self._cached[page][start : start + count]
        if self._spill is not None and page in self._spilled:
            return system.read_at(self._spill.fileno(), count, page * room + start)
        content = self._decode(page)
        if page not in self._seen or not self._try_to_spill(page, content):
            self._cached[page] = content
            while len(self._cached) > max(2, _CACHE_BYTES // room):
                self._cached.popitem(last=False)
        self._seen.add(page)
        return content[start : start + count]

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

    def _try_to_spill(self, page: int, content: memoryview) -> bool:
        """Return False if there is no room for a temporary file, which only costs time."""
        import tempfile  # for start-up time

        try:
            if self._spill is None:
                self._spill = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            write_at(self._spill.fileno(), content, page * self.part.page_room)
        except OSError:
            return False
        self._spilled.add(page)
        return True
