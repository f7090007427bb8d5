"""A file that is arriving: its stripes, in any order, go to a draft that has no name yet."""

import os
from collections.abc import Iterator

import xxhash

from fountain.errors import LimitError, NotEnoughDataError
from fountain.format.record import Record
from fountain.messages import Option
from fountain.storage import descriptors, system
from fountain.storage.drafts import FileDraft, writing
from fountain.text import amount

_READ_SIZE = 1 << 20


class IncomingFile:
    """Raises FountainError if the stripes do not make a file, or it cannot be written."""

    def __init__(self, set_id: int, folder: str, max_size: int, sync: bool) -> None:
        self.set_id = set_id
        self.folder = folder
        self.record: Record | None = None
        """That of the file's last stripe if it has come, and otherwise of the latest."""
        self._max_size = max_size
        self._sync = sync
        self.draft: FileDraft | None = None
        self._next_stripe = 0
        self._joined = 0  # the bytes in the stripes before `_next_stripe`
        self._ahead: dict[int, tuple[int, int]] = {}
        self._hasher = xxhash.xxh3_128()
        self._hashed = 0

    @property
    def stripes_ahead(self) -> int:
        """How many stripes have come before an earlier one."""
        return len(self._ahead)

    @property
    def is_complete(self) -> bool:
        """Whether every stripe has come. `check` says if they are right."""
        last = self.record
        return bool(last and last.file_digest and self._next_stripe > last.stripe)

    def add(self, record: Record, content: memoryview) -> None:
        """Write a solved stripe, which has not been added before."""
        if self.record is None or self.record.file_digest is None:
            self.record = record
        if record.end > self._max_size:
            raise LimitError(
                "it is larger than {limit}; raise {option}",
                limit=amount(self._max_size),
                option=Option("max_size"),
            )
        if self.draft is None:
            with writing(self.folder):
                os.makedirs(self.folder, exist_ok=True)  # a consumer may have moved it away
            path = os.path.join(self.folder, f"{self.set_id:016x}")
            self.draft = FileDraft(path, record.label.mode, sync=self._sync)
        with self.draft.descriptor() as fd:
            if os.lseek(fd, 0, os.SEEK_END) == record.offset:
                descriptors.append_sparse(fd, content)
            else:
                descriptors.write_at(fd, content, record.offset)
        if record.stripe == self._next_stripe and record.offset == self._hashed:
            self._hasher.update(content)
            self._hashed = record.end

        self._ahead[record.stripe] = (record.offset, record.end)
        while self._next_stripe in self._ahead:
            start, end = self._ahead.pop(self._next_stripe)
            if start != self._joined:
                raise _mismatch()
            self._joined = end
            self._next_stripe += 1

    def check(self) -> None:
        """Raise NotEnoughDataError unless the complete file matches its digest."""
        assert self.record is not None
        for piece in self.pieces(self._hashed):
            self._hasher.update(piece)
        # A stripe past the last one may have overwritten bytes that were already hashed.
        has_extra_stripes = self._ahead or self._joined != self.record.end
        if has_extra_stripes or self._hasher.digest() != self.record.file_digest:
            raise _mismatch()

    def pieces(self, start: int = 0) -> Iterator[bytes]:
        """Yield the file's bytes from `start` on."""
        assert self.draft is not None
        for offset in range(start, self._joined, _READ_SIZE):
            with self.draft.descriptor() as fd:
                piece = system.read_at(fd, min(_READ_SIZE, self._joined - offset), offset)
            yield piece

    def close(self) -> None:
        """Drop the draft, unless it was delivered."""
        if self.draft is not None:
            self.draft.discard()


def _mismatch() -> NotEnoughDataError:
    return NotEnoughDataError("its stripes do not match the file's digest")
