"""The description at both ends of a chunk, and the layout of the chunk that follows from it."""

import struct
from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from fountain.codes import registry
from fountain.errors import LimitError
from fountain.format.limits import MAX_CHUNKS, MAX_EXTENSIONS, MAX_PACKET, MAX_STRIPES
from fountain.format.packet import HEAD, HEADER_SIZE, TAIL, Buffer, Header
from fountain.format.record import Label
from fountain.format.shape import Shape, coefficient_size
from fountain.kernels.framing import packets as framing

if TYPE_CHECKING:
    from fountain.format.inner import Inner

_FIELDS = struct.Struct("<IBBIBHI")
_ENDING = struct.Struct("<Q16s")
ENDING_SIZE = _ENDING.size
_SURVIVE_BITS = 20
_LAST_REVISION = (1 << 32 - _SURVIVE_BITS) - 1


def is_recoded(chunk: int) -> bool:
    """Return True if a chunk number, `index | batch << 32`, is a recoded chunk's."""
    return chunk >> 32 != 0


class Promise(NamedTuple):
    """How many places a set must be able to lose. Of its chunks' promises, the greatest holds.

    It stands where the header of a head or tail would have a stripe's number.
    """

    revision: int = 0
    survive: int = 0

    @classmethod
    def read(cls, header: Header) -> "Promise":
        return cls(*divmod(header.stripe, 1 << _SURVIVE_BITS))

    @property
    def field(self) -> int:
        """The number that a header stores."""
        return self.revision << _SURVIVE_BITS | self.survive

    def changed_to(self, survive: int | None) -> "Promise":
        """Return the promise that replaces this one, or this one if nothing else is asked for."""
        if survive in (None, self.survive):
            return self
        return Promise(min(self.revision + 1, _LAST_REVISION), survive or 0)


NO_PROMISE = Promise()


class Description(NamedTuple):
    """All that is needed to make any chunk of a set from its stripes.

    `shape` is the first stripe's. `counts` is m as first encoded and after each extension up to
    this chunk's; for a recoded chunk, the size of its batch. Only a tail has the size and digest.
    """

    set_id: int
    shape: Shape
    label: Label
    counts: tuple[int, ...]
    inner: "Inner | None" = None
    size: int | None = None
    digest: bytes | None = None

    def for_chunk(self, chunk: int) -> "Description":
        """Return the description as an ordinary chunk holds it: without later extensions."""
        earlier = sum(self.shape.code.k + m <= chunk for m in self.counts)
        return self._replace(counts=self.counts[: earlier + 1])

    def as_head(self) -> "Description":
        """Return the description without what only a tail has."""
        return Description(self.set_id, self.shape, self.label, self.counts, self.inner)

    def pack(self, chunk: int, promise: Promise = NO_PROMISE) -> bytes:
        """Return a chunk's tail if the size is known, and otherwise its head."""
        return self.pack_each([chunk], promise)[0]

    def pack_each(self, chunks: Sequence[int], promise: Promise = NO_PROMISE) -> list[bytes]:
        """Return what `pack` gives for each of these chunks."""
        label = self.label.pack()
        table = self.shape.code.table
        inner = self.inner or (0, 0, 0)
        payload = _FIELDS.pack(self.shape.block, *inner, len(self.counts), len(label), len(table))
        payload += struct.pack(f"<{len(self.counts)}I", *self.counts) + label + table
        if self.size is not None:
            payload += _ENDING.pack(self.size, self.digest)
        kind = HEAD if self.size is None else TAIL
        header = self.shape.header(self.set_id, promise.field)
        header = header._replace(kind=kind, length=len(payload))
        keys = array("Q", chunks)
        return framing.frame_each(header.template(), keys, payload * len(keys), len(payload))

    @classmethod
    def read(cls, header: Header, payload: Buffer) -> "Description":
        """Parse an intact head or tail. Raises LimitError or UnsupportedFormatError."""
        named_code = header.code, header.k, header.m, header.seed, header.parameter
        description = _parse(header.set_id, header.kind == TAIL, named_code, bytes(payload))
        code = description.shape.code
        if header.tag:
            coefficient_size(code)  # raises if the code cannot be recoded
            chunks = description.counts[-1]
            limit = MAX_CHUNKS
        else:
            chunks = code.k + description.counts[-1]
            limit = min(MAX_CHUNKS, code.max_packets)
        if not header.number < chunks <= limit:
            raise LimitError(
                f"a description has chunk {header.number:,} of {chunks:,}; the limit is {limit:,}"
            )
        return description


