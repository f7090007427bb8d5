"""One state of a repair file: its manifest, its block checks and the recovery of its blocks."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from fountain.codes.base import Code
from fountain.codes.planner import span_of
from fountain.context import Context
from fountain.engine.held_blocks import HeldBlocks
from fountain.format.repair_file.layout import MAX_BLOCK
from fountain.format.repair_file.manifest import CHECK, Manifest
from fountain.format.repair_file.packets import Part
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Segment, StripeRun
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.pipeline import run_ordered
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.packet_writer import encode_stripe
from fountain.trees.stored.stripe_passes import (
    OpenReader,
    ReadsBlocks,
    fill_with_zeros,
    run_with_readers,
    threads_for,
)
from fountain.trees.stored.versions import SegmentData

Result = TypeVar("Result")

RecoveredBlocks = list[tuple[range, memoryview]]
"""Runs of blocks, each with its bytes, which keep only while the callback runs."""
StripeId = tuple[int, int]
"""A segment's tag, and the number of one of its stripes."""

_HOPELESS = 8
"""Short by more packets than this, a stripe gives hardly a block, and slowly."""
_ZEROS_AT_ONCE = MAX_BLOCK


class Stripe(NamedTuple):
    segment: Segment
    number: int
    data: SegmentData

    @property
    def id(self) -> StripeId:
        return self.segment.tag, self.number

    @property
    def part(self) -> Part:
        return self.data.repair


class Assessment(NamedTuple):
    margin: int
    """The worst stripe's intact repair blocks, less its lost data blocks."""
    unrecoverable: BlockRuns


class Recovery(NamedTuple):
    failed: BlockRuns
    """Wanted blocks that could not be had."""
    suspect: frozenset[StripeId]
    """Stripes with a repair packet that is wrong under a valid CRC."""


class WrongPackets(NamedTuple):
    count: int  # type: ignore[assignment]
    suspect: frozenset[StripeId]


class Solved(NamedTuple):
    """The outcome of solving one stripe."""

    failed: BlockRuns
    """The wanted slots that do not hold their blocks."""
    is_suspect: bool


