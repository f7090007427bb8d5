"""Solves the stripes of a segment from the files and the repair packets.

Stripes of the column code are solved many at a time, in one pass over their data. Other codes need
a whole stripe in memory, and so does the search for a packet that is wrong under a valid CRC.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from fountain.codes.accumulator import SKIP, Accumulator, Loss
from fountain.codes.base import Code
from fountain.codes.column import Column
from fountain.codes.planner import span_of
from fountain.context import Context
from fountain.engine.held_blocks import HeldBlocks
from fountain.format.repair_file.manifest import CHECK, Manifest
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Segment
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.kernels.memory import allocate
from fountain.pipeline import run_ordered
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.packet_writer import encode_stripe
from fountain.trees.stored.stripe_passes import (
    BATCH,
    OpenReader,
    ReadsBlocks,
    dealt_places,
    fill_with_zeros,
    memory_for_stripes,
    run_with_readers,
    threads_for,
)
from fountain.trees.stored.versions import SegmentData

RecoveredBlocks = list[tuple[range, memoryview]]
"""Runs of blocks, each with its bytes, which keep only while the callback runs."""

_HOPELESS = 8
"""Short by more packets than this, a stripe gives hardly a block, and slowly."""


class Solved(NamedTuple):
    """What was had of one stripe. Its bytes keep only while the callback runs."""

    stripe: int
    blocks: RecoveredBlocks
    """Wanted blocks, which agree with their checks."""
    failed: BlockRuns
    """Wanted blocks that could not be had."""
    is_suspect: bool = False
    """True if a repair packet is wrong under a valid CRC."""
    repair: memoryview | None = None
    """The repair blocks, computed anew, if they were asked for and all the data was had."""


class SegmentSolver:
    """Makes the `wanted` coded blocks of a segment or, if that is None, its repair blocks."""

    def __init__(
        self,
        store: PacketStore,
        manifest: Manifest,
        segment: Segment,
        data: SegmentData,
        wanted: BlockRuns | None,
    ) -> None:
        self._store, self._manifest, self._segment = store, manifest, segment
        self._data, self._wanted = data, wanted
        self._layout, self._part = segment.layout, data.repair
        self._code, self._block = segment.layout.code, segment.layout.block

    def solve(
        self,
        stripes: Sequence[int],
        open_reader: OpenReader,
        use: Callable[[Solved], object],
        advance: Callable[[int], object],
        context: Context,
    ) -> None:
        """Give `use` the results, in any number of calls a stripe, and `advance` the bytes read."""
        entries, size = len(self._manifest.tree), self._part.stripe_bytes
        if isinstance(self._code, Column):
            sweeps = -(-len(stripes) * self._code.m * self._block // memory_for_stripes(entries))
            step = -(-len(stripes) // sweeps)
            chosen = (stripes[at : at + step] for at in range(0, len(stripes), step))
            stripes = [
                left
                for some in chosen
                for left in self._sweep(some, open_reader, use, advance, context)
            ]
        stages = [use, lambda _: advance(self._code.k * self._block)]
        threads = min(len(stripes), threads_for(context, size, entries))
        run_with_readers(stripes, self._solve_whole, stages, open_reader, size, threads)

    def _sweep(
        self,
        stripes: Sequence[int],
        open_reader: OpenReader,
        use: Callable[[Solved], object],
        advance: Callable[[int], object],
        context: Context,
    ) -> list[int]:
        """Solve stripes of the column code. Return those that gave wrong blocks."""
        sums = Accumulator(self._code, self._block, len(stripes))
        places = dealt_places(self._layout, stripes)
        lost = {stripe: array("I") for stripe in stripes}

        batches = self._batches(stripes)
        buffers: dict[int, memoryview] = defaultdict(lambda: allocate(BATCH))

        def read(worker: int) -> tuple[list[range], memoryview] | None:
            """One thread at a time reads, and in order, or a hard disk would seek."""
            runs = next(batches, None)
            return None if runs is None else (runs, self._read(runs, reader, buffers[worker]))

        def add(batch: tuple[list[range], memoryview]) -> _Added:
            runs, data = batch
            chosen, failing, good = array("I"), [], []
            _, flags = self._compare(runs, data)
            for run in runs:
                at = len(chosen)
                chosen += places[run.start : run.stop]
                bad = BlockRuns.from_flags(flags[at : at + len(run)], run.start)
                for numbers in bad:
                    first = at + numbers.start - run.start
                    chosen[first : first + len(numbers)] = array("I", [SKIP]) * len(numbers)
                    failing.append(numbers)
                for part in bad.outside(run) if self._wanted else ():
                    good += self._wanted_in(
                        part, data[(at + part.start - run.start) * self._block :]
                    )
            sums.add(data, chosen)
            return _Added(failing, good, (len(chosen) - chosen.count(SKIP)) * self._block)

        def note(added: _Added) -> None:
            for numbers in added.failing:
                for stripe, slot, run in self._layout.deal(numbers):
                    if stripe in lost:
                        lost[stripe].extend(range(slot, slot + len(run)))
            if added.good:
                use(Solved(-1, added.good, BlockRuns()))
            advance(added.size)

        threads = context.threads if len(stripes) * self._code.k * self._block > 4 * BATCH else 1
        with closing(open_reader()) as reader:
            run_ordered(read, add, [note], threads)

        wrong: list[int] = []
        pending = enumerate(stripes)

        def finish(job: tuple[int, int]) -> Solved | int:
            position, stripe = job
            return self._finish(sums, position, stripe, lost[stripe]) or stripe

        def pass_on(result: Solved | int) -> None:
            if isinstance(result, int):
                wrong.append(result)
            else:
                use(result)

        run_ordered(lambda _: next(pending, None), finish, [pass_on], min(threads, len(stripes), 4))
        return wrong

    def _batches(self, stripes: Sequence[int]) -> Iterator[list[range]]:
        """Yield the coded blocks to read: all, unless few of the stripes are to be solved."""
        step, count = BATCH // self._block, self._segment.coded_count
        runs: Iterable[range] = [range(count)]
        if 4 * len(stripes) <= self._layout.stripes:
            dealt = (run for stripe in stripes for _, run in self._layout.runs(stripe))
            runs = BlockRuns(dealt).within(range(count))
        batch: list[range] = []
        size = 0
        for run in (long[at : at + step] for long in runs for at in range(0, len(long), step)):
            if size + len(run) > step:
                yield batch
                batch, size = [], 0
            batch.append(run)
            size += len(run)
        if batch:
            yield batch

    def _finish(
        self, sums: Accumulator, position: int, stripe: int, lost: Sequence[int]
    ) -> Solved | None:
        """Complete a stripe whose good data was added. Return None if it gives wrong blocks."""
        code, block, part = self._code, self._block, self._part
        lost_slots = BlockRuns.from_numbers(lost)
        wanted = lost_slots & self._wanted_slots(stripe)
        if not wanted:
            repair = sums.finish(position) if self._wanted is None else None
            return Solved(stripe, [], BlockRuns(), repair=repair)
        buffer = allocate(part.stripe_bytes, dense=False)
        held = self._store.load(part, stripe, part.numbers, buffer)
        if len(lost) > len(held) + _HOPELESS:
            return self._result(stripe, buffer, BlockRuns(), wanted)
        base = position * (code.k + code.m)
        repair_places = array("I", [base + n if n in held else SKIP for n in part.numbers])
        sums.add(buffer[code.k * block :], repair_places)
        loss = Loss(code, [*lost, *(n for n in part.numbers if n not in held)])
        possible = (
            wanted if loss.is_recoverable else wanted & BlockRuns.from_numbers(loss.determined())
        )
        slots = possible.numbers()
        made = sums.solve(position, loss, slots) if slots else buffer[:0]
        blocks: RecoveredBlocks = []
        rest = made
        for numbers in self._coded_in(stripe, possible):
            data, rest = rest[: len(numbers) * block], rest[len(numbers) * block :]
            if block_checks(data, block) != self._data.read_checks(numbers):
                return None
            blocks += self._wanted_in(numbers, data)
        failed = self._blocks_in(stripe, wanted - possible)
        if self._wanted is not None or failed:
            return Solved(stripe, blocks, failed)
        sums.add(buffer[code.k * block :], repair_places)
        sums.add(made, array("I", [base + slot for slot in slots]))
        return Solved(stripe, [], failed, repair=sums.finish(position))

    def _solve_whole(self, stripe: int, reader: ReadsBlocks, buffer: memoryview) -> Solved:
        code, block, part = self._code, self._block, self._part
        runs = list(self._coded_in(stripe, BlockRuns([range(code.k)])))
        data = self._read(runs, reader, buffer)
        checks, flags = self._compare(runs, data)
        fill_with_zeros(buffer[len(data) : code.k * block])
        lost, wanted = BlockRuns.from_flags(flags), self._wanted_slots(stripe)
        failed, is_suspect = lost & wanted, False
        if failed:
            repairs = sorted(self._store.load(part, stripe, part.numbers, buffer))
            possible = failed - undetermined_slots(code, lost, repairs)[0]
            held = HeldBlocks.in_order(code, block, buffer, _held_keys(code, lost, repairs))

            def is_right() -> bool:
                return all(
                    block_checks(buffer[run.start * block : run.stop * block], block)
                    == checks[CHECK * run.start : CHECK * run.stop]
                    for run in possible
                )

            slots = possible.numbers()
            held.make(slots)
            is_suspect = not is_right()
            if is_suspect and held.find_wrong(slots, is_right, held.groups_of(repairs)) is None:
                possible, is_suspect = BlockRuns(), False
            failed -= possible
        solved = self._result(stripe, buffer, wanted - failed, failed)
        if self._wanted is None and not failed:
            solved = solved._replace(repair=encode_stripe(part, buffer))
        return solved._replace(is_suspect=is_suspect)

    def _result(self, stripe: int, buffer: memoryview, had: BlockRuns, failed: BlockRuns) -> Solved:
        """Return the outcome for a buffer in which the slots that were `had` hold their blocks."""
        blocks: RecoveredBlocks = []
        for slot, run in self._layout.runs(stripe) if self._wanted and had else ():
            for slots in had.within(range(slot, slot + len(run))):
                numbers = run[slots.start - slot : slots.stop - slot]
                blocks += self._wanted_in(numbers, buffer[slots.start * self._block :])
        return Solved(stripe, blocks, self._blocks_in(stripe, failed))

    def _read(self, runs: list[range], reader: ReadsBlocks, buffer: memoryview) -> memoryview:
        """Read coded blocks end to end into the start of a buffer, and return that part of it."""
        rest = buffer
        for run in runs:
            for extent in self._manifest.extents.of_segment(self._segment.tag, run):
                size = len(extent.blocks) * self._block
                reader.read(extent.blocks.start, rest[:size])
                rest = rest[size:]
        return buffer[: len(buffer) - len(rest)]

    def _compare(self, runs: list[range], data: memoryview) -> tuple[bytes, bytes]:
        """Return the checks of some coded blocks, and a flag for each that `data` fails."""
        checks = b"".join(map(self._data.read_checks, runs))
        # All runs are checked in one call, since a single run is too short to release the GIL.
        return checks, differing(block_checks(data, self._block), checks)

    def _wanted_slots(self, stripe: int) -> BlockRuns:
        if self._wanted is None:
            return BlockRuns([range(self._code.k)])
        slots = BlockRuns()
        for slot, run in self._layout.runs(stripe):
            for part in self._wanted.shifted(slot - run.start, run):
                slots.add(part)
        return slots

    def _wanted_in(self, numbers: range, data: memoryview) -> RecoveredBlocks:
        """Return the wanted ones of some coded blocks, whose bytes start `data`."""
        block = self._block
        return [
            (blocks, data[(coded - numbers.start) * block :][: len(blocks) * block])
            for part in (self._wanted.within(numbers) if self._wanted else ())
            for blocks, _, coded in self._manifest.extents.of_segment(self._segment.tag, part)
        ]

    def _coded_in(self, stripe: int, slots: BlockRuns) -> Iterator[range]:
        return coded_in(self._segment, stripe, slots)

    def _blocks_in(self, stripe: int, slots: BlockRuns) -> BlockRuns:
        return self._manifest.extents.blocks_of(self._segment.tag, self._coded_in(stripe, slots))


class _Added(NamedTuple):
    failing: list[range]
    good: RecoveredBlocks
    size: int


def coded_in(segment: Segment, stripe: int, slots: BlockRuns) -> Iterator[range]:
    """Yield the coded blocks in some slots of a stripe. Those after the last hold zeros."""
    for slot, run in segment.layout.runs(stripe) if slots else ():
        for part in slots.shifted(run.start - slot, range(slot, slot + len(run))):
            if numbers := range(part.start, min(part.stop, segment.coded_count)):
                yield numbers


def undetermined_slots(
    code: Code, lost: BlockRuns, repairs: Collection[int]
) -> tuple[BlockRuns, int]:
    """Return the lost data slots that the repair packets cannot give, and the stripe's margin."""
    margin = len(repairs) - lost.total
    if not lost or margin < -_HOPELESS:
        return lost, margin
    if isinstance(code, Column):
        gone = set(range(code.k, code.k + code.m)).difference(repairs)
        loss = Loss(code, [*lost.numbers(), *gone])
        if loss.is_recoverable:
            return BlockRuns(), margin
        return lost - BlockRuns.from_numbers(loss.determined()), loss.margin
    span = span_of(code, _held_keys(code, lost, sorted(repairs)))
    if span.complete:
        return BlockRuns(), margin
    return lost - BlockRuns.from_numbers(span.determined()), span.rank - code.k


def _held_keys(code: Code, lost: BlockRuns, repairs: Sequence[int]) -> array[int]:
    keys = array("Q")
    for slots in lost.outside(range(code.k)):
        keys.extend(slots)
    keys.extend(repairs)
    return keys
