"""A set of block numbers whose memory grows with its runs and not with its blocks."""

from __future__ import annotations

import heapq
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from operator import attrgetter

_START = attrgetter("start")


class BlockRuns:
    """Block numbers, kept as sorted runs that neither overlap nor touch."""

    def __init__(self, runs: Iterable[range] = ()) -> None:
        self._starts = array("Q")
        self._stops = array("Q")
        self.total = 0
        """The number of blocks."""
        for run in sorted(runs, key=_START):
            self.add(run)

    @classmethod
    def from_flags(cls, flags: bytes | bytearray, first: int = 0) -> BlockRuns:
        """Return the blocks whose flag is 1. The flags start at block `first`."""
        runs = cls()
        runs.add_flags(flags, first)
        return runs

    @classmethod
    def from_numbers(cls, blocks: Iterable[int]) -> BlockRuns:
        """Return the set of these blocks, which may come in any order."""
        return cls(range(block, block + 1) for block in blocks)

    @classmethod
    def merged(cls, sets: Iterable[Iterable[range]]) -> BlockRuns:
        """Return the union of several sorted sequences of runs."""
        union = cls()
        for run in heapq.merge(*sets, key=_START):
            union.add(run)
        return union

    def add(self, run: range) -> None:
        """Add a run, which must not start before the last one does."""
        if not run:
            return
        if not self._stops or run.start > self._stops[-1]:
            self._starts.append(run.start)
            self._stops.append(run.stop)
            self.total += len(run)
        elif run.start < self._starts[-1]:
            raise ValueError("runs must be added in rising order")
        elif run.stop > self._stops[-1]:
            self.total += run.stop - self._stops[-1]
            self._stops[-1] = run.stop

    def add_flags(self, flags: bytes | bytearray, first: int = 0) -> None:
        """Add the blocks whose flag is 1. The flags start at block `first`."""
        start = flags.find(1)
        while start >= 0:
            stop = flags.find(0, start)
            if stop < 0:
                stop = len(flags)
            self.add(range(first + start, first + stop))
            start = flags.find(1, stop)

    def within(self, blocks: range) -> Iterator[range]:
        """Yield the parts of `blocks` that are in the set."""
        if not blocks:
            return
        for index in range(bisect_right(self._stops, blocks.start), len(self._stops)):
            start = self._starts[index]
            if start >= blocks.stop:
                return
            yield range(max(start, blocks.start), min(self._stops[index], blocks.stop))

    def outside(self, blocks: range) -> Iterator[range]:
        """Yield the parts of `blocks` that are not in the set."""
        start = blocks.start
        for run in self.within(blocks):
            if run.start > start:
                yield range(start, run.start)
            start = run.stop
        if start < blocks.stop:
            yield range(start, blocks.stop)

    def numbers(self) -> list[int]:
        """Return each block's number, in rising order."""
        return [block for run in self for block in run]

    def count(self, blocks: range) -> int:
        """Return how many of `blocks` are in the set."""
        return sum(map(len, self.within(blocks)))

    def shifted(self, by: int, blocks: range | None = None) -> Iterator[range]:
        """Yield the runs, or their parts within `blocks`, with `by` added to each number."""
        for run in self if blocks is None else self.within(blocks):
            yield range(run.start + by, run.stop + by)

    def __contains__(self, block: int) -> bool:
        index = bisect_right(self._stops, block)
        return index < len(self._starts) and self._starts[index] <= block

    def __iter__(self) -> Iterator[range]:
        return map(range, self._starts, self._stops)

    def __len__(self) -> int:
        """Return the number of runs."""
        return len(self._starts)

    def __or__(self, other: BlockRuns) -> BlockRuns:
        return BlockRuns.merged([self, other])

    def __and__(self, other: BlockRuns) -> BlockRuns:
        return BlockRuns.merged([(part for run in self for part in other.within(run))])

    def __sub__(self, other: BlockRuns) -> BlockRuns:
        return BlockRuns.merged([(rest for run in self for rest in other.outside(run))])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, BlockRuns):
            return NotImplemented
        return (self._starts, self._stops) == (other._starts, other._stops)

    def __repr__(self) -> str:
        return f"BlockRuns({list(self)})"
