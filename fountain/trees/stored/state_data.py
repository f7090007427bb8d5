"""One state of a repair file: its manifest, its block checks and the recovery of its blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.format.repair_file.layout import MAX_BLOCK
from fountain.format.repair_file.manifest import CHECK, Manifest, Margin
from fountain.format.repair_file.packets import Part
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import HOLE, Segment
from fountain.kernels.checksums.rolling_checksum import block_checks, differing
from fountain.kernels.memory import allocate
from fountain.trees.stored.packet_store import PacketStore
from fountain.trees.stored.solving import (
    RecoveredBlocks,
    SegmentSolver,
    Solved,
    coded_in,
    undetermined_slots,
)
from fountain.trees.stored.stripe_passes import OpenReader
from fountain.trees.stored.versions import LOST_CHECK, SegmentData

StripeId = tuple[int, int]
"""A segment's tag, and the number of one of its stripes."""

_SMALL_CHECKS = 256 << 10


class Assessment(NamedTuple):
    margin: int
    """The worst stripe's intact repair blocks, less its lost data blocks."""
    unrecoverable: BlockRuns
    margin_bytes: int = 0
    """About how many more bytes of the tree may be lost."""


class Recovery(NamedTuple):
    failed: BlockRuns
    """Wanted blocks that could not be had."""
    suspect: frozenset[StripeId]
    """Stripes with a repair packet that is wrong under a valid CRC."""


class WrongPackets(NamedTuple):
    count: int  # type: ignore[assignment]
    suspect: frozenset[StripeId]


