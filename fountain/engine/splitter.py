"""Splits an input into stripes, front to back, without needing to know its length."""

import time
from typing import NamedTuple, Protocol

import xxhash

from fountain.engine.stripe_sizes import StripeSizer
from fountain.errors import LimitError
from fountain.format.limits import MAX_STRIPES
from fountain.format.packet import Buffer, Header
from fountain.format.record import Label, Record
from fountain.format.shape import Shape
from fountain.kernels.memory import CACHED_BYTES, allocate
from fountain.messages import Option

_SMALL_INPUT = 1 << 20
"""Up to this size, mapping memory or asking for huge pages costs more than it saves."""


class ByteReader(Protocol):
    """Bytes that arrive in order."""

    def read(self, buffer: memoryview) -> int:
        """Fill the start of `buffer`, and return the count, which is 0 only at the end."""

    def wait(self, seconds: float | None) -> bool:
        """Return True if `read` became ready in time."""


class DataSource(Protocol):
    """What the splitter needs of an input. `storage.inputs.Input` is one."""

    @property
    def pipe(self) -> ByteReader: ...

    @property
    def label(self) -> Label: ...

    @property
    def size(self) -> int | None:
        """The length, if it is known in advance."""

    def check(self) -> None:
        """Raise an error if the bytes that were read cannot be trusted."""

    def rewind(self) -> None:
        """Go back to the first byte, or raise an error."""


class InputStripe(NamedTuple):
    """A stripe whose share of the input is at the start of `blocks`, its k data blocks."""

    shape: Shape
    record: Record
    blocks: memoryview
    slot: int = 0
    """Which of the splitter's buffers holds it."""

    def seal(self) -> None:
        """Add the padding, the record and the digest. Call it once, before encoding.

        It is a step of its own so that threads can hash their stripes at the same time.
        """
        self.record.seal(self.blocks)

    def header(self) -> Header:
        """Return the header of the stripe's packets, with index 0."""
        return self.shape.header(self.record.set_id, self.record.stripe)


class StripeSplitter:
    """Reads a source one stripe at a time.

    With `flush`, a stripe is closed early rather than keep a byte waiting for that many seconds.
    """

    def __init__(
        self, source: DataSource, sizer: StripeSizer, set_id: int, flush: float | None = None
    ) -> None:
        self._source = source
        self._sizer = sizer
        self._set_id = set_id
        self._flush = flush
        self._buffers: dict[int, memoryview] = {}
        self._next_buffer = self._allocate()
        self._reset()

    def _reset(self) -> None:
        self.size = 0
        """Bytes in the stripes taken so far."""
        self.digest: bytes | None = None
        """The input's digest, once its last stripe has been taken."""
        self._number = 0
        self._read_ahead = 0
        self._hasher = xxhash.xxh3_128()
        self._deadline: float | None = None
        self._ended = False

    def rewind(self) -> None:
        """Start again at the first stripe."""
        self._source.rewind()
        self._reset()

    def take(self, slot: int = 0) -> InputStripe | None:
        """Return the next stripe, unsealed, or None after the last.

        Its buffer is the caller's until the same `slot` is passed again.
        """
        if self.digest is not None:
            return None
        buffer = self._next_buffer
        self._next_buffer = self._buffers.get(slot) or self._allocate()
        self._buffers[slot] = buffer

        capacity = self._sizer.full.capacity
        length = self._fill(buffer, self._read_ahead, capacity)
        self._read_ahead = 0
        if length == capacity:
            tail = self._fill(self._next_buffer, 0, self._sizer.lookahead)
            if self._ended and tail and self._sizer.merges(tail):
                buffer[length : length + tail] = self._next_buffer[:tail]
                length += tail
            else:
                self._read_ahead = tail

        self._deadline = None
        if self._flush is not None and self._read_ahead:
            self._deadline = time.monotonic() + self._flush
        return self._close_stripe(buffer, length, slot)

    def _allocate(self) -> memoryview:
        size = self._sizer.full.size
        if self._sizer.lookahead > 1:
            size *= 2  # room for a merged tail
        small = self._source.size is not None and self._source.size <= _SMALL_INPUT
        return allocate(size, dense=not small)

    def _fill(self, buffer: memoryview, filled: int, wanted: int) -> int:
        """Read until `wanted` bytes, the end or the deadline. Return how many the buffer holds."""
        reader = self._source.pipe
        while filled < wanted and not self._ended:
            if self._deadline is not None and not reader.wait(self._deadline - time.monotonic()):
                break
            count = reader.read(buffer[filled:wanted])
            filled += count
            self._ended = count == 0
            if self._flush is not None and self._deadline is None:
                self._deadline = time.monotonic() + self._flush
        return filled

    def _close_stripe(self, buffer: memoryview, length: int, slot: int) -> InputStripe:
        if self._number == MAX_STRIPES:
            raise LimitError(
                "a set has at most {most:,} stripes; raise {k} or {packet_size}",
                most=MAX_STRIPES,
                k=Option("k"),
                packet_size=Option("packet_size"),
            )
        self._hasher.update(buffer[:length])
        last = self._ended and not self._read_ahead
        if last:
            self._source.check()
            self.digest = self._hasher.digest()
        label = self._source.label
        record = Record(label, self._set_id, self._number, self.size, length, self.digest)
        self._number += 1
        self.size += length
        shape = self._sizer.shape(length, last)
        return InputStripe(shape, record, buffer[: shape.size], slot)


def split_bytes(data: Buffer, sizer: StripeSizer, set_id: int, label: Label) -> list[InputStripe]:
    """Return the sealed stripes of data that is all in memory, each in a buffer of its own.

    They equal what a `StripeSplitter` makes of the same bytes. The buffers have the stripes' exact
    sizes, which keeps a small input cheap.
    """
    view = memoryview(data)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    shapes = [shape for shape, count in sizer.shapes(len(view)) for _ in range(count)]
    stripes = []
    offset = 0
    hasher = xxhash.xxh3_128()
    for number, shape in enumerate(shapes):
        last = number == len(shapes) - 1
        length = len(view) - offset if last else shape.capacity
        size = shape.size
        blocks = memoryview(bytearray(size)) if size <= _SMALL_INPUT else allocate(size)
        for start in range(0, length, CACHED_BYTES):
            piece = view[offset + start : offset + min(length, start + CACHED_BYTES)]
            blocks[start : start + len(piece)] = piece
            hasher.update(piece)
        record = Record(label, set_id, number, offset, length, hasher.digest() if last else None)
        record.seal(blocks)
        stripes.append(InputStripe(shape, record, blocks, number))
        offset += length
    return stripes
