"""Encodes all that a plan asks for: here or on workers, and without what a killed run has done."""

from __future__ import annotations

import os
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.format.repair_file.manifest import DIGEST
from fountain.format.repair_file.packets import Placed
from fountain.format.repair_file.segment import Segment
from fountain.format.repair_file.tree import ABSENT
from fountain.storage import system
from fountain.storage.drafts import writing
from fountain.text import show
from fountain.trees.disk.input_files import BUSY, DIFFERS, ByteCount, FilesFailed
from fountain.trees.protecting.commit import Transaction
from fountain.trees.protecting.group_encoder import Encoded, Group, GroupEncoder
from fountain.trees.protecting.lanes import Queue
from fountain.trees.protecting.new_state import Tagged
from fountain.trees.protecting.segment_plan import Encoding
from fountain.trees.protecting.snapshot import Snapshot
from fountain.trees.protecting.state_plan import StatePlan
from fountain.trees.protecting.survey import survey_file
from fountain.trees.protecting.work_files import Journal, Lease
from fountain.trees.stored.packet_writer import PacketWriter

_MOST_IN_A_TASK = 64
"""Consecutive groups. A task's work is kept once it ends, and files at its ends are read twice."""


class Workers(NamedTuple):
    """Other machines, which see the tree and the repair file under the same paths."""

    number: int
    run: Callable[[list[Callable[[Context], Any]]], Iterable[Any]]
    """Calls each function with a context of its own, and gives each result or error in order."""


class Written(NamedTuple):
    """What the encodings of a plan came to."""

    done: list[Tagged]
    segments: list[Segment]
    parts: list[Placed]
    failures: dict[int, str]
    """The files that changed or could not be read, with why."""


