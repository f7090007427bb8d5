"""The manifest of one state of a tree: its entries, their digests and where their blocks lie.

This is the same for both versions of the format. version1.py and version2.py have the bytes.
"""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from fountain.format.packet import Buffer
from fountain.format.repair_file.layout import Layout, Placement
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Segment
from fountain.format.repair_file.tree import FILE, Tree
from fountain.kernels.checksums.rolling_checksum import block_checks

DIGEST = 16
CHECK = 8

IS_TREE = 1
"""A folder was protected, not a single file."""
INSIDE = 2
"""The repair file was written into that folder, not beside it."""


class Rules(NamedTuple):
    """Which files under the top are protected."""

    excludes: tuple[str, ...] = ()
    """Patterns with gitignore's rules."""
    only: tuple[bytes, ...] = ()
    """Paths from the top. If there are any, nothing else is protected."""


class Summary(NamedTuple):
    """What a report says of a state."""

    layout: Layout
    """That of the largest segment, but with the number of stripes in all of them."""
    flags: int
    redundancy: int
    entries: int
    files: int
    size: int
    name: bytes


class Manifest:
    """One state of a file or a tree. Its segments lie end to end in one space of blocks."""

    def __init__(
        self,
        tree: Tree,
        digests: Buffer,
        segments: Sequence[Segment],
        jumps: Mapping[int, int],
        *,
        flags: int,
        redundancy: int,
        rules: Rules,
        max_change: int | None = None,
        home: bytes = b"",
    ) -> None:
        self.max_change = max_change
        """The share of the tree that may go unasked, in thousandths of a percent, if it was set."""
        self.home = home
        """The tree's absolute path, unless the repair file lies beside it or inside it."""
        self.tree = tree
        self.digests = digests
        self.segments = segments
        self.jumps = jumps
        self.rules = rules
        self.block = segments[0].layout.block
        """The bytes in a block."""
        self.blocks = segments[-1].blocks.stop
        self.placement = Placement(tree.sizes, self.block, tree.stored_files(), jumps)
        for entry, first in tree.hard_links.items():
            self.placement.starts[entry] = self.placement.starts[first]
        self._segment_stops = [segment.blocks.stop for segment in segments]
        files = sum(1 for _ in tree.of_kind(FILE))
        layout = overall_layout([segment.layout for segment in segments])
        name = tree.names[0]
        self.summary = Summary(layout, flags, redundancy, len(tree), files, sum(tree.sizes), name)

    @cached_property
    def zero_check(self) -> bytes:
        """The check of a block of zeros."""
        return block_checks(bytes(self.block), self.block)

    @cached_property
    def dead(self) -> BlockRuns:
        """Blocks with bytes of files that are no longer listed, which count as lost."""
        return BlockRuns.merged(segment.dead for segment in self.segments)

    @cached_property
    def best_margin(self) -> int:
        """The worst stripe's margin when all files and packets are sound."""
        return min(s.layout.code.m - s.most_in_a_stripe(s.dead) for s in self.segments)

    def segment_of(self, block: int) -> Segment:
        """Return the segment that has a block."""
        return self.segments[bisect_right(self._segment_stops, block)]

    def digest(self, entry: int) -> bytes:
        """Return a file's XXH3-128, in the order that xxhsum prints it."""
        return bytes(self.digests[DIGEST * entry : DIGEST * (entry + 1)])

    def label(self, entry: int) -> str:
        """Return what a report calls an entry."""
        return self.tree.relative(entry) or os.fsdecode(self.summary.name)

    def validate(self) -> None:
        """Raise ValueError unless each file has its own bytes, within one segment."""
        if bool(self.summary.flags & IS_TREE) == (self.tree.kind(0) == FILE):
            raise ValueError("its flags do not fit its top")
        if self.placement.blocks > self.blocks:
            raise ValueError("its files do not fit its blocks")
        if not self.jumps and len(self.segments) == 1:
            return
        end = segment_end = 0
        for entry in self.placement.order:
            start = self.placement.starts[entry]
            if start < end:
                raise ValueError("its files overlap")
            if start >= segment_end:
                segment_end = self.segment_of(start // self.block).blocks.stop * self.block
            end = start + self.tree.sizes[entry]
            if end > segment_end:
                raise ValueError("a file lies in two segments")


def overall_layout(layouts: Sequence[Layout]) -> Layout:
    """Return the layout that stands for several in a report."""
    largest = max(layouts, key=lambda layout: layout.blocks)
    return largest._replace(stripes=sum(layout.stripes for layout in layouts))
