"""Finds and reads the packets of a repair file, in any number of sources.

Packets are first looked for where the writer put them, which costs only their own bytes. If one is
not there, every source is scanned once, and from then on positions mean nothing.
"""

from __future__ import annotations

import threading
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from fountain.errors import FountainError, LimitError, UnsupportedFormatError
from fountain.format.packet import (
    HEADER_SIZE,
    OPTIONAL_KINDS,
    REPAIR_FILE_KINDS,
    Header,
    Run,
    find_runs,
)
from fountain.format.packet_index import PacketIndex
from fountain.format.repair_file import version2
from fountain.format.repair_file.packets import (
    CATALOG_2,
    CODED_KINDS,
    MANIFEST,
    Arrangement,
    PacketRun,
    Part,
    Placed,
)
from fountain.storage.scanner import scan
from fountain.storage.sources import Source, reading
from fountain.text import show

_SPARE_STRIPES = 1 << 16
_BYTES_A_STRIPE = 4096
"""Beyond the spare ones, a source may have one stripe for so many of its bytes."""
_ALL_NUMBERS = range(1 << 32)


class SourceScan:
    """What a scan of one source found.

    Coded packets are entered in a shared index, unless they lie where they were `expected`. So a
    sound file takes memory for each stripe, and not for each round of it.
    """

    def __init__(
        self, source: Source, index: PacketIndex[Header, Source], expected: Iterable[Placed]
    ) -> None:
        self.source = source
        self.sets: Counter[int] = Counter()
        """The bytes of each set's packets."""
        self.refusals: dict[int, FountainError] = {}
        """For each set with a packet of a newer format, why it cannot be read."""
        self.uncoded: dict[Header, bytes] = {}
        """The payloads of summaries, anchors, and the catalogs of version 2."""
        self.optional: list[range] = []
        """The bytes that hold optional packets."""
        self._numbers: dict[Header, array[int]] = {}  # each stripe's indices, as (first, count)
        self._index = index
        self._expected = {placed.part.key: placed for placed in expected}
        self.in_position: dict[Header, Placed] = {}
        """The stripes with packets that are not in the index, each with where those lie."""
        most_stripes = _SPARE_STRIPES + source.size // _BYTES_A_STRIPE
        with reading(source.path):
            source.drop_cache()
            for runs in scan(source.reader()):
                for run in runs:
                    if run.intact:
                        self._note(run)
                if len(self._numbers) + len(self.sets) + len(self.uncoded) > most_stripes:
                    raise LimitError(f"{show(source.path)} has more stripes than a repair file can")

    def stripes(self) -> Iterable[Header]:
        """Return the header, with index 0, of each stripe that has a packet here."""
        return self._numbers

    def numbers(self, stripe: Header, within: range = _ALL_NUMBERS) -> set[int]:
        """Return the indices of a stripe's intact packets, as far as they are `within`."""
        pairs = self._numbers.get(stripe, ())
        found: set[int] = set()
        for first, count in zip(pairs[0::2], pairs[1::2], strict=True):
            found.update(range(max(first, within.start), min(first + count, within.stop)))
        return found

    def _note(self, run: Run) -> None:
        header = run.header
        refusal = refusal_of(header)
        if refusal is None and header.kind in OPTIONAL_KINDS:
            self.optional.append(range(run.offset, run.end))
            return
        self.sets[header.set_id] += len(run.data)
        if refusal is not None:
            self.refusals.setdefault(header.set_id, refusal)
        elif header.kind in CODED_KINDS:
            for consecutive in run.consecutive():
                self._note_coded(consecutive)
        elif header.kind in REPAIR_FILE_KINDS:
            for packet in run.each():
                if header.kind != CATALOG_2 or version2.is_sound(packet.header, packet.payload):
                    self.uncoded[packet.header] = bytes(packet.payload)

    def _note_coded(self, run: Run) -> None:
        stripe, first = run.header._replace(number=0), run.header.number
        placed = self._expected.get((stripe.kind, stripe.tag))
        if (
            placed is not None
            and placed.has_at(stripe.stripe, range(first, first + run.packets), run.offset)
            and (
                stripe in self.in_position
                or stripe == placed.part.header(stripe.set_id, stripe.stripe)
            )
        ):
            self.in_position[stripe] = placed
        else:
            self._index.add(stripe, self.source, run)
        pairs = self._numbers.setdefault(stripe, array("I"))
        if pairs and pairs[-2] + pairs[-1] == first:
            pairs[-1] += run.packets
        else:
            pairs.extend((first, run.packets))


def refusal_of(header: Header) -> FountainError | None:
    """Return why this release cannot use a packet, if it cannot."""
    refusal = header.unsupported()
    if refusal is None and header.kind in REPAIR_FILE_KINDS and header.kind > MANIFEST:
        return UnsupportedFormatError(
            f"packet kind {header.kind} is not known to this release; upgrade fountain"
        )
    return refusal


