"""The three things that sources hold: a chunk set, a stream or a repair file.

Each may lie in any number of sources. Two of different types are never one, whatever their ids.
"""

import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, TypeAlias

from fountain.errors import FountainError
from fountain.format import packet
from fountain.format.description import NO_PROMISE, Description, Promise, is_recoded, layout_of
from fountain.format.limits import MAX_CHUNKS
from fountain.format.packet import Run
from fountain.format.packet_index import PacketIndex
from fountain.format.shape import Shape, shape_of
from fountain.sets.finding.chunk_copy import ChunkCopy
from fountain.sets.finding.metadata import SetMetadata, vote
from fountain.storage.scanner import scan
from fountain.storage.sources import Source

Extent = tuple[Source, int, int]
"""A source, an offset and a size."""

_ORDER_IN_STRIPE = {packet.FRONT_CHECKS: 0, packet.PARITY: 2, packet.BACK_CHECKS: 3}
_ORDER_OF_ENDS = {packet.HEAD: -1, packet.TAIL: 1 << 40}


class ForeignPackets(NamedTuple):
    """Intact packets, end to end, that this release does not use: optional ones, or newer ones."""

    offset: int
    size: int
    set_id: int
    optional: bool


def foreign_packets(run: Run) -> ForeignPackets | None:
    """Return the run as foreign packets, or None if it is damaged or of a kind that is used."""
    header = run.header
    optional = header.kind in packet.OPTIONAL_KINDS
    misplaced = header.kind in packet.REPAIR_FILE_KINDS
    if run.intact and (optional or misplaced or header.unsupported()):
        return ForeignPackets(run.offset, run.end - run.offset, header.set_id, optional)
    return None


class RepairFileSet:
    """The files that hold the packets of one repair file id. `trees/` reads them."""

    kind = "repair file"

    def __init__(self, set_id: int) -> None:
        self.id = set_id
        self.sources: dict[Source, int] = {}
        """Each source, with the offset of the first of these packets in it."""
        self.packet_count = 0

    @property
    def hex_id(self) -> str:
        return f"{self.id:016x}"

    @property
    def paths(self) -> list[str]:
        return [source.path for source in self.sources]

    def add_run(self, source: Source, run: Run) -> None:
        """Enter packets that a scan found."""
        self.sources.setdefault(source, run.offset)
        self.packet_count += run.packets

    def only(self, keep: Callable[[Source, int], bool]) -> "RepairFileSet | None":
        """Return the set with only the sources that pass, given their first offset, or None."""
        kept = RepairFileSet(self.id)
        kept.sources = {s: start for s, start in self.sources.items() if keep(s, start)}
        return kept if kept.sources else None

    def merge(self, other: "RepairFileSet") -> None:
        """Take in what was found of the same set in other sources."""
        self.sources.update(other.sources)
        self.packet_count += other.packet_count


class PacketSet(ABC):
    """What chunk sets and streams share: sources, and an index of each stripe's blocks."""

    kind: ClassVar[str]

    def __init__(self, set_id: int) -> None:
        self.id = set_id
        self.sources: dict[Source, None] = {}
        self.damaged_sources: set[Source] = set()
        """Those in which a scan met a sound header whose payload was not."""
        self.unsupported: FountainError | None = None
        """Why some packet could not be used, for when the others are too few."""
        self.packet_count = 0
        self.flags = 0
        """The union of the flags of the blocks that scans met."""
        self._first_shape: Shape | None = None
        self._full_shape: Shape | None = None
        self._blocks: PacketIndex[int, Source] = PacketIndex()
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @property
    def hex_id(self) -> str:
        return f"{self.id:016x}"

    @property
    def paths(self) -> list[str]:
        return [source.path for source in self.sources]

    @abstractmethod
    def metadata(self) -> SetMetadata:
        """Return what headers and descriptions say, without solving any stripe."""

    def add_run(self, source: Source, run: Run) -> None:
        """Enter packets that a scan found."""
        self.sources[source] = None
        self.packet_count += run.packets
        try:
            if error := run.header.unsupported():
                raise error
            self._add_known(source, run)
        except FountainError as error:
            self.unsupported = self.unsupported or error.with_traceback(None)

    def _add_known(self, source: Source, run: Run) -> None:
        header = run.header
        if header.kind in (packet.BLOCK, packet.MIX):
            shape = shape_of(header)
            self.flags |= header.flags
            self._first_shape = self._first_shape or shape
            if not header.flags & packet.LAST:
                self._full_shape = self._full_shape or shape
            if run.intact:
                self._blocks.add(header.stripe, source, run)
        if not run.intact:
            self.damaged_sources.add(source)

    def _merge_packets(self, other: "PacketSet") -> None:
        self.sources.update(other.sources)
        self.damaged_sources |= other.damaged_sources
        self.unsupported = self.unsupported or other.unsupported
        self.packet_count += other.packet_count
        self.flags |= other.flags
        self._first_shape = self._first_shape or other._first_shape
        self._full_shape = self._full_shape or other._full_shape
        self._blocks.merge(other._blocks)

    def stripes(self) -> Iterator[int]:
        """Yield the numbers of the stripes that may have packets, in order."""
        yield from sorted(self._blocks)

    def block_extents(self, stripe: int) -> list[Extent]:
        """Return where scans met a stripe's intact blocks."""
        with self._lock:
            return self._blocks.extents(stripe)

    def close(self) -> None:
        """Close the sources. They open again when they are read."""
        for source in self.sources:
            source.close()


