"""The index that ends a folder's tar: pages of members in order, a table of pages, a trailer."""

import struct
from bisect import bisect_right
from collections.abc import Callable, Iterator

import xxhash

from fountain.folders import tar
from fountain.folders.tar import BLOCK, MARK_SIZE, Member
from fountain.format.packet import Buffer
from fountain.kernels.files.tar_headers import index_entries
from fountain.storage.spool import Spool

_ENTRY = struct.Struct("<QQQqIHcHH")
_PAGE_HEAD = struct.Struct(f"<{MARK_SIZE}sI")
_TABLE_ROW = struct.Struct("<QH")
_TRAILER = struct.Struct(f"<{MARK_SIZE}sQQQ16s")
_FULL_PAGE = 32 << 10
"""A writer closes a page once it has so many bytes of entries."""
_MAX_PAGE = 128 << 10
_MAX_TABLE = 1 << 28

ReadRange = Callable[[int, int], bytes]
"""Returns the checked bytes of the tar, given an offset and a size."""


def sort_key(path: bytes) -> bytes:
    """Return what orders paths as the tar does: each folder directly before all that is in it."""
    return path.replace(b"/", b"\0")


def is_within(path: bytes, folder: bytes) -> bool:
    """Return True if the path is `folder` itself or lies below it."""
    return path.startswith(folder) and path[len(folder) : len(folder) + 1] in (b"", b"/")


class IndexWriter:
    """Collects the members in order, in bounded memory, and then produces the index."""

    def __init__(self) -> None:
        self._spool = Spool("the index")
        self._entries = bytearray()
        self._first_paths: list[bytes] = []
        self._page_sizes: list[int] = []
        self._hasher = xxhash.xxh3_128()
        self._count = 0

    def add(self, *members: tar.MemberFields) -> None:
        for member, entry in zip(members, index_entries(members), strict=True):
            if not self._entries:
                self._first_paths.append(member[0])
            self._entries += entry
            if len(self._entries) >= _FULL_PAGE:
                self._close_page()
        self._count += len(members)

    def _close_page(self) -> None:
        self._spool.append(self._entries)
        self._hasher.update(self._entries)
        self._page_sizes.append(len(self._entries))
        self._entries = bytearray()

    def finish(self) -> tuple[int, bytes]:
        """Return the index's size and the digest of its entries. No member may follow."""
        if self._entries:
            self._close_page()
        pages = sum(tar.padded(_PAGE_HEAD.size + size) for size in self._page_sizes)
        table = sum(_TABLE_ROW.size + len(path) for path in self._first_paths)
        return pages + tar.padded(table) + BLOCK, self._hasher.digest()

    def content(self, set_id: int, offset: int) -> Iterator[bytes]:
        """Yield the bytes of the finished index, which starts at `offset` in the tar."""
        table = bytearray()
        spooled = 0
        for path, size in zip(self._first_paths, self._page_sizes, strict=True):
            head = _PAGE_HEAD.pack(tar.mark(set_id, offset, tar.PAGE), size)
            page = _in_blocks(head + self._spool.read(spooled, size))
            yield page
            table += _TABLE_ROW.pack(offset, len(path)) + path
            spooled += size
            offset += len(page)
        yield _in_blocks(bytes(table))
        mark = tar.mark(set_id, offset + tar.padded(len(table)), tar.TRAILER)
        yield _in_blocks(
            _TRAILER.pack(mark, offset, len(table), self._count, self._hasher.digest())
        )
        self._spool.clear()


def _in_blocks(data: bytes) -> bytes:
    return data.ljust(tar.padded(len(data)), b"\0")


def page_size(data: Buffer) -> int:
    """Return the length, in whole blocks, of the page whose first block `data` starts with."""
    size: int = _PAGE_HEAD.unpack_from(data)[1]
    if size > _MAX_PAGE:
        raise tar.malformed("a page of its index is too long")
    return tar.padded(_PAGE_HEAD.size + size)


def parse_page(page: bytes) -> Iterator[Member]:
    """Yield the members that a whole page lists."""
    position = _PAGE_HEAD.size
    end = position + _PAGE_HEAD.unpack_from(page)[1]
    while position < end:
        if position + _ENTRY.size > end:
            raise tar.malformed("an entry of its index is cut short")
        fields = _ENTRY.unpack_from(page, position)
        start, offset, size, seconds, nanoseconds, mode, kind, path_size, target_size = fields
        path_at = position + _ENTRY.size
        target_at = path_at + path_size
        position = target_at + target_size
        if position > end:
            raise tar.malformed("an entry of its index is cut short")
        path, target = page[path_at:target_at], page[target_at:position]
        mtime_ns = seconds * 10**9 + nanoseconds
        member = Member(path, kind, mode & 0o7777, mtime_ns, size, target, start, offset)
        yield tar.check_member(member)


class Index:
    """Finds the members of a stored folder, reading only the pages that list them."""

    def __init__(self, read: ReadRange, set_id: int, trailer: bytes, size: int) -> None:
        self._read, self._set_id, self._size = read, set_id, size
        _, table_at, table_size, count, digest = _TRAILER.unpack_from(trailer)
        self.count: int = count
        """How many members there are."""
        self.digest: bytes = digest
        """Of all entries: it changes with any member's path, size, mode or time."""
        if table_size > _MAX_TABLE or table_at + table_size > size:
            raise tar.malformed("the table of its index is too long")
        self._offsets, self._keys = _parse_table(read(table_at, table_size))
        self.top = self._keys[0]
        """The name of the top folder."""

    @classmethod
    def find(cls, read: ReadRange, set_id: int, size: int) -> "Index | None":
        """Return the index of a set of `size` bytes, or None if the set is not a folder."""
        offset = size - len(tar.END) - BLOCK
        if offset < 0 or size % BLOCK:
            return None
        trailer = read(offset, BLOCK)
        if not trailer.startswith(tar.mark(set_id, offset, tar.TRAILER)):
            return None
        return cls(read, set_id, trailer, size)

    def members(self, path: bytes | None = None) -> Iterator[Member]:
        """Yield the member at `path` and all that are below it, or by default every member."""
        path = self.top if path is None else path
        key = sort_key(path)
        first = max(0, bisect_right(self._keys, key) - 1)
        for offset in self._offsets[first:]:
            for member in parse_page(self._read_page(offset)):
                if is_within(member.path, path):
                    yield member
                elif sort_key(member.path) > key:
                    return

    def _read_page(self, offset: int) -> bytes:
        head = self._read(offset, BLOCK) if offset + BLOCK <= self._size else b""
        if not head.startswith(tar.mark(self._set_id, offset, tar.PAGE)):
            raise tar.malformed("a page of its index is missing")
        size = page_size(head)
        if offset + size > self._size:
            raise tar.malformed("a page of its index is cut short")
        return self._read(offset, size)


def _parse_table(table: bytes) -> tuple[list[int], list[bytes]]:
    """Return the offset of each page, and the sort key of its first member."""
    offsets, keys = [], []
    position = 0
    while position + _TABLE_ROW.size <= len(table):
        offset, size = _TABLE_ROW.unpack_from(table, position)
        position += _TABLE_ROW.size + size
        offsets.append(offset)
        keys.append(sort_key(table[position - size : position]))
    if position != len(table) or not keys:
        raise tar.malformed("the table of its index is cut short")
    return offsets, keys