@lru_cache(maxsize=64)
def _parse(
    set_id: int, is_tail: bool, named_code: tuple[int, int, int, int, int], payload: bytes
) -> Description:
    """Return the description in a payload. A set's chunks all have the same, so it is cached."""
    try:
        block, *inner, extensions, label_size, table_size = _FIELDS.unpack_from(payload)
        counts = struct.unpack_from(f"<{extensions}I", payload, _FIELDS.size)
        label_at = _FIELDS.size + 4 * extensions
        table_at = label_at + label_size
        end = table_at + table_size
        if len(payload) != end + (ENDING_SIZE if is_tail else 0):
            raise struct.error
        label = Label.read(payload[label_at:table_at])
    except struct.error:
        raise LimitError("a description's lengths do not match its packet") from None
    code = registry.from_header(*named_code, payload[table_at:end])
    size, digest = _ENDING.unpack_from(payload, end) if is_tail else (None, None)
    shape = Shape(code, block, label.record_size)
    inner_code = None
    if any(inner):
        from fountain.format.inner import Inner  # for start-up time

        inner_code = Inner(*inner).checked(block)
    return _checked(Description(set_id, shape, label, counts, inner_code, size, digest))


def _checked(description: Description) -> Description:
    shape = description.shape.checked()
    counts = description.counts
    if not 1 <= len(counts) <= MAX_EXTENSIONS or list(counts) != sorted(set(counts)):
        raise LimitError(f"a description's {len(counts)} counts of chunks make no sense")
    if shape.block != shape.length or shape.block > MAX_PACKET:
        raise LimitError(f"a description claims blocks of {shape.length:,} bytes")
    size = description.size or 0
    if size > shape.capacity * MAX_STRIPES or size >= 1 << 63:
        raise LimitError(f"a description claims {size:,} bytes, too many for its stripes")
    return description


def layout_of(tail: Description, chunk: int) -> "ChunkLayout":
    """Return the layout of a chunk with this tail. It differs only for recoded chunks."""
    return _layout(tail, 1 << 32 if is_recoded(chunk) else 0)


@lru_cache(maxsize=64)
def _layout(tail: Description, chunk: int) -> "ChunkLayout":
    return ChunkLayout(tail, chunk)


class ChunkLayout:
    """Where each packet of one undamaged chunk lies, given the description in its tail."""

    def __init__(self, tail: Description, chunk: int) -> None:
        assert tail.size is not None
        self._inner, self._full = tail.inner, tail.shape
        capacity = max(self._full.capacity, 1)
        self.stripes = max(1, -(-tail.size // capacity))
        self._last = self._full.last_of_chunks(tail.size - (self.stripes - 1) * capacity)
        self._extra = coefficient_size(self._full.code) if is_recoded(chunk) else 0
        tail_size = len(tail.pack(chunk))
        self._packets = [self._packet(self._full), self._packet(self._last)]
        self._start = tail_size - ENDING_SIZE
        self._stride = self._extent(self._full)
        self.size = sum(self.extent(self.stripes - 1)) + tail_size

    def shape(self, stripe: int) -> Shape:
        return self._last if stripe == self.stripes - 1 else self._full

    def extent(self, stripe: int) -> tuple[int, int]:
        """Return the offset and size of a stripe's packet, with those that guard it."""
        return self._start + stripe * self._stride, self._extent(self.shape(stripe))

    def packet(self, stripe: int) -> tuple[int, int]:
        """Return the offset and payload length of a stripe's packet alone."""
        front, length = self._packets[stripe == self.stripes - 1]
        return self._start + stripe * self._stride + front, length

    def _packet(self, shape: Shape) -> tuple[int, int]:
        length = shape.length + self._extra
        return self._inner.checks_size(length) if self._inner else 0, length

    def _extent(self, shape: Shape) -> int:
        length = shape.length + self._extra
        return HEADER_SIZE + length + (self._inner.overhead(length) if self._inner else 0)
