"""One copy of a chunk in a source, and how an undisturbed one is recognized by its two ends."""

from fountain.errors import FountainError
from fountain.format import packet
from fountain.format.description import (
    ENDING_SIZE,
    NO_PROMISE,
    ChunkLayout,
    Description,
    Promise,
    is_recoded,
    layout_of,
)
from fountain.format.packet import HEADER_SIZE, Run
from fountain.kernels.framing import packets as framing
from fountain.storage.sources import Source

FIRST_READ = 512
"""The bytes read from the start of a source, which nearly always hold a chunk's whole head."""
_READ_WHOLE = 16 << 10
"""Up to this size, one read of a whole file costs less than a read of each end."""


class ChunkCopy:
    """One chunk, or what is left of it, in one source."""

    __slots__ = (
        "chunk",
        "content",
        "end",
        "head",
        "intact_bytes",
        "last_position",
        "layout",
        "promise",
        "source",
        "start",
        "tail",
        "unscanned",
    )

    def __init__(self, source: Source, chunk: int, start: int) -> None:
        self.source = source
        self.chunk = chunk
        self.start = start
        self.end = start
        self.head: Description | None = None
        self.tail: Description | None = None
        self.layout: ChunkLayout | None = None
        self.promise = NO_PROMISE
        self.unscanned = False
        """Whether only its ends were read. Its layout then says where its packets should be."""
        self.content: bytes | None = None
        """All of a small, unscanned copy, if it was kept so that it need not be read again."""
        self.intact_bytes = 0
        """The bytes in its own intact packets."""
        self.last_position = -2
        """Where its latest packet belongs in a chunk's order. An earlier one starts a new copy."""

    def is_complete(self, foreign_bytes: int = 0) -> bool:
        """Return True if every packet is there, with only so many other bytes between them."""
        if self.unscanned:
            return True
        if self.layout is None or self.tail is None or self.head != self.tail.as_head():
            return False
        return self.intact_bytes == self.end - self.start - foreign_bytes == self.layout.size


def first_packet(source: Source) -> Run | None:
    """Return the intact packet at the very start of a source, if there is one."""
    start = source.read(0, FIRST_READ)
    if len(start) < HEADER_SIZE:
        return None
    size = packet.Header.read(start).size
    if size <= len(start):
        return packet.parse_packet(start[:size])
    runs, consumed, wanted = packet.find_runs(start, final=False)
    header_is_sound = not runs and consumed == 0 and wanted > len(start)
    return packet.parse_packet(source.read(0, wanted)) if header_is_sound else None


def read_description(run: Run | None, kind: int) -> Description | None:
    """Return the description in an intact head or tail, or None for any other packet."""
    if run is None or run.header.kind != kind or run.header.unsupported():
        return None
    try:
        return Description.read(run.header, run.payload)
    except FountainError:
        return None


class EndsReader:
    """Recognizes undisturbed chunks by their ends.

    A set's chunks mostly come one after another, and their ends differ only in the index. So each
    source is first compared with the last chunk that was parsed.
    """

    def __init__(self, bytes_to_keep: int) -> None:
        self._bytes_to_keep = bytes_to_keep
        self._last: ChunkCopy | None = None
        self._head = self._tail = (b"", b"")
        """The header and the payload of each end of the last chunk."""
        self._chunk_count = 0

    def read_sibling(self, source: Source) -> ChunkCopy | None:
        """Return the chunk that a source is, if it is another of the last chunk's kind."""
        last = self._last
        if last is None or source.size != last.end or source.remote:
            return None
        tail_size = HEADER_SIZE + len(self._tail[1])
        if source.size <= _READ_WHOLE:
            start = end = source.read(0, source.size)
        else:
            start = source.read(0, tail_size)
            end = source.read(source.size - tail_size, tail_size)
        chunk = _key_if_same(start[: tail_size - ENDING_SIZE], *self._head)
        if chunk is None or chunk >= self._chunk_count:
            return None
        if _key_if_same(end[-tail_size:], *self._tail) != chunk:
            return None
        copy = _unscanned(source, chunk, last.head, last.tail, last.layout, last.promise)
        if len(start) == source.size <= self._bytes_to_keep:
            self._bytes_to_keep -= source.size
            copy.content = bytes(start)
        return copy

    def read(self, source: Source, first: Run) -> ChunkCopy | None:
        """Return the chunk that a source is, if its head `first`, its tail and its size agree."""
        head = read_description(first, packet.HEAD)
        tail_size = first.header.size + ENDING_SIZE
        if head is None or source.size < 2 * tail_size:
            return None
        last = packet.parse_packet(source.read(source.size - tail_size, tail_size))
        tail = read_description(last, packet.TAIL)
        chunk = first.header.chunk
        if last is None or tail is None or last.header.chunk != chunk or head != tail.as_head():
            return None
        layout = layout_of(tail, chunk)
        if layout.size != source.size:
            return None
        copy = _unscanned(source, chunk, head, tail, layout, Promise.read(first.header))
        if not is_recoded(chunk):
            self._last = copy
            self._head = bytes(first.data[:HEADER_SIZE]), bytes(first.payload)
            self._tail = bytes(last.data[:HEADER_SIZE]), bytes(last.payload)
            self._chunk_count = tail.shape.code.k + tail.counts[-1]
        return copy


def _key_if_same(data: memoryview, header: bytes, payload: bytes) -> int | None:
    """Return the key of an intact packet that is this header and payload, but for its key."""
    its_header = data[:HEADER_SIZE]
    if bytes(data[HEADER_SIZE:]) != payload or not framing.intact(its_header, payload):
        return None
    return framing.key_if_same_header(its_header, header)


def _unscanned(
    source: Source,
    chunk: int,
    head: Description | None,
    tail: Description | None,
    layout: ChunkLayout | None,
    promise: Promise,
) -> ChunkCopy:
    copy = ChunkCopy(source, chunk, 0)
    copy.head = head
    copy.tail = tail
    copy.layout = layout
    copy.promise = promise
    copy.end = copy.intact_bytes = source.size
    copy.unscanned = True
    return copy
