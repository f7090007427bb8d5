"""Work buffers."""

import mmap
from contextlib import suppress

CACHED_BYTES = 1 << 18
"""So many bytes stay in the CPU's cache between two passes, such as a copy and a checksum."""

_HUGE_PAGE = 2 << 20
_LARGEST_ON_HEAP = 384 << 10
"""Mapping a smaller buffer takes longer than all the work that is done in it."""


def allocate(size: int, *, dense: bool = True) -> memoryview:
    """Return zeroed memory. Unless small, it is page-aligned and costs nothing until touched.

    A buffer that is `dense`, and so likely to be filled, asks for huge pages.
    """
    if size <= _LARGEST_ON_HEAP:
        return memoryview(bytearray(size))
    huge = dense and size >= _HUGE_PAGE // 4 and hasattr(mmap, "MADV_HUGEPAGE")
    mapped = -(-size // _HUGE_PAGE) * _HUGE_PAGE if huge else size
    try:
        memory = mmap.mmap(-1, mapped, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size} bytes") from error
    if huge:
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)[:size]


class Scratch:
    """One buffer that is used again and again, and grows when it must."""

    def __init__(self) -> None:
        self._buffer = memoryview(bytearray())

    def take(self, size: int) -> memoryview:
        """Return `size` bytes, holding anything, that are the caller's until the next call."""
        if size > len(self._buffer):
            self._buffer = allocate(size)
        return self._buffer[:size]