class StateData:
    """A state's manifest with its checks and repair data. Several threads may use it at once."""

    def __init__(
        self, store: PacketStore, manifest: Manifest, segments: Mapping[int, SegmentData]
    ) -> None:
        self.manifest = manifest
        self._store = store
        self._segments = segments

    def close(self) -> None:
        """Release the checks that were read."""
        for data in self._segments.values():
            data.checks.close()

    def stripes(self) -> Iterator[Stripe]:
        for segment in self.manifest.segments:
            for number in range(segment.layout.stripes):
                yield Stripe(segment, number, self._segments[segment.tag])

    def checks_of(self, first: int, count: int) -> bytes:
        """Return the checks of `count` blocks from `first`, or raise NotEnoughDataError."""
        zero_check = self.manifest.zero_check
        checks = []
        stop = first + count
        while first < min(stop, self.manifest.blocks):
            segment = self.manifest.segment_of(first)
            blocks = range(first, min(stop, segment.blocks.stop))
            for coded in segment.holes.outside(blocks):
                checks.append(zero_check * (coded.start - first))
                number = segment.coded_number(coded.start)
                checks.append(self._segments[segment.tag].read_checks(number, len(coded)))
                first = coded.stop
            checks.append(zero_check * (blocks.stop - first))
            first = blocks.stop
        return b"".join(checks)

    def assess(
        self, lost: BlockRuns, context: Context, *, assume_intact: bool = False
    ) -> Assessment:
        """Return the margin, and which of the `lost` blocks the repair data cannot give.

        With `assume_intact`, the repair file is not read, and all its packets count as intact.
        """
        erased = lost | self.manifest.dead
        stripes = self.stripes()
        verdicts: list[tuple[int, BlockRuns]] = []

        def judge(stripe: Stripe) -> tuple[int, BlockRuns]:
            part = stripe.part
            repairs = (
                part.numbers if assume_intact else sorted(self._store.numbers(part, stripe.number))
            )
            runs = list(stripe.segment.runs_among(stripe.number, erased))
            undetermined, margin = undetermined_slots(part.code, _slots_of(runs), repairs)
            return margin, _blocks_in(runs, undetermined) & lost

        threads = min(context.threads, self.manifest.summary.layout.stripes) if lost else 1
        run_ordered(lambda _: next(stripes, None), judge, [verdicts.append], threads)
        margin = min(margin for margin, _ in verdicts)
        return Assessment(margin, BlockRuns.merged(runs for _, runs in verdicts))

    def recover(
        self,
        wanted: BlockRuns,
        open_reader: OpenReader,
        deliver: Callable[[RecoveredBlocks], object],
        context: Context,
    ) -> Recovery:
        """Rebuild the wanted blocks, prove each against its check, and hand them to `deliver`."""
        block = self.manifest.block
        failed: list[BlockRuns] = []
        suspect: set[StripeId] = set()

        def work(stripe: Stripe, reader: ReadsBlocks, buffer: memoryview) -> RecoveredBlocks:
            runs = list(stripe.segment.runs_among(stripe.number, wanted))
            solved = self.solve(stripe, reader, buffer, _slots_of(runs))
            if solved.is_suspect:
                suspect.add(stripe.id)
            failed.append(_blocks_in(runs, solved.failed))
            return [
                (run.blocks_at(slots), buffer[slots.start * block : slots.stop * block])
                for run in runs
                for slots in solved.failed.outside(run.slots)
            ]

        def has_wanted(stripe: Stripe) -> bool:
            return next(stripe.segment.runs_among(stripe.number, wanted), None) is not None

        self._deliver_holes(wanted, deliver)
        stripes = list(filter(has_wanted, self.stripes()))
        self.each_stripe(stripes, work, deliver, open_reader, context)
        return Recovery(BlockRuns.merged(failed), frozenset(suspect))

    def _deliver_holes(
        self, wanted: BlockRuns, deliver: Callable[[RecoveredBlocks], object]
    ) -> None:
        block = self.manifest.block
        step = _ZEROS_AT_ONCE // block
        zeros = memoryview(bytes(step * block))
        for segment in self.manifest.segments:
            for hole in segment.holes:
                for run in wanted.within(hole):
                    for start in range(0, len(run), step):
                        blocks = run[start : start + step]
                        deliver([(blocks, zeros[: len(blocks) * block])])

    def find_wrong_packets(
        self, open_reader: OpenReader, context: Context, start: float = 0.0, stop: float = 1.0
    ) -> WrongPackets:
        """Compute the repair packets anew, for that share of the stripes, and compare them."""
        counts: dict[StripeId, int] = {}

        def compare(stripe: Stripe, reader: ReadsBlocks, buffer: memoryview) -> None:
            part = stripe.part
            if not self.encode_anew(stripe, reader, buffer):
                return
            repair_slots = buffer[part.code.k * part.block : part.stripe_bytes]
            right = block_checks(repair_slots, part.block)
            self._store.load(part, stripe.number, part.numbers, buffer)
            if count := differing(block_checks(repair_slots, part.block), right).count(1):
                counts[stripe.id] = count

        stripes = list(self.stripes())
        chosen = stripes[round(start * len(stripes)) : round(stop * len(stripes))]
        self.each_stripe(chosen, compare, lambda _: None, open_reader, context)
        return WrongPackets(sum(counts.values()), frozenset(counts))

    def each_stripe(
        self,
        stripes: Sequence[Stripe],
        work: Callable[[Stripe, ReadsBlocks, memoryview], Result],
        use: Callable[[Result], object],
        open_reader: OpenReader,
        context: Context,
    ) -> None:
        """Work on stripes in several threads, pass on each result in order, and report progress."""
        if not stripes:
            return
        sizes = [stripe.part.stripe_bytes for stripe in stripes]
        total = sum(sizes)
        remaining = iter(sizes)
        done = 0

        def advance(_: Result) -> None:
            nonlocal done
            done += next(remaining)
            context.progress(done, total)

        threads = min(len(stripes), threads_for(context, max(sizes), len(self.manifest.tree)))
        run_with_readers(stripes, work, [use, advance], open_reader, max(sizes), threads)

    def encode_anew(self, stripe: Stripe, reader: ReadsBlocks, buffer: memoryview) -> bool:
        """Fill a stripe's repair slots from its data. Return False if some data cannot be had."""
        if self.solve(stripe, reader, buffer, None).failed:
            return False
        encode_stripe(stripe.part, buffer)
        return True

    def solve(
        self, stripe: Stripe, reader: ReadsBlocks, buffer: memoryview, slots: BlockRuns | None
    ) -> Solved:
        """Read a stripe's data, and rebuild those of `slots`, or of all, that fail their checks."""
        part = stripe.part
        code, block = part.code, part.block
        checks, lost = self._read_data(stripe, reader, buffer)
        wanted = lost if slots is None else lost & slots
        if not wanted:
            return Solved(BlockRuns(), False)
        repairs = sorted(self._store.load(part, stripe.number, part.numbers, buffer))
        undetermined, _ = undetermined_slots(code, lost, repairs)
        possible = wanted - undetermined
        held = HeldBlocks.in_order(code, block, buffer, _held_keys(code, lost, repairs))

        def is_right() -> bool:
            return all(
                block_checks(buffer[run.start * block : run.stop * block], block)
                == checks[CHECK * run.start : CHECK * run.stop]
                for run in possible
            )

        to_make = possible.numbers()
        held.make(to_make)
        is_suspect = not is_right()
        if is_suspect and held.find_wrong(to_make, is_right, held.groups_of(repairs)) is None:
            return Solved(wanted, False)
        return Solved(wanted & undetermined, is_suspect)

    def _read_data(
        self, stripe: Stripe, reader: ReadsBlocks, buffer: memoryview
    ) -> tuple[bytes, BlockRuns]:
        """Fill the data slots. Return their checks, and the slots that fail them."""
        block = stripe.part.block
        checks_by_run = []
        filled = 0
        for slot, coded, blocks in stripe.segment.stripe_runs(stripe.number):
            filled = slot + len(blocks)
            reader.read(blocks.start, buffer[slot * block : filled * block])
            checks_by_run.append(stripe.data.read_checks(coded, len(blocks)))
        fill_with_zeros(buffer[filled * block : stripe.part.code.k * block])
        checks = b"".join(checks_by_run)
        # All runs are checked in one call, since a single run is too short to release the GIL.
        found = block_checks(buffer[: filled * block], block)
        return checks, BlockRuns.from_flags(differing(found, checks))


def undetermined_slots(
    code: Code, lost: BlockRuns, repairs: Sequence[int]
) -> tuple[BlockRuns, int]:
    """Return the lost data slots that the repair packets cannot give, and the stripe's margin."""
    margin = len(repairs) - lost.total
    if not lost or margin < -_HOPELESS:
        return lost, margin
    span = span_of(code, _held_keys(code, lost, repairs))
    if span.complete:
        return BlockRuns(), margin
    return lost - BlockRuns.from_numbers(span.determined()), span.rank - code.k


def _held_keys(code: Code, lost: BlockRuns, repairs: Sequence[int]) -> array[int]:
    keys = array("Q")
    for slots in lost.outside(range(code.k)):
        keys.extend(slots)
    keys.extend(repairs)
    return keys


def _slots_of(runs: Iterable[StripeRun]) -> BlockRuns:
    return BlockRuns(run.slots for run in runs)


def _blocks_in(runs: Iterable[StripeRun], slots: BlockRuns) -> BlockRuns:
    """Return those blocks of the runs that lie in any of `slots`."""
    return BlockRuns(run.blocks_at(part) for run in runs for part in slots.within(run.slots))
