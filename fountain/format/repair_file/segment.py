"""Segments, which are what encoding produces, and the extents that map a state onto them."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fountain.format.repair_file.layout import Layout
from fountain.format.repair_file.runs import BlockRuns

HOLE = (1 << 64) - 1
"""The coded number of blocks of zeros, which are in no segment."""


class Segment(NamedTuple):
    """Blocks that were encoded together: its *coded* blocks, which are numbered from 0."""

    tag: int
    """The id in the headers of its packets."""
    layout: Layout
    coded_count: int
    generation: int
    """An id that it shares with the segments over which the same files were spread."""


class Extent(NamedTuple):
    """Consecutive blocks of a state that are consecutive coded blocks of a segment, or a hole."""

    blocks: range
    tag: int
    coded: int

    @property
    def numbers(self) -> range:
        """The coded numbers of the blocks."""
        return range(self.coded, self.coded + len(self.blocks))


class Extents:
    """All of a state's blocks, in order, as extents. They are kept in columns to be small."""

    def __init__(self) -> None:
        self._starts = array("Q", [0])
        self._tags = array("I")
        self._coded = array("Q")
        self._by_segment: dict[int, array[int]] | None = None

    def __len__(self) -> int:
        return len(self._tags)

    @property
    def end(self) -> int:
        """The number of blocks."""
        return self._starts[-1]

    def add(self, count: int, tag: int, coded: int) -> None:
        """Add the next `count` blocks."""
        starts = self._starts
        self._by_segment = None
        follows = self._tags and self._tags[-1] == tag and coded != HOLE
        if follows and self._coded[-1] + starts[-1] - starts[-2] == coded:
            starts[-1] += count
        elif count:
            starts.append(starts[-1] + count)
            self._tags.append(tag)
            self._coded.append(coded)

    def within(self, blocks: range) -> Iterator[Extent]:
        """Yield the extents of some blocks."""
        starts = self._starts
        first, stop = blocks.start, min(blocks.stop, starts[-1])
        at = bisect_right(starts, first) - 1
        while first < stop:
            coded, end = self._coded[at], min(stop, starts[at + 1])
            if coded != HOLE:
                coded += first - starts[at]
            yield Extent(range(first, end), self._tags[at], coded)
            first = end
            at += 1

    def coded_among(self, blocks: Iterable[range]) -> dict[int, BlockRuns]:
        """Return the coded numbers of some blocks, by the tags of the segments that have any."""
        found = defaultdict(list)
        for run in blocks:
            for extent in self.within(run):
                if extent.coded != HOLE:
                    found[extent.tag].append(extent.numbers)
        return {tag: BlockRuns(runs) for tag, runs in found.items()}

    def of_segment(self, tag: int, numbers: range) -> Iterator[Extent]:
        """Yield the extents of some coded blocks of a segment, by rising coded number."""
        members, starts, coded = self._members().get(tag, ()), self._starts, self._coded
        after = bisect_left(members, numbers.start, key=coded.__getitem__)
        for position in range(max(after - 1, 0), len(members)):
            at = members[position]
            if coded[at] >= numbers.stop:
                return
            first = max(coded[at], numbers.start)
            blocks = range(starts[at], starts[at + 1])[first - coded[at] : numbers.stop - coded[at]]
            if blocks:
                yield Extent(blocks, tag, first)

    def blocks_of(self, tag: int, numbers: Iterable[range]) -> BlockRuns:
        """Return the blocks that are these coded blocks of a segment."""
        return BlockRuns(extent.blocks for run in numbers for extent in self.of_segment(tag, run))

    def _members(self) -> dict[int, array[int]]:
        if self._by_segment is None:
            members: dict[int, array[int]] = defaultdict(lambda: array("I"))
            for at, (tag, coded) in enumerate(zip(self._tags, self._coded, strict=True)):
                if coded != HOLE:
                    members[tag].append(at)
            key = self._coded.__getitem__
            self._by_segment = {tag: array("I", sorted(m, key=key)) for tag, m in members.items()}
        return self._by_segment