class PlanEncoder:
    """Writes the new segments of a plan, and completes its digests."""

    def __init__(
        self,
        plan: StatePlan,
        transaction: Transaction,
        used: Collection[int],
        journal: Journal,
        workers: Workers | None,
        context: Context,
    ) -> None:
        """`used` has the tags that the repair file has already."""
        self._plan, self._transaction, self._used = plan, transaction, used
        self._journal, self._workers, self._context = journal, workers, context
        self.has_progress = False
        """True once there is a group that the next run need not encode again."""
        self._failures: dict[int, str] = {}
        self._sums = array("Q", [0]) * len(plan.tree)
        """For each large file, the sum of the checks of its new blocks."""
        self._is_summed = bytearray(len(plan.tree))
        self._is_digested = bytearray(len(plan.tree))

    def write(self, places: Sequence[Placed], keep_going: bool) -> Written:
        """Encode the groups, whose checks and repair data have these places in turn.

        Without `keep_going`, it raises FilesFailed after the first group in which a file fails.
        With it, it raises after an encoding in which a file fails that cannot be left out. The next
        try then finds the other groups in the journal, if the file's blocks were only being moved.
        """
        plan = self._plan
        count = len(places) // 2
        plan.progress.total = plan.progress.done + sum(
            e.queue.blocks * e.queue.block for e in plan.encodings
        )
        written = Written([], [], [], self._failures)
        for encoding in plan.encodings:
            first = len(written.segments)
            groups = [
                Group(n - first, places[2 * n + 1], places[2 * n], range(n, 1 << 32, count))
                for n in range(first, first + encoding.groups.count)
            ]
            tags = [0] * len(groups)
            for group, result in self._results(encoding, groups):
                tags[group.number] = result.tag
                self._take(result)
                if self._failures and not keep_going:
                    raise FilesFailed(self._failures)
            self._require_only_new_failures()
            generation = tags[0] if encoding.generation is None else encoding.generation
            for group, tag in zip(groups, tags, strict=True):
                layout, size = (
                    encoding.groups.layout(group.number),
                    encoding.groups.size(group.number),
                )
                written.segments.append(Segment(tag, layout, size, generation))
                written.parts.extend(group.tagged(tag))
            written.done.append(Tagged(encoding, tags))
        self._compare_readings()
        self._require_only_new_failures()
        return written

    def _require_only_new_failures(self) -> None:
        origins, bases = self._plan.snapshot.origins, self._plan.snapshot.bases
        if any(e == 0 or origins[e] != ABSENT or e in bases for e in self._failures):
            raise FilesFailed(self._failures)

    def _results(self, encoding: Encoding, groups: list[Group]) -> Iterator[tuple[Group, Encoded]]:
        plan, writer, queue = self._plan, self._transaction.writer, encoding.queue
        is_journaled = len(groups) > 1
        files = self._key_of(queue) if is_journaled else b""

        def key(group: Group) -> bytes:
            return plan.journal_key((), files + f"{group.number} of {len(groups)}".encode())

        waiting = []
        for group in groups:
            known = self._journal.get(key(group)) if is_journaled else None
            result = None if known is None else Encoded.read(known)
            if (
                result
                and result.tag not in self._used
                and all(map(writer.has_part, group.tagged(result.tag)))
            ):
                plan.progress.advance(encoding.groups.size(group.number) * queue.block)
                yield group, result
            else:
                waiting.append(group)
        for group, result in zip(waiting, self._encode(encoding, waiting), strict=True):
            failed = len(self._failures)
            yield group, result
            if is_journaled and not result.failures and len(self._failures) == failed:
                self._journal.put(key(group), result.pack())
                self.has_progress = True

    def _key_of(self, queue: Queue) -> bytes:
        """Moved blocks were compared with their checks, so their files' times do not matter."""
        plan, key = self._plan, xxhash.xxh3_128()
        for column in (queue.entries, queue.offsets, queue.lengths, queue.is_moved):
            key.update(column)
        if 1 not in queue.is_moved:
            return plan.journal_key(queue.entries, key.digest())
        for entry in queue.entries:
            key.update(plan.digests[DIGEST * entry : DIGEST * (entry + 1)])
        return key.digest()

    def _encode(self, encoding: Encoding, groups: list[Group]) -> Iterator[Encoded]:
        plan, writer = self._plan, self._transaction.writer
        if self._workers is None or len(groups) < 2 or 1 in encoding.queue.is_moved:
            encoder = GroupEncoder(plan.snapshot, encoding, self._used, plan.moves)
            for group in groups:
                yield encoder.encode(group, writer, plan.progress.advance, self._context)
            return
        step = min(-(-len(groups) // self._workers.number), _MOST_IN_A_TASK)
        shares = [groups[at : at + step] for at in range(0, len(groups), step)]
        snapshot = replace(plan.snapshot, bytes_read=None, origins=(), bases={})  # type: ignore[arg-type]
        path = os.path.abspath(self._transaction.path)
        with self._transaction.lease() as lease:
            task = partial(
                _encode_elsewhere, snapshot, encoding, self._used, writer.set_id, path, lease
            )
            outcomes = self._workers.run([partial(task, share) for share in shares])
            for share, outcome in zip(shares, outcomes, strict=True):
                if isinstance(outcome, FountainError):
                    raise outcome
                for group, result in zip(share, outcome, strict=True):
                    size = encoding.groups.size(group.number) * encoding.queue.block
                    plan.snapshot.bytes_read.add(size)
                    plan.progress.advance(size)
                    yield result

    def _take(self, result: Encoded) -> None:
        self._failures.update(result.failures)
        for entry, total in zip(result.summed, result.sums, strict=True):
            self._sums[entry] = (self._sums[entry] + total) % (1 << 64)
            self._is_summed[entry] = 1
        for number, entry in enumerate(result.digested):
            self._is_digested[entry] = 1
            digest = result.digests[DIGEST * number : DIGEST * (number + 1)]
            if not self._plan.note_digest(entry, digest):
                self._failures.setdefault(entry, BUSY if entry in self._plan.surveys else DIFFERS)

    def _compare_readings(self) -> None:
        """Check that what was encoded of each other file is what gave, or now gives, its digest."""
        plan, block = self._plan, self._plan.settings.block
        for entry in plan.unread:
            if entry in self._failures or self._is_digested[entry] or not self._is_summed[entry]:
                continue
            try:
                survey = plan.surveys.get(entry) or survey_file(
                    plan.snapshot, entry, block, None, plan.progress.advance, self._context, False
                )
            except FilesFailed as failure:
                self._failures.update(failure.causes)
                continue
            if survey.total != self._sums[entry]:
                self._failures[entry] = BUSY
            elif not plan.note_digest(entry, survey.digest):
                self._failures[entry] = DIFFERS


def _encode_elsewhere(
    snapshot: Snapshot,
    encoding: Encoding,
    used: Collection[int],
    set_id: int,
    path: str,
    lease: Lease,
    groups: Sequence[Group],
    context: Context,
) -> list[Encoded]:
    if not lease.holds():
        raise StorageError(f"a worker cannot reach {show(path)}; workers need the same storage")
    encoder = GroupEncoder(replace(snapshot, bytes_read=ByteCount()), encoding, used, None)
    with writing(path), open(system.open(path, os.O_RDWR, follow=False), "r+b", 0) as file:
        writer = _LeasedWriter(set_id, file.fileno(), path, lease)
        results = [encoder.encode(group, writer, lambda _: None, context) for group in groups]
        system.full_sync(file.fileno())
    return results


class _LeasedWriter(PacketWriter):
    """Writes no stripe once the run has ended, since a later run may use the same space."""

    def __init__(self, set_id: int, fd: int, path: str, lease: Lease) -> None:
        super().__init__(set_id, fd, path)
        self._lease = lease

    def is_overtaken(self) -> bool:
        return not self._lease.holds()
