"""The parts of uploads, which share one allowance of memory and go to disk beyond it."""

import io
import os
import tempfile
import threading

from ...errors import LimitError
from ..drafts import FileDraft
from .link import Pulse

# The limits of S3.
SMALLEST_PART = 5 << 20
LARGEST_PART = 5 << 30
MOST_PARTS = 10_000

_FILLING_MEMORY = 88 << 20
_SENDING_MEMORY = 64 << 20
_MOST_SENDING = 16


def part_size(number: int, total: int | None) -> int:
    """The size of part `number`, from 0, of an object of about `total` bytes.

    With a total, parts are equal, as some stores demand. Without one, or past it, they double with
    every thousand, which reaches 5 TB.
    """
    even = max(SMALLEST_PART, -(-(total or 0) // (MOST_PARTS - 500)))
    if number >= MOST_PARTS or even > LARGEST_PART:
        raise LimitError("a chunk is too large for an object store; raise -k")
    if total is not None and number * even <= total:
        return even
    return max(even, SMALLEST_PART << number // 1000)


class _Allowance:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.filling = self.sending = self.senders = 0


_allowance = _Allowance()


class Part:
    """Filled by `append`, then `dispatch`ed and read by any number of tries, then `release`d."""

    def __init__(self) -> None:
        self.size = 0
        self._memory = bytearray()
        self._file: FileDraft | None = None
        self._dispatched = self._released = False

    def append(self, data: memoryview) -> None:
        with _allowance.changed:
            if self._released:
                return
            self.size += len(data)
            if self._file is None and _allowance.filling + len(data) <= _FILLING_MEMORY:
                _allowance.filling += len(data)
                self._memory += data
                return
            if self._file is None:
                self._file = FileDraft(os.path.join(tempfile.gettempdir(), "part"), sync=False)
            held, self._memory = self._memory, bytearray()
            _allowance.filling -= len(held)
        self._file.write([memoryview(held), data])

    def dispatch(self) -> None:
        """Wait until few enough parts are on their way."""
        with _allowance.changed:
            while _allowance.senders >= _MOST_SENDING or _allowance.sending >= _SENDING_MEMORY:
                _allowance.changed.wait()
            if not self._released and not self._dispatched:
                self._dispatched = True
                _allowance.filling -= len(self._memory)
                _allowance.sending += len(self._memory)
                _allowance.senders += 1

    def read(self, offset: int, size: int) -> bytes:
        if self._file is None:
            return bytes(memoryview(self._memory)[offset : offset + size])
        with self._file.descriptor() as fd:
            return os.pread(fd, size, offset)

    def release(self) -> None:
        with _allowance.changed:
            if self._released:
                return
            if self._dispatched:
                _allowance.sending -= len(self._memory)
                _allowance.senders -= 1
            else:
                _allowance.filling -= len(self._memory)
            self._released, self._memory = True, bytearray()
            _allowance.changed.notify_all()
        if self._file is not None:
            self._file.discard()


class Body(io.RawIOBase):
    """A part as the file that botocore wants. Being read is its sign of progress."""

    def __init__(self, part: Part, pulse: Pulse) -> None:
        self._part, self._pulse, self._position = part, pulse, 0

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
        self._pulse()
        return data
