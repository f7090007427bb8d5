"""Large, aligned work buffers."""

import mmap
from contextlib import suppress

_HUGE_PAGE = 2 << 20


def allocate(size: int, *, dense: bool = True) -> memoryview:
    """Zeroed, page-aligned memory that costs nothing until it is touched.

    A buffer that is `dense`, and so likely to be filled, asks for huge pages.
    """
    huge = dense and size >= _HUGE_PAGE // 4 and hasattr(mmap, "MADV_HUGEPAGE")
    mapped = -(-size // _HUGE_PAGE) * _HUGE_PAGE if huge else max(size, 1)
    try:
        memory = mmap.mmap(-1, mapped, flags=mmap.MAP_PRIVATE)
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
        """`size` bytes, holding anything, that are the caller's until the next call."""
        if size > len(self._buffer):
            self._buffer = allocate(size)
        return self._buffer[:size]
