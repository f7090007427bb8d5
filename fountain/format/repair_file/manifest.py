"""The manifest of one state of a tree: its entries, their digests and where their blocks lie.

This is the same for all versions of the format. version1.py to version3.py have the bytes.
"""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from fountain.format.packet import Buffer
from fountain.format.repair_file.layout import Layout, Placement, choose_layout
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Extents, Segment
from fountain.format.repair_file.tree import FILE, Tree
from fountain.kernels.checksums.rolling_checksum import block_checks
from fountain.text import as_text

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


class Blocks(NamedTuple):
    """A state's space of blocks, in which each file is one range, however it was encoded."""

    block: int
    """The bytes in a block."""
    starts: array[int]
    """The byte address of each stored file, by entry."""
    segments: Sequence[Segment]
    extents: Extents
    dead: BlockRuns


class Margin(NamedTuple):
    """How a segment stands."""

    spare: int
    """Its worst stripe's repair blocks, less that stripe's lost blocks."""
    lost: int
    """Its lost blocks, the dead ones included."""


class Manifest:
    """One state of a file or a tree."""

    def __init__(
        self,
        tree: Tree,
        digests: Buffer,
        blocks: Blocks,
        *,
        flags: int,
        redundancy: int,
        rules: Rules,
        max_change: int | None = None,
        home: bytes = b"",
    ) -> None:
        self.tree = tree
        self.digests = digests
        self.rules = rules
        self.max_change = max_change
        """The share of the tree that may go unasked, in thousandths of a percent, if it was set."""
        self.home = home
        """The tree's absolute path, unless the repair file lies beside it or inside it."""
        self.block = blocks.block
        """The bytes in a block."""
        self.segments = {segment.tag: segment for segment in blocks.segments}
        self.extents = blocks.extents
        self.blocks = blocks.extents.end
        self.dead = blocks.dead
        """Blocks with bytes that no listed file has any more, which count as lost."""
        self.placement = Placement(tree.sizes, self.block, tree.stored_files(), blocks.starts)
        for entry, first in tree.hard_links.items():
            blocks.starts[entry] = blocks.starts[first]
        files = tree.count(FILE)
        layout = overall_layout([s.layout for s in blocks.segments], self.block, redundancy)
        name = tree.names[0]
        self.summary = Summary(layout, flags, redundancy, len(tree), files, sum(tree.sizes), name)

    @cached_property
    def zero_check(self) -> bytes:
        """The check of a block of zeros."""
        return block_checks(bytes(self.block), self.block)

    @property
    def best_margin(self) -> int:
        """The worst stripe's margin when all files and packets are sound."""
        return self.overall_margin(self.margins(self.dead))[0]

    @property
    def best_margin_bytes(self) -> int:
        """About how many bytes of the tree may then be lost."""
        return self.overall_margin(self.margins(self.dead))[1]

    def margins(self, lost: BlockRuns) -> dict[int, Margin]:
        """Return, by tag, how each segment stands without these blocks if its packets are sound."""
        coded = self.extents.coded_among(lost)
        margins = {}
        for tag, layout, _, _ in self.segments.values():
            counts = layout.counts(coded.get(tag, ()))
            margins[tag] = Margin(layout.code.m - max(counts), sum(counts))
        return margins

    @cached_property
    def _bytes_per_block(self) -> float:
        """The mean bytes of files whose loss costs one block. A small file costs a whole one."""
        block = self.block
        return self.summary.size / max(1, -sum(-size // block for size in self.tree.sizes))

    def overall_margin(self, margins: Mapping[int, Margin]) -> tuple[int, int]:
        """Return the worst stripe's margin, and about how many more bytes of the tree may be lost.

        A loss falls evenly on the segments of a generation, so the weakest of them sets the share
        that it can lose. One that can be lost whole sets no bound.
        """
        shares: dict[int, float] = {}
        sizes: dict[int, int] = defaultdict(int)
        for tag, layout, coded_count, generation in self.segments.values():
            spare, lost = margins[tag]
            share = spare * layout.stripes / max(1, coded_count - lost)
            shares[generation] = min(shares.get(generation, 1), share)
            sizes[generation] += coded_count - lost
        spares = (share * sizes[g] for g, share in shares.items() if share < 1)
        bounds = [max(0, round(spare * self._bytes_per_block)) for spare in spares]
        worst = min(
            (margin.spare for margin in margins.values()), default=self.summary.layout.code.m
        )
        return worst, min([self.summary.size, *bounds])

    def digest(self, entry: int) -> bytes:
        """Return a file's XXH3-128, in the order that xxhsum prints it."""
        return bytes(self.digests[DIGEST * entry : DIGEST * (entry + 1)])

    def label(self, entry: int) -> str:
        """Return what a report calls an entry."""
        return self.tree.relative(entry) or as_text(self.summary.name)

    def validate(self) -> None:
        """Raise ValueError unless each file has its own bytes."""
        if bool(self.summary.flags & IS_TREE) == (self.tree.kind(0) == FILE):
            raise ValueError("its flags do not fit its top")
        end = 0
        starts, sizes = self.placement.starts, self.tree.sizes
        for entry in self.placement.order:
            if starts[entry] < end:
                raise ValueError("its files overlap")
            end = starts[entry] + sizes[entry]
        if end > self.blocks * self.block:
            raise ValueError("its files do not fit its blocks")


def overall_layout(layouts: Sequence[Layout], block: int, redundancy: int) -> Layout:
    """Return the layout that stands for any number of them in a report."""
    largest = max(layouts or [choose_layout(1, block, redundancy)], key=lambda one: one.blocks)
    return largest._replace(stripes=sum(layout.stripes for layout in layouts))
