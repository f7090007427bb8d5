"""The parts of uploads, which share one budget of memory and go to disk beyond it."""

import io
import os
import threading
from collections.abc import Callable, Iterator

from fountain.errors import LimitError, UsageError
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.drafts import FileDraft

# The limits of S3.
SMALLEST_PART = 5 << 20
LARGEST_PART = 5 << 30
MOST_PARTS = 10_000

_PAGE = 64 << 10
_FILLING_MEMORY = 88 << 20
_SENDING_MEMORY = 64 << 20
_MOST_SENDING = 16
_FILE_NAME = "(a chunk that waits for its upload; TMPDIR says where)"
"""The file is never committed, so only errors show this."""


def part_size(number: int, total: int | None) -> int:
    """Return the size of part `number`, from 0, of an object of about `total` bytes.

    Parts are equal, as some stores demand, given a total or FOUNTAIN_PART_SIZE. Otherwise they
    double with every thousand, which reaches 5 TB.
    """
    fixed = _configured_part_size()
    even = max(fixed, SMALLEST_PART, -(-(total or 0) // (MOST_PARTS - 1000)))
    if number >= MOST_PARTS or even > LARGEST_PART:
        raise LimitError("a chunk is too large for an object store; raise {k}", k=Option("k"))
    return even if fixed or total is not None else SMALLEST_PART << number // 1000


def _configured_part_size() -> int:
    text = os.environ.get("FOUNTAIN_PART_SIZE")
    if text and not (text.isdecimal() and SMALLEST_PART <= int(text) << 20 <= LARGEST_PART):
        raise UsageError("FOUNTAIN_PART_SIZE takes a number of MiB, from 5 to 5120")
    return int(text or 0) << 20


class _MemoryBudget:
    """Counted in pages, which are used again: freed memory would not go back to the system."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.filling = self.sending = self.senders = 0
        self.spare: list[memoryview] = []


_budget = _MemoryBudget()


class Part:
    """Filled by `append`, then `dispatch`ed and read by any number of tries, then `release`d.

    Its start is in pages, and whatever they had no room for is in a temporary file.
    """

    def __init__(self) -> None:
        self.size = 0
        self._pages: list[memoryview] = []
        self._file: FileDraft | None = None
        self._dispatched = self._released = False

    def append(self, data: memoryview) -> None:
        with _budget.changed:
            if self._released:
                return
            while data and self._file is None:
                used = self.size % _PAGE
                if used or self._add_page():
                    count = min(len(data), _PAGE - used)
                    self._pages[-1][used : used + count] = data[:count]
                    data = data[count:]
                    self.size += count
                else:
                    self._file = FileDraft(
                        os.path.join(system.temporary_folder(), _FILE_NAME), sync=False
                    )
        if self._file is not None:
            self._file.write([data])
            self.size += len(data)

    def _add_page(self) -> bool:
        if _budget.filling >= _FILLING_MEMORY // _PAGE:
            return False
        _budget.filling += 1
        spare = _budget.spare
        self._pages.append(spare.pop() if spare else memoryview(bytearray(_PAGE)))
        return True

    def dispatch(self) -> None:
        """Wait until few enough parts are on their way."""
        with _budget.changed:
            _budget.changed.wait_for(
                lambda: (
                    _budget.senders < _MOST_SENDING and _budget.sending < _SENDING_MEMORY // _PAGE
                )
            )
            if not self._released and not self._dispatched:
                self._dispatched = True
                _budget.filling -= len(self._pages)
                _budget.sending += len(self._pages)
                _budget.senders += 1

    def pieces(self) -> Iterator[bytes]:
        """Yield all its bytes, a page at a time."""
        for offset in range(0, self.size, _PAGE):
            yield self.read(offset, _PAGE)

    def read(self, offset: int, size: int) -> bytes:
        """Return up to `size` bytes from `offset`."""
        pages, end = self._pages, min(offset + size, self.size)
        paged = len(pages) * _PAGE
        pieces: list[bytes | memoryview] = [
            pages[start // _PAGE][max(offset - start, 0) : end - start]
            for start in range(offset - offset % _PAGE, min(end, paged), _PAGE)
        ]
        if self._file is not None and end > paged:
            with self._file.descriptor() as fd:
                start = max(offset, paged)
                pieces.append(system.read_at(fd, end - start, start - paged))
        return b"".join(pieces)

    def release(self) -> None:
        """Give its memory back to the budget, and drop its file."""
        with _budget.changed:
            if self._released:
                return
            pages, self._pages, self._released = self._pages, [], True
            if self._dispatched:
                _budget.sending -= len(pages)
                _budget.senders -= 1
            else:
                _budget.filling -= len(pages)
            _budget.spare += pages
            if not _budget.filling and not _budget.sending:
                _budget.spare.clear()
            _budget.changed.notify_all()
        if self._file is not None:
            self._file.discard()


class Body(io.RawIOBase):
    """A part as a binary file. It calls `on_read` at each read, as a sign of progress."""

    def __init__(self, part: Part, on_read: Callable[[], None]) -> None:
        self._part = part
        self._on_read = on_read
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._part.size)[whence]
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        left = max(0, self._part.size - self._position)
        data = self._part.read(self._position, left if size is None or size < 0 else size)
        self._position += len(data)
        self._on_read()
        return data
