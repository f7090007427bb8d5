"""open: read any part of a stored file, without restoring the rest."""

import errno
import io
import operator
import os
from typing import BinaryIO

from fountain.context import Context, Warn
from fountain.sets.decode_parts import only_set
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.finding.stream_layout import predict_stream
from fountain.sets.reading.range_reader import RangeReader
from fountain.sets.selection import Selector, find_sets


def open(sources: Sources, *, set: str | None = None, warn: Warn | None = None) -> BinaryIO:
    """Return the file of the one set in `sources`, or of the one that `set` names, for reading.

    It is binary and seekable, and a stored folder is its tar. Only the stripes that are needed are
    read, and each is checked by its digest. A read raises NotEnoughDataError if its bytes are lost.
    """
    executor = Executor(Context(warn=warn))
    selector = Selector.of(set, None)
    given = normalize_sources(sources)
    selection = find_sets(given, selector, "open", executor, trust_names=True, skim=predict_stream)
    reader = RangeReader(only_set(selection, executor), selection.places, executor.context)
    return io.BufferedReader(_StoredFile(reader))


class _StoredFile(io.RawIOBase):
    def __init__(self, reader: RangeReader) -> None:
        self._reader = reader
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = operator.index(offset)
        if whence == os.SEEK_CUR:
            position += self._position
        elif whence == os.SEEK_END:
            position += self._reader.size
        elif whence != os.SEEK_SET:
            raise ValueError(f"whence takes 0, 1 or 2, not {whence}")
        if position < 0:  # zipfile expects the error that a real file gives
            raise OSError(errno.EINVAL, "the position is before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        # One stripe at a time, so that filling a buffer never reaches into a stripe that is lost.
        piece = next(self._reader.pieces(self._position, self._position + len(buffer)), b"")
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def readall(self) -> bytes:
        data = io.BytesIO()
        data.writelines(self._reader.pieces(self._position))
        self._position += data.tell()
        return data.getvalue()

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._reader.close()
