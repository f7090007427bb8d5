"""Spreads the blocks that are to be encoded over groups. It is a pure function of their sizes.

A *group* becomes a segment, and is as many stripes as have their repair blocks in memory together.
The files, in order, are cut into *lanes*, and group g takes the g-th slice of every lane. So each
read is megabytes long, and a burst or a lost folder still falls evenly on all groups.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, groupby, pairwise, repeat

from fountain.format.repair_file.layout import (
    Layout,
    Piece,
    choose_layout,
    longest_stripe,
    place_after,
)
from fountain.format.repair_file.manifest import CHECK

_SLICE_BYTES = 3 << 20
"""A hard disk reads this in twice the time of a seek. Longer slices would average out less."""
_MANY_GROUPS = 16
"""Among more groups, some get well over their share of lost files, and must spread it finely."""
_LEAST_SLICE = 64
_LANE_SHARE = 64
"""A file is cut into several lanes if it is more than 1 in so many of all the blocks."""
_PLACE_BYTES = 4


class Queue:
    """Stretches of files, end to end in blocks: those of large files, and then small files."""

    def __init__(self, block: int) -> None:
        self.block = block
        self.entries = array("I")
        self.offsets = array("Q")
        """Where each stretch starts in its file."""
        self.lengths = array("Q")
        self.starts = array("Q")
        """Where each starts in the queue, in bytes."""
        self.is_moved = bytearray()
        """Whether the last state has the stretch, in a segment that is retired."""
        self._large = 0
        self._end = 0

    @property
    def blocks(self) -> int:
        return -(-self._end // self.block)

    def add_blocks(self, entry: int, size: int, blocks: range, is_moved: bool = False) -> None:
        """Add some blocks of a large file. Entries and blocks must come in rising order."""
        offset = blocks.start * self.block
        self._add(entry, offset, min(size - offset, len(blocks) * self.block), self._end, is_moved)
        self._end += len(blocks) * self.block
        self._large += 1

    def add_small(self, entry: int, size: int, is_moved: bool = False) -> None:
        """Add a file of less than a block. These come last, in rising order."""
        start, self._end = place_after(self._end, size, self.block)
        self._add(entry, 0, size, start, is_moved)

    def _add(self, entry: int, offset: int, length: int, start: int, is_moved: bool) -> None:
        self.entries.append(entry)
        self.offsets.append(offset)
        self.lengths.append(length)
        self.starts.append(start)
        self.is_moved.append(is_moved)

    def file_blocks(self) -> array[int]:
        """Return the blocks of each large file, and then 1 for each block of small files."""
        counts = array("Q")
        for _, stretches in groupby(range(self._large), self.entries.__getitem__):
            counts.append(sum(-(-self.lengths[at] // self.block) for at in stretches))
        counts.extend(repeat(1, self.blocks - sum(counts)))
        return counts

    def stretches_of(self, entry: int, is_small: bool) -> range:
        """Return the positions of a file's stretches."""
        among = (self._large, len(self.entries)) if is_small else (0, self._large)
        return range(
            bisect_left(self.entries, entry, *among), bisect_right(self.entries, entry, *among)
        )

    def pieces(self, blocks: range) -> Iterator[tuple[Piece, bool]]:
        """Yield the pieces of files in some blocks, each with whether it is moved."""
        begin, end = blocks.start * self.block, blocks.stop * self.block
        for at in range(bisect_right(self.starts, begin) - 1, bisect_left(self.starts, end)):
            start = self.starts[at]
            low, high = max(start, begin), min(start + self.lengths[at], end)
            if low < high:
                offset = self.offsets[at] + low - start
                yield (
                    Piece(self.entries[at], offset, low - begin, high - low),
                    self.is_moved[at] == 1,
                )


def group_count(blocks: int, block: int, redundancy: int, memory: int) -> int:
    """Return into how many groups so many blocks go, if a group may take `memory` bytes."""
    layout = choose_layout(longest_stripe(block, redundancy), block, redundancy)
    code = layout.code
    held = layout.stripe_bytes if code.is_mds else code.m * block
    most = max(1, memory // (held + (CHECK + _PLACE_BYTES) * code.k)) * code.k
    # Slices are rounded to blocks, so groups differ a little.
    return 1 if blocks <= most else -(-blocks // (most - most // _LEAST_SLICE))


def spans_lanes(file_blocks: int, blocks: int, groups: int) -> bool:
    """Return True if a file is not read in order, and so needs another read for its digest.

    In a lane of its own, a burst within it would fall on few groups.
    """
    return groups > 1 and file_blocks * _LANE_SHARE > blocks


class Groups:
    """The groups for files that have these numbers of blocks, and lie end to end."""

    def __init__(
        self, file_blocks: Iterable[int], block: int, redundancy: int, memory: int
    ) -> None:
        ends = array("Q", accumulate(file_blocks, initial=0))
        self._block, self._redundancy = block, redundancy
        self.count = group_count(ends[-1], block, redundancy, memory)
        length = self.count * max(_SLICE_BYTES // block, _LEAST_SLICE)
        bounds = array("Q", [0])
        for start, end in pairwise(ends):
            if spans_lanes(end - start, ends[-1], self.count):
                bounds.extend(range(max(start, bounds[-1] + length), end - length // 2, length))
            if end - bounds[-1] >= length or end == ends[-1]:
                bounds.append(end)
        self.lanes = bounds
        """The first block of each lane, and the end of the last."""

    def slices(self, group: int) -> list[range]:
        """Return a group's blocks, a range from each lane, in the order of their coded numbers."""
        count = self.count
        return [
            range(
                start + (end - start) * group // count, start + (end - start) * (group + 1) // count
            )
            for start, end in pairwise(self.lanes)
        ]

    def size(self, group: int) -> int:
        """Return a group's number of blocks."""
        return self._firsts[group][-1]

    def layout(self, group: int) -> Layout:
        is_fine = self.count > _MANY_GROUPS
        return choose_layout(self.size(group), self._block, self._redundancy, is_fine)

    def locate(self, blocks: range) -> Iterator[tuple[int, range]]:
        """Yield some blocks in order, in runs: each as a group and coded numbers there."""
        at, count = blocks.start, self.count
        while at < blocks.stop:
            lane = bisect_right(self.lanes, at) - 1
            start, length = self.lanes[lane], self.lanes[lane + 1] - self.lanes[lane]
            group = ((at - start + 1) * count - 1) // length
            coded = self._firsts[group][lane] + at - start - length * group // count
            stop = min(blocks.stop, start + length * (group + 1) // count)
            yield group, range(coded, coded + stop - at)
            at = stop

    @cached_property
    def _firsts(self) -> list[array[int]]:
        """For each group, the coded number at which its slice of each lane starts."""
        sizes = (map(len, self.slices(group)) for group in range(self.count))
        return [array("I", accumulate(slices, initial=0)) for slices in sizes]