class StreamSet(PacketSet):
    """A stream: packets in any order, with no descriptions."""

    kind = "stream"

    @property
    def endless(self) -> bool:
        """Whether its sender never stops."""
        return bool(self.flags & packet.ENDLESS)

    def metadata(self) -> SetMetadata:
        shape = self._full_shape or self._first_shape
        m = shape.code.m if shape else None
        return SetMetadata(self.id, self.kind, None, self._full_shape, self._first_shape, m)

    def merge(self, other: "StreamSet") -> None:
        """Take in what was found of the same stream in other sources."""
        self._merge_packets(other)

    def forget(self, stripe: int) -> bool:
        """Drop a stripe from the index. Returns True if that leaves the index empty."""
        self._blocks.discard(stripe)
        return not self._blocks


class ChunkSet(PacketSet):
    """A set of chunks. One that has only `unsupported` packets is of a newer format."""

    kind = "chunks"

    def __init__(self, set_id: int) -> None:
        super().__init__(set_id)
        self.foreign: dict[Source, list[ForeignPackets]] = {}
        """The foreign packets in each of its sources that has any."""
        self.shared_sources: dict[Source, bool] = {}
        """Sources that show other sets too. True where those may be only this set's content."""
        self._descriptions: Counter[Description] = Counter()
        self._checks: PacketIndex[int, Source] = PacketIndex()
        self._copies: dict[ChunkCopy, None] = {}
        self._latest: dict[tuple[Source, int], ChunkCopy] = {}

    @property
    def copies(self) -> list[ChunkCopy]:
        with self._lock:
            return list(self._copies)

    @property
    def chunks(self) -> set[int]:
        """The chunks of which anything was found."""
        return {copy.chunk for copy in self.copies}

    @property
    def promise(self) -> Promise:
        """How many places the set must be able to lose."""
        return max((copy.promise for copy in self.copies), default=NO_PROMISE)

    @property
    def descriptions_agree(self) -> bool:
        """Whether all descriptions are the very same, as in a set that is undisturbed."""
        return len(self._descriptions) <= 1

    def metadata(self) -> SetMetadata:
        with self._lock:
            description = vote(self._descriptions)
        if description is not None:
            m = description.counts[-1]
            return SetMetadata(self.id, self.kind, description, description.shape, None, m)
        metadata = SetMetadata(self.id, self.kind, None, self._full_shape, self._first_shape)
        code = metadata.code
        if code is None:
            return metadata
        limit = min(code.max_packets, MAX_CHUNKS)
        highest = max((chunk for chunk in self.chunks if chunk < limit), default=0)
        return metadata._replace(m=max(code.m, highest + 1 - code.k))

    def is_complete(self, copy: ChunkCopy) -> bool:
        """Return True if a copy has all its packets, and only intact packets between them."""
        foreign = self.foreign.get(copy.source, ())
        inside = sum(found.size for found in foreign if copy.start <= found.offset < copy.end)
        return copy.is_complete(inside)

    def has_every_chunk(self) -> bool:
        """Return True if every chunk that `encode` wrote is there, going by the chunks' ends."""
        described = self.metadata().description
        if described is None:
            return False
        complete = {copy.chunk for copy in self.copies if self.is_complete(copy)}
        return complete.issuperset(range(described.shape.code.k + described.shape.code.m))

    def optional_packets(self, source: Source) -> list[tuple[int, int]]:
        """Return the offset and size of the set's optional packets, which a rewrite must keep."""
        foreign = self.foreign.get(source, ())
        return [(f.offset, f.size) for f in foreign if f.optional and f.set_id == self.id]

    def add_unscanned(self, copy: ChunkCopy) -> None:
        """Enter a copy that was recognized by its ends."""
        assert copy.tail is not None
        self.sources[copy.source] = None
        self.packet_count += 3
        self._copies[copy] = None
        self._add_description(copy.tail, copy.chunk, votes=2)  # its head says the same

    def add_neighbours(
        self, source: Source, foreign: list[ForeignPackets], only_content: bool | None
    ) -> None:
        """Enter what else a scanned source holds. `only_content` is None without other sets."""
        if foreign:
            self.foreign[source] = foreign
        if only_content is not None:
            self.shared_sources[source] = only_content

    def merge(self, other: "ChunkSet") -> None:
        """Take in what was found of the same set in other sources."""
        self._merge_packets(other)
        self.foreign.update(other.foreign)
        self.shared_sources.update(other.shared_sources)
        self._descriptions.update(other._descriptions)
        self._checks.merge(other._checks)
        self._copies.update(other._copies)

    def _add_description(self, description: Description, chunk: int, votes: int = 1) -> None:
        if is_recoded(chunk):  # it counts its own batch, and not the set's repair chunks
            description = description._replace(counts=(description.shape.code.m,))
        self._descriptions[description] += votes

    def _add_known(self, source: Source, run: Run) -> None:
        super()._add_known(source, run)
        if run.intact and run.header.kind in (packet.FRONT_CHECKS, packet.BACK_CHECKS):
            self._checks.add(run.header.stripe, source, run)
        for single in run.each():
            self._add_to_copy(source, single)

    def _add_to_copy(self, source: Source, run: Run) -> None:
        header = run.header
        position = 4 * header.stripe + _ORDER_IN_STRIPE.get(header.kind, 1)
        position = _ORDER_OF_ENDS.get(header.kind, position)
        copy = self._latest.get((source, header.chunk))
        if copy is None or position <= copy.last_position:
            copy = ChunkCopy(source, header.chunk, run.offset)
            self._latest[source, header.chunk] = copy
            self._copies[copy] = None
        copy.last_position = position
        copy.end = min(run.end, source.size)
        if not run.intact:
            return
        copy.intact_bytes += header.size
        if header.kind in _ORDER_OF_ENDS:
            copy.promise = Promise.read(header)
        if header.kind == packet.HEAD:
            copy.head = Description.read(header, run.payload)
            self._add_description(copy.head, header.chunk)
        elif header.kind == packet.TAIL:
            copy.tail = Description.read(header, run.payload)
            copy.layout = layout_of(copy.tail, header.chunk)
            self._add_description(copy.tail, header.chunk)

    def rescan(self, copy: ChunkCopy) -> None:
        """Replace an unscanned copy, whose layout proved wrong, by what a scan finds."""
        with self._lock:
            if not copy.unscanned:
                return
            try:
                for runs in scan(copy.source.reader()):
                    for run in runs:
                        self._add_rescanned(copy.source, run)
            finally:
                copy.unscanned = False
                del self._copies[copy]

    def _add_rescanned(self, source: Source, run: Run) -> None:
        header = run.header
        if header.set_id != self.id:
            return
        if foreign := foreign_packets(run):
            self.foreign.setdefault(source, []).append(foreign)
            self.unsupported = self.unsupported or header.unsupported()
        elif header.kind <= packet.BACK_CHECKS and not header.flags & packet.STREAM:
            self.add_run(source, run)

    def stripes(self) -> Iterator[int]:
        layouts = (copy.layout for copy in self.copies if copy.unscanned and copy.layout)
        laid_out = max((layout.stripes for layout in layouts), default=0)
        yield from range(laid_out)
        with self._lock:
            indexed = {*self._blocks, *self._checks}
        yield from sorted(number for number in indexed if number >= laid_out)

    def check_extents(self, stripe: int) -> list[Extent]:
        """Return where scans met the inner code's checks for a stripe."""
        with self._lock:
            return self._checks.extents(stripe)


StoredSet: TypeAlias = ChunkSet | StreamSet | RepairFileSet
