"""The spool: temporary storage for what came through a pipe and cannot be used yet."""

from collections.abc import Sequence
from typing import IO

from fountain.format.packet import Buffer
from fountain.storage import descriptors, system
from fountain.storage.drafts import writing
from fountain.storage.sources import Source

_IN_MEMORY = 4 << 20


class Spool(Source):
    """A source that grows. Past a few megabytes it moves to a nameless temporary file."""

    def __init__(self, path: str) -> None:
        self.path, self.size = path, 0
        self.identity = self
        self._memory = bytearray()
        self._file: IO[bytes] | None = None

    def append(self, data: Buffer) -> int:
        """Add bytes and return their offset."""
        offset = self.size
        if self._file is None and offset + len(data) <= _IN_MEMORY:
            self._memory += data
        else:
            import tempfile

            with writing("a temporary file (TMPDIR says where)"):
                self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                descriptors.write_all(self._file.fileno(), [self._memory, data])
            self._memory = bytearray()
        self.size += len(data)
        return offset

    def truncate(self, size: int) -> None:
        """Drop the bytes after the first `size`."""
        del self._memory[size:]
        if self._file is not None:
            self._file.truncate(self._file.seek(size))
        self.size = size

    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        if self._file is not None:
            return system.read_into(self._file.fileno(), buffers, offset)
        count = 0
        for buffer in buffers:
            part = self._memory[offset + count : offset + count + len(buffer)]
            buffer[: len(part)] = part
            count += len(part)
        return count

    def close(self) -> None:
        """Do nothing: the bytes cannot be read again from anywhere else."""

    def clear(self) -> None:
        """Drop all the bytes."""
        if self._file is not None:
            self._file.close()
        self._memory, self._file, self.size = bytearray(), None, 0

    def __del__(self) -> None:
        self.clear()