class StateData:
    """A state's manifest with its checks and repair data. Several threads may use it at once."""

    def __init__(
        self, store: PacketStore, manifest: Manifest, segments: Mapping[int, SegmentData]
    ) -> None:
        self.manifest = manifest
        self.segments = segments
        """By tag."""
        self._store = store

    def close(self) -> None:
        """Release the checks that were read."""
        for data in self.segments.values():
            data.checks.close()

    def stripes(self) -> Iterator[StripeId]:
        for tag, segment in self.manifest.segments.items():
            for number in range(segment.layout.stripes):
                yield tag, number

    def checks_of(self, first: int, count: int) -> bytes:
        """Return the checks of `count` blocks from `first`, with LOST_CHECK for a lost one."""
        return b"".join(
            self.manifest.zero_check * len(extent.blocks)
            if extent.coded == HOLE
            else self.segments[extent.tag].read_checks(extent.numbers)
            for extent in self.manifest.extents.within(range(first, first + count))
        )

    def known_to_differ(self, first: int, found: bytes) -> bytes:
        """Return a flag for each block from `first`: 1 if its check is known and is another."""
        count = len(found) // CHECK
        checks = self.checks_of(first, count)
        flags = differing(found, checks)
        if 1 in flags and LOST_CHECK in checks:
            return bytes(map(min, flags, differing(checks, LOST_CHECK * count)))
        return flags

    def blocks_past_healing(self) -> BlockRuns:
        """Return the blocks of the segments that have lost what cannot be made again.

        Only small segments are read to find that out, unless the file was scanned anyway.
        """
        is_scanned = self._store.is_scanned
        tags = {tag for tag, _ in self.unsolvable_stripes(BlockRuns())} if is_scanned else set()
        for tag, (_, checks, _) in self.segments.items():
            if (is_scanned or checks.part.stored_size <= _SMALL_CHECKS) and not checks.is_whole():
                tags.add(tag)
        manifest = self.manifest
        return BlockRuns.merged(
            manifest.extents.blocks_of(tag, [range(manifest.segments[tag].coded_count)])
            for tag in tags
        )

    def assess(
        self, lost: BlockRuns, context: Context, *, assume_intact: bool = False
    ) -> Assessment:
        """Return the margin, and which of the `lost` blocks the repair data cannot give.

        With `assume_intact`, the repair file is not read, and all its packets count as intact.
        """
        manifest = self.manifest
        erased = manifest.extents.coded_among(lost | manifest.dead)
        margins, beyond = {}, []
        for tag, segment in manifest.segments.items():
            coded = erased.get(tag, BlockRuns())
            worst = segment.layout.code.m
            undetermined: list[range] = []
            for stripe, (slots, margin) in enumerate(self._verdicts(segment, coded, assume_intact)):
                worst = min(worst, margin)
                undetermined += coded_in(segment, stripe, slots)
            margins[tag] = Margin(worst, coded.total)
            beyond.append(manifest.extents.blocks_of(tag, BlockRuns(undetermined)))
        worst, size = manifest.overall_margin(margins)
        return Assessment(worst, BlockRuns.merged(beyond) & lost, size)

    def unsolvable_stripes(self, lost: BlockRuns) -> set[StripeId]:
        """Return the stripes that cannot be had whole without the `lost` blocks."""
        erased = self.manifest.extents.coded_among(lost | self.manifest.dead)
        return {
            (tag, stripe)
            for tag, coded in erased.items()
            for stripe, (slots, _) in enumerate(self._verdicts(self.manifest.segments[tag], coded))
            if slots
        }

    def _verdicts(
        self, segment: Segment, erased: BlockRuns, assume_intact: bool = False
    ) -> Iterator[tuple[BlockRuns, int]]:
        """Yield for each stripe the slots that cannot be had, and its margin."""
        layout, part = segment.layout, self.segments[segment.tag].repair
        slots: dict[int, BlockRuns] = defaultdict(BlockRuns)
        for run in erased:
            for stripe, slot, numbers in layout.deal(run):
                slots[stripe].add(range(slot, slot + len(numbers)))
        for stripe in range(layout.stripes):
            repairs = part.numbers if assume_intact else self._store.numbers(part, stripe)
            yield undetermined_slots(layout.code, slots[stripe], repairs)

    def recover(
        self,
        wanted: BlockRuns,
        open_reader: OpenReader,
        deliver: Callable[[RecoveredBlocks], object],
        context: Context,
    ) -> Recovery:
        """Rebuild the wanted blocks, prove each against its check, and hand them to `deliver`."""
        failed: list[BlockRuns] = []
        suspect: set[StripeId] = set()

        def use(part: Part, solved: Solved) -> None:
            deliver(solved.blocks)
            failed.append(solved.failed)
            if solved.is_suspect:
                suspect.add((part.tag, solved.stripe))

        self._deliver_holes(wanted, deliver)
        coded = self.manifest.extents.coded_among(wanted)
        stripes = [
            (tag, stripe)
            for tag, runs in coded.items()
            for stripe, count in enumerate(self.manifest.segments[tag].layout.counts(runs))
            if count
        ]
        self.solve(stripes, coded, open_reader, use, context)
        return Recovery(BlockRuns.merged(failed), frozenset(suspect))

    def _deliver_holes(
        self, wanted: BlockRuns, deliver: Callable[[RecoveredBlocks], object]
    ) -> None:
        block = self.manifest.block
        step = MAX_BLOCK // block
        zeros = memoryview(bytes(step * block))
        for run in wanted:
            for blocks, _, coded in self.manifest.extents.within(run):
                for start in range(0, len(blocks), step) if coded == HOLE else ():
                    some = blocks[start : start + step]
                    deliver([(some, zeros[: len(some) * block])])

    def find_wrong_packets(
        self, open_reader: OpenReader, context: Context, start: float = 0.0, stop: float = 1.0
    ) -> WrongPackets:
        """Compute the repair packets anew, for that share of the stripes, and compare them."""
        counts: dict[StripeId, int] = {}

        def compare(part: Part, solved: Solved) -> None:
            if solved.repair is None:
                return
            buffer = allocate(part.stripe_bytes, dense=False)
            stored = buffer[part.code.k * part.block :]
            stored[:] = solved.repair
            self._store.load(part, solved.stripe, part.numbers, buffer)
            checks = (block_checks(blocks, part.block) for blocks in (stored, solved.repair))
            if count := differing(*checks).count(1):
                counts[part.tag, solved.stripe] = count

        stripes = list(self.stripes())
        chosen = stripes[round(start * len(stripes)) : round(stop * len(stripes))]
        self.solve(chosen, None, open_reader, compare, context)
        return WrongPackets(sum(counts.values()), frozenset(counts))

    def solve(
        self,
        stripes: Iterable[StripeId],
        wanted: Mapping[int, BlockRuns] | None,
        open_reader: OpenReader,
        use: Callable[[Part, Solved], object],
        context: Context,
    ) -> None:
        """Make the coded blocks that are `wanted`, by tag, or else the stripes' repair blocks."""
        by_segment = defaultdict(list)
        done = total = 0
        for tag, stripe in stripes:
            by_segment[tag].append(stripe)
            total += self.segments[tag].repair.code.k * self.manifest.block

        def advance(size: int) -> None:
            nonlocal done
            done += size
            context.progress(min(done, total), total)

        for tag, numbers in by_segment.items():
            segment, data = self.manifest.segments[tag], self.segments[tag]
            coded = None if wanted is None else wanted[tag]
            solver = SegmentSolver(self._store, self.manifest, segment, data, coded)
            data.checks.close()  # its pages are about to be read again and again
            solver.solve(numbers, open_reader, partial(use, data.repair), advance, context)
