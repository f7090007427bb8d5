"""A segment: the blocks that one encoding protected, and how they are dealt to its stripes."""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

from fountain.format.repair_file.layout import Layout
from fountain.format.repair_file.runs import BlockRuns


class StripeRun(NamedTuple):
    """Consecutive blocks that lie in consecutive data slots of a stripe."""

    slot: int
    coded: int
    """The number of the first among the segment's coded blocks."""
    blocks: range
    """Their numbers in the state's space of blocks."""

    @property
    def slots(self) -> range:
        return range(self.slot, self.slot + len(self.blocks))

    def blocks_at(self, slots: range) -> range:
        """Return the blocks in some of its slots."""
        return self.blocks[slots.start - self.slot : slots.stop - self.slot]


class Segment:
    """A range of a state's blocks. Those that are not holes are its *coded* blocks.

    Only coded blocks have checks and are dealt to stripes. `holes` and `dead` hold block numbers
    of the state, like `blocks`.
    """

    def __init__(
        self, tag: int, layout: Layout, blocks: range, holes: BlockRuns, dead: BlockRuns
    ) -> None:
        self.tag = tag
        """The id in the headers of its packets."""
        self.layout = layout
        self.blocks = blocks
        self.holes = holes
        """Blocks of zeros."""
        self.dead = dead
        """Blocks with bytes of a file that the state no longer lists."""
        # For each stretch between holes: its first block, and that block's coded number.
        self._firsts = array("Q")
        self._coded_firsts = array("Q", [0])
        for stretch in holes.outside(blocks):
            self._firsts.append(stretch.start)
            self._coded_firsts.append(self._coded_firsts[-1] + len(stretch))

    @property
    def coded_count(self) -> int:
        return self._coded_firsts[-1]

    def moved_to(self, first: int, dead: BlockRuns) -> Segment:
        """Return the segment as a later state has it: from block `first`, with more dead blocks."""
        by = first - self.blocks.start
        all_dead = BlockRuns.merged([self.dead.shifted(by), dead.shifted(by, self.blocks)])
        blocks = range(first, first + len(self.blocks))
        holes = BlockRuns.merged([self.holes.shifted(by)])
        return Segment(self.tag, self.layout, blocks, holes, all_dead)

    def coded_number(self, block: int) -> int:
        """Return how many coded blocks come before a block. That is a coded one's number."""
        stretch = bisect_right(self._firsts, block) - 1
        if stretch < 0:
            return 0
        number = self._coded_firsts[stretch] + block - self._firsts[stretch]
        return min(number, self._coded_firsts[stretch + 1])

    def coded_runs(self, coded: int, count: int) -> Iterator[tuple[int, range]]:
        """Yield `count` coded blocks from number `coded`, in runs, each with its number."""
        coded_firsts = self._coded_firsts
        stop = min(coded + count, self.coded_count)
        while coded < stop:
            stretch = bisect_right(coded_firsts, coded) - 1
            length = min(stop, coded_firsts[stretch + 1]) - coded
            first = self._firsts[stretch] + coded - coded_firsts[stretch]
            yield coded, range(first, first + length)
            coded += length

    def stripe_runs(self, stripe: int, rounds: range | None = None) -> Iterator[StripeRun]:
        """Yield the blocks of a stripe in rising order. Any slots after the last hold zeros."""
        for slot, first_coded, count in self.layout.runs(stripe, rounds):
            for coded, blocks in self.coded_runs(first_coded, count):
                yield StripeRun(slot + coded - first_coded, coded, blocks)

    def runs_among(self, stripe: int, blocks: BlockRuns) -> Iterator[StripeRun]:
        """Yield those of `blocks` that are in a stripe, in rising order."""
        bounds = blocks.bounds(self.blocks)
        if not bounds:
            return
        first, stop = self.coded_number(bounds.start), self.coded_number(bounds.stop)
        for run in self.stripe_runs(stripe, self.layout.rounds_with(first, stop)):
            for part in blocks.within(run.blocks):
                skipped = part.start - run.blocks.start
                yield StripeRun(run.slot + skipped, run.coded + skipped, part)

    def slots_of(self, stripe: int, blocks: BlockRuns) -> BlockRuns:
        """Return the slots of a stripe that hold any of `blocks`."""
        return BlockRuns(run.slots for run in self.runs_among(stripe, blocks))

    def most_in_a_stripe(self, blocks: BlockRuns) -> int:
        """Return the largest number of `blocks` that any one stripe has."""
        return max(self.slots_of(stripe, blocks).total for stripe in range(self.layout.stripes))
