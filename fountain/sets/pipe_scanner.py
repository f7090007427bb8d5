"""Reads a pipe until it is clear which of its sets to follow."""

import time
from collections.abc import Iterator

from fountain.context import Context
from fountain.errors import UsageError
from fountain.format import packet
from fountain.format.packet import Run
from fountain.messages import Message, Option
from fountain.sets.diagnosis import SETS_LISTED, list_sets
from fountain.sets.executor import Executor
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StoredSet, StreamSet
from fountain.sets.reading.file_reader import load_metadata
from fountain.sets.reading.stream_parts import join_streams
from fountain.sets.selection import REPAIR_FILE_IN_PIPE, Selector, select
from fountain.storage.pipes import Pipe
from fountain.storage.scanner import scan
from fountain.storage.spool import Spool
from fountain.text import as_text

_SETTLE_BYTES = 1 << 20
_SETTLE_SECONDS = 0.5
_PAUSE_SECONDS = 0.05
_DRAIN_SECONDS = 1.0


class PipeScanner:
    """Spools all that a pipe brings until `choose` returns. `batches` then gives the rest."""

    def __init__(self, pipe: Pipe, selector: Selector, context: Context) -> None:
        self.pipe = pipe
        self.spool = Spool(pipe.path)
        self.received = 0
        """The bytes read from the pipe."""
        self._selector = selector
        self._context = context
        self._catalog = Catalog()
        self._spooling = True
        self._scan = scan(self._read)
        self._chosen_id: int | None = None
        self._others: dict[int, str] = {}
        """A line about each set that was seen, by its id."""
        self._end_of_intact = -1

    def _read(self, buffer: memoryview) -> int:
        count = self.pipe.read(buffer)
        self.received += count
        if self._spooling:
            self.spool.append(buffer[:count])
        return count

    def choose(self) -> tuple[PacketSet, bool]:
        """Return the set to follow, and whether it is a stream with more to come in `batches`."""
        next_look = 0
        first_packet_time = None
        for runs in self._scan:
            for run in runs:
                self._catalog.add_run(self.spool, run)
            if first_packet_time is None and self._catalog.first_offset(self.spool) is not None:
                first_packet_time = time.monotonic()
            if first_packet_time is None or not self._has_settled(first_packet_time):
                continue
            if self.received < next_look and self.pipe.wait(_PAUSE_SECONDS):
                continue
            next_look = self.received * 5 // 4
            stored = self._candidate()
            if stored is None:
                continue
            if stored.unsupported and stored.metadata().code is None:
                raise stored.unsupported
            if isinstance(stored, StreamSet):
                self._spooling = False
                self._chosen_id = stored.id
                self._note_sets(self._catalog.sets()[0])
                self._end_of_intact = runs[-1].end if runs and runs[-1].intact else -1
                return stored, True
            if isinstance(stored, ChunkSet) and stored.copies:
                next_look = 1 << 63  # chunks come one after another, so all of them are needed
        return self._choose_at_end(), False

    def _choose_at_end(self) -> PacketSet:
        executor = Executor(self._context)
        sets = select(self._catalog, SourcePlaces(), [self.pipe], self._selector, executor).sets
        stored = next((other for other in sets if isinstance(other, PacketSet)), None)
        if stored is None:
            raise UsageError(REPAIR_FILE_IN_PIPE)
        self._chosen_id = stored.id
        self._note_sets(sets)
        return stored

    def _note_sets(self, sets: list[StoredSet]) -> None:
        for stored in sets[: SETS_LISTED + 1]:
            self._others[stored.id] = list_sets([stored], {})

    def _has_settled(self, first_packet_time: float) -> bool:
        """Return False while input that began inside a packet may show only a set's content."""
        if self._catalog.first_offset(self.spool) == 0 or self.received > _SETTLE_BYTES:
            return True
        left = first_packet_time + _SETTLE_SECONDS - time.monotonic()
        return left <= 0 or not self.pipe.wait(left)

    def _candidate(self) -> PacketSet | None:
        top_level, embedded = self._catalog.sets()
        top_level = join_streams(top_level, self._context)  # reordering may seem to start another
        sets = [stored for stored in top_level if isinstance(stored, PacketSet)]
        if self._selector.takes_all:
            return next(iter(sets), None)
        for other in top_level + embedded:
            if isinstance(other, PacketSet) and self._selector.has_id(other.id):
                return other
        for stored in sets:
            metadata = load_metadata(stored, self._context)
            if metadata.label and self._selector.has_name(as_text(metadata.name)):
                return stored
        return None

    def batches(self) -> Iterator[list[Run]]:
        """Yield the runs of each read, from where `choose` stopped. They keep until the next."""
        for runs in self._scan:
            for run in runs:
                self._note_other_set(run)
            yield runs

    def _note_other_set(self, run: Run) -> None:
        """Remember a set that follows an intact packet, and so is no damaged packet's content."""
        if not run.intact:
            return
        if run.header.set_id == self._chosen_id:
            self._end_of_intact = run.end
        elif run.offset == self._end_of_intact:
            self._end_of_intact = run.end
            is_set = run.header.kind not in packet.OPTIONAL_KINDS
            if is_set and len(self._others) <= SETS_LISTED:
                self._others.setdefault(run.header.set_id, f"  {run.header.set_id:016x}")

    def drain(self, stripe_bytes: int) -> None:
        """Read the packets that were not needed, so that their sender meets no closed pipe."""
        limit = 5 * self.received + 4 * stripe_bytes + (1 << 20)
        batches = self.batches()
        while self.received < limit and self.pipe.wait(_DRAIN_SECONDS):
            if next(batches, None) is None:
                break

    def warn_about_others(self) -> None:
        """Name the other sets that the pipe brought, unless one was asked for."""
        lines = [line for set_id, line in self._others.items() if set_id != self._chosen_id]
        if lines and self._selector.takes_all:
            message = Message(
                "only the first set in a pipe is followed; {option} chooses another:\n{sets}",
                option=Option("set", "ID"),
                sets="\n".join(lines[:SETS_LISTED]),
            )
            self._context.warn(message)