class PacketStore:
    """The packets of one set. The first source is the repair file; the others lend packets.

    Several threads may load packets at once.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = list(sources)
        self.set_id = 0
        self.arrangement: Arrangement | None = None
        """Where the packets should lie in the first source, once that is known."""
        self.met_damage = False
        """True once a packet was not where it should be, or was wrong."""
        self.wrong_pages: set[tuple[Part, int]] = set()
        """Pages in which a packet proved wrong under a valid CRC."""
        self.bytes_read = 0
        """An estimate, as threads add to it without a lock."""
        self._scans: list[SourceScan] = []
        self._index: PacketIndex[Header, Source] = PacketIndex()
        self._lock = threading.Lock()

    @property
    def is_scanned(self) -> bool:
        return len(self._scans) == len(self.sources)

    def scans(self) -> list[SourceScan]:
        """Return what each source holds, scanning those that were not scanned yet."""
        with self._lock:
            for source in self.sources[len(self._scans) :]:
                known = None if self._scans else self.arrangement
                expected = () if known is None else known.placed.values()
                self._scans.append(SourceScan(source, self._index, expected))
                self.bytes_read += source.size
        if self.arrangement is not None and self.set_id in self._scans[0].refusals:
            raise self._scans[0].refusals[self.set_id]
        return self._scans

    def numbers(self, part: Part, stripe: int, *, own: bool = False) -> set[int]:
        """Return the indices of a stripe's intact packets; with `own`, in the first source only."""
        header = part.header(self.set_id, stripe)
        found: set[int] = set()
        for source_scan in self.scans()[: 1 if own else None]:
            found |= source_scan.numbers(header, part.numbers)
        return found

    def load(self, part: Part, stripe: int, numbers: range, buffer: memoryview) -> set[int]:
        """Read packets into the slots of their indices, and return the indices that were had."""
        if self.arrangement is not None and (not self.is_scanned or numbers != part.numbers):
            loaded = self._load_runs(self.arrangement.runs(part, stripe), numbers, buffer)
            if len(loaded) == len(numbers):
                return loaded
            self.met_damage = True
        header, loaded = part.header(self.set_id, stripe), set()
        placed = self.scans()[0].in_position.get(header)
        # The first source is read last, so that its packets are the ones that stay in the buffer.
        for source, offset, size in reversed(self._index.extents(header)):
            extent = PacketRun(part, stripe, range(size // part.packet_size), offset)
            loaded |= self._load_extent(source, extent, numbers, buffer)
        if placed is not None:
            loaded |= self._load_runs(placed.runs(stripe), numbers, buffer)
        self.met_damage |= len(loaded) < len(numbers)
        return loaded

    def _load_runs(self, runs: Iterable[PacketRun], numbers: range, buffer: memoryview) -> set[int]:
        loaded = set()
        for run in runs:
            if run.numbers.start >= numbers.stop:
                break
            if run.numbers.stop > numbers.start:
                loaded |= self._load_extent(self.sources[0], run, numbers, buffer)
        return loaded

    def in_position(self, run: PacketRun) -> set[int]:
        """Return the indices of a run that are intact at their own offsets in the first source."""
        found: set[int] = set()
        for packets in self._read_extent(self.sources[0], run):
            first = packets.header.number
            if packets.offset == run.offset + (first - run.numbers.start) * run.part.packet_size:
                found.update(range(first, first + packets.packets))
        return found

    def read(self, offset: int, size: int) -> memoryview:
        """Return bytes of the first source."""
        self.bytes_read += size
        with reading(self.sources[0].path):
            return self.sources[0].read(offset, size)

    def _load_extent(
        self, source: Source, extent: PacketRun, numbers: range, buffer: memoryview
    ) -> set[int]:
        block, size = extent.part.block, extent.part.packet_size
        loaded = set()
        for run in self._read_extent(source, extent):
            starts = range(HEADER_SIZE, len(run.data), size)
            for number, start in enumerate(starts, run.header.number):
                if number in numbers:
                    buffer[number * block : (number + 1) * block] = run.data[start : start + block]
                    loaded.add(number)
        return loaded

    def _read_extent(self, source: Source, extent: PacketRun) -> Iterator[Run]:
        """Yield the intact packets of the extent's stripe, in runs of consecutive indices."""
        header = extent.part.header(self.set_id, extent.stripe)
        with reading(source.path):
            data = source.read(extent.offset, extent.size)
        self.bytes_read += len(data)
        for run in find_runs(data, extent.offset)[0] if data else ():
            for packets in run.consecutive() if run.intact else ():
                if packets.header._replace(number=0) == header:
                    yield packets
