"""Reads byte ranges of a set's file, solving only the stripes that hold them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.engine.file_assembler import AssembledFile, FileAssembler, FilePart, Hole
from fountain.errors import FountainError
from fountain.format.packet import UNEVEN
from fountain.format.record import Record
from fountain.sets.finding.id_conflicts import require_one_file
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.finding.stream_layout import rescan_predicted
from fountain.sets.reading.faults import loss_error, warn_about_damage
from fountain.sets.reading.file_reader import ReadResult
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.reading.stripe_read import ChunkInSource, StripeRead

_CACHED_STRIPES = 3
"""Enough for an archive's directory and a member that crosses from one stripe to the next."""
_CACHED_BYTES = 128 << 20


class _Cached(NamedTuple):
    stripe: StripeRead
    parts: list[FilePart]
    """The file's bytes that it gave."""


class RangeReader:
    """Every byte that it returns has passed its stripe's digest. It is for one thread at a time.

    With `partial`, it also returns the intact data blocks of a stripe that cannot be solved.
    The whole file's digest is checked only if its stripes happen to be read in order.
    """

    def __init__(
        self, stored: PacketSet, places: SourcePlaces, context: Context, *, partial: bool = False
    ) -> None:
        if isinstance(stored, ChunkSet):
            require_one_file(stored)
        self.stored = stored
        self.metadata = stored.metadata()
        """It gains the label and the size as stripes are solved."""
        self._places, self._context, self._partial = places, context, partial
        self._reader = SetReader(stored, context, place_of=places.place_of)
        self._numbers = list(stored.stripes())
        self._cache: dict[int, _Cached] = {}
        """By stripe number, the most recently used last."""
        self._may_rescan = isinstance(stored, StreamSet)
        self._damaged: set[ChunkInSource] = set()
        self._wrong: set[ChunkInSource] = set()
        self._hasher = xxhash.xxh3_128()
        self._hashed_stripes = 0
        self._is_mixed = False
        """Whether stripes have proved to be of different files."""

    @property
    def size(self) -> int:
        """The file's size. Raises NotEnoughDataError if the end of the set is lost."""
        if self.metadata.size is None:
            last = self._load(self._numbers[-1]).stripe if self._numbers else None
            if self.metadata.size is None:
                raise self._loss(last, [])
        return self.metadata.size

    def read(self, offset: int, size: int) -> bytes:
        """Return `size` bytes, or fewer at the end of the file."""
        return b"".join([bytes(piece) for piece in self.pieces(offset, offset + size)])

    def pieces(self, start: int, end: int | None = None) -> Iterator[memoryview]:
        """Yield the bytes from `start` to `end` or the file's end. Each is valid until the next.

        Raises NotEnoughDataError at the first byte that is missing.
        """
        while (end is None or start < end) and (piece := self._piece_at(start, end)):
            yield piece
            start += len(piece)

    def _piece_at(self, start: int, end: int | None) -> memoryview | None:
        """Return some bytes from `start` on, or None at the end of the file."""
        if self._is_past_end(start):
            return None
        cached = self._find(start)
        for offset, data in cached.parts if cached and not self._is_mixed else ():
            if offset <= start < offset + len(data):
                return data[start - offset : None if end is None else end - offset]
        if self._is_past_end(start):
            return None
        raise self._loss(cached.stripe if cached else None, [(start, end or self.metadata.size)])

    def _is_past_end(self, position: int) -> bool:
        size = self.metadata.size
        return size is not None and position >= size and not self._is_mixed

    def _find(self, position: int) -> _Cached | None:
        """Return the stripe that should hold a byte, or the last if the byte lies beyond."""
        for number, cached in self._cache.items():
            record = cached.stripe.record
            if record is not None and record.offset <= position < record.end:
                return self._load(number)
        full = self.metadata.full_shape
        if self._numbers and full is not None and full.capacity and not full.flags & UNEVEN:
            return self._load(min(position // full.capacity, self._numbers[-1]))
        return self._bisect(position)

    def _bisect(self, position: int) -> _Cached | None:
        """Find a byte's stripe by the records, where nothing else gives the stripes' offsets."""
        numbers, unsolved = self._numbers, None
        while numbers:
            middle = len(numbers) // 2
            cached = self._load(numbers[middle])
            record = cached.stripe.record
            if record is None:
                unsolved = numbers[middle]
                numbers = numbers[:middle] + numbers[middle + 1 :]
            elif position < record.offset:
                numbers = numbers[:middle]
            elif position >= record.end:
                numbers = numbers[middle + 1 :]
            else:
                return cached
        return None if unsolved is None else self._load(unsolved)

    def _load(self, number: int) -> _Cached:
        cached = self._cache.pop(number, None) or self._read_stripe(number)
        self._cache[number] = cached
        return cached

    def _read_stripe(self, number: int) -> _Cached:
        stripe = self._reader.read_stripe(number, self._free_buffers())
        if stripe.record is None and self._rescan():
            stripe = self._reader.read_stripe(number, stripe)
        self._damaged.update(stripe.damaged)
        self._wrong.update(stripe.wrong_chunks())
        if stripe.record is not None:
            self._check(stripe.record, stripe.content)
            return _Cached(stripe, [(stripe.record.offset, stripe.content)])
        assembler = FileAssembler(
            self.metadata.size, self.metadata.full_shape, partial=self._partial
        )
        return _Cached(stripe, assembler.add_stripe(stripe))

    def _free_buffers(self) -> StripeRead | None:
        """Return the buffers of the least recently used stripe, if the cache is full."""
        full = self.metadata.full_shape
        most = min(_CACHED_STRIPES, _CACHED_BYTES // full.coded_size) if full else _CACHED_STRIPES
        if len(self._cache) < max(1, most):
            return None
        return self._cache.pop(next(iter(self._cache))).stripe

    def _rescan(self) -> bool:
        """Scan a stream whose layout was predicted, once. Return False if there is no need."""
        if not self._may_rescan:
            return False
        self._may_rescan = False
        for source in list(self.stored.sources):
            with suppress(OSError):  # The reader names a source that fails.
                for run in rescan_predicted(source, self.stored.id):
                    self.stored.add_run(source, run)
        return True

    def _check(self, record: Record, content: memoryview) -> None:
        """Compare a solved stripe with the others: two files may have been given one set id."""
        known = self.metadata.record
        self._is_mixed |= known is not None and known.label != record.label
        if record.stripe == self._hashed_stripes:
            self._hasher.update(content)
            self._hashed_stripes += 1
            self._is_mixed |= record.file_digest not in (None, self._hasher.digest())
        self.metadata = self.metadata.with_record(record)

    def _result(self, stripe: StripeRead | None, holes: Sequence[Hole]) -> ReadResult:
        """Describe the reading so far, as far as it concerns one stripe."""
        decoder = stripe.decoder if stripe and stripe.record is None else None
        code = self.metadata.code
        margin = decoder.margin() if decoder else -code.k if code else -1
        file = AssembledFile(
            lost=True,
            holes=holes,
            record=self.metadata.record,
            margin=min(margin, -1),
            rank=None,
            mismatch=self._is_mixed or (decoder is not None and decoder.ready()),
            stripe_absent=decoder is None,
            any_stripe=True,
            any_data=False,
        )
        unreadable = list(self._reader.unreadable.items())
        damaged, wrong = frozenset(self._damaged), frozenset(self._wrong)
        return ReadResult(self.metadata, file, damaged, wrong, unreadable)

    def _loss(self, stripe: StripeRead | None, holes: Sequence[Hole]) -> FountainError:
        return loss_error(self.stored, self._result(stripe, holes), self._places)

    def close(self) -> None:
        """Warn of the damage that was met, and close the sources."""
        warn_about_damage(self.stored, self._result(None, []), self._context)
        self._cache.clear()
        self.stored.close()
