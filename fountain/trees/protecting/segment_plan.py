"""Decides which segments a new state keeps, and queues the blocks that it must encode.

New and changed blocks start a *generation*: one segment, or several over which they are spread.
The live blocks of other segments are encoded again only when too many blocks there are dead, or
when small generations have piled up.
"""

from __future__ import annotations

from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from fountain.format.repair_file.layout import PERCENT, Layout, share
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import HOLE, Segment
from fountain.format.repair_file.tree import ABSENT, Tree
from fountain.trees.protecting.lanes import Groups, Queue
from fountain.trees.protecting.survey import Survey

NEW_FILES_COVER = 2 * PERCENT
"""An update's own generation can be lost whole, up to this share of the tree."""
MERGED_FILES_COVER = 1 * PERCENT

_DEAD_SHARE = 4
"""A segment is worn once dead blocks have taken 1 in so many of a stripe's repairs."""


class Encoding(NamedTuple):
    """Blocks that are to be encoded, and their groups."""

    queue: Queue
    groups: Groups
    generation: int | None
    """That of the worn segments which it replaces, or None to start one."""


class Inheritance:
    """Which blocks of the last state each file of a tree keeps."""

    def __init__(
        self, tree: Tree, last: Manifest, sources: Sequence[int], surveys: Mapping[int, Survey]
    ) -> None:
        """A file keeps all blocks of its source, or those that its survey found unchanged."""
        self.tree, self.last, self.sources, self.surveys = tree, last, sources, surveys
        span = last.placement.span
        is_taken = bytearray(len(last.tree))
        self.heirs = array("I", (e for e in tree.stored_files() if sources[e] != ABSENT))
        for entry in self.heirs:
            is_taken[sources[entry]] = 1
        gone = BlockRuns.merged(
            [(span(file) for file in last.placement.order if not is_taken[file])]
        )
        edited = (entry for entry in surveys if sources[entry] != ABSENT)
        replaced = BlockRuns(
            run
            for entry in edited
            for run in BlockRuns(self.kept(entry)).outside(span(sources[entry]))
        )
        self.dead = BlockRuns.merged([last.dead, gone, replaced])
        self.margins = last.margins(self.dead)
        self.live = Counter(
            {tag: s.coded_count - self.margins[tag].lost for tag, s in last.segments.items()}
        )
        """By tag, the blocks that hold something of the tree."""
        small = (entry for entry in self.heirs if tree.sizes[entry] < last.block)
        in_dead = BlockRuns(span(sources[entry]) for entry in small if self.is_in_dead_block(entry))
        for tag, coded in last.extents.coded_among(in_dead).items():
            self.live[tag] += coded.total

    def kept(self, entry: int) -> Iterable[range]:
        """Return the last state's blocks that a file keeps."""
        span = self.last.placement.span(self.sources[entry])
        if entry not in self.surveys:
            return [span]
        survey = self.surveys[entry]
        own = range(-(-self.tree.sizes[entry] // self.last.block))
        return [span[run.start : run.stop] for run in (survey.changed | survey.holes).outside(own)]

    def is_in_dead_block(self, entry: int) -> bool:
        """Return True if a small file shares its block with one that is gone."""
        return self.last.placement.starts[self.sources[entry]] // self.last.block in self.dead

    def to_retire(self, tree_repairs: int, may_merge: bool) -> dict[int, int | None]:
        """Return the tags of the segments to encode again, each with the generation it stays in.

        None means that it is merged with the others that have None. `tree_repairs` is the number
        of repair blocks that the whole tree would get.
        """
        generations: dict[int, list[Segment]] = defaultdict(list)
        for tag, segment in self.last.segments.items():
            if self.live[tag]:
                generations[segment.generation].append(segment)
        merged = self._too_weak(generations, tree_repairs)
        if may_merge:
            merged.update(_piled_up({g: self.live_in(g) for g in generations}))
        retired: dict[int, int | None] = {}
        for generation, segments in generations.items():
            worn = [s.tag for s in segments if is_worn(s.layout, self.margins[s.tag].spare)]
            if generation in merged or len(worn) == len(segments):
                retired.update(dict.fromkeys(segment.tag for segment in segments))
            else:
                retired.update(dict.fromkeys(worn, generation))
        return retired

    def live_in(self, generation: int) -> int:
        return sum(
            self.live[s.tag] for s in self.last.segments.values() if s.generation == generation
        )

    def _too_weak(self, generations: Mapping[int, list[Segment]], tree_repairs: int) -> set[int]:
        """Return the generations that cannot restore a file which a first run could."""
        repairs = {
            generation: sum(s.layout.stripes * s.layout.code.m for s in segments)
            for generation, segments in generations.items()
        }
        block = self.last.block
        weak: set[int] = set()
        sizes = range(min(repairs.values(), default=0) * block, tree_repairs * block * 9 // 10)
        for entry in (entry for entry in self.heirs if self.tree.sizes[entry] in sizes):
            counts: Counter[int] = Counter()
            for tag, coded in self.last.extents.coded_among(self.kept(entry)).items():
                counts[self.last.segments[tag].generation] += coded.total
            weak.update(g for g, count in counts.items() if count > repairs[g])
        return weak

    def blocks_in(self, tags: Collection[int], entry: int) -> Iterator[tuple[int, range]]:
        """Yield the blocks that a file keeps in some segments, each run with its segment's tag."""
        for run in self.kept(entry):
            for blocks, tag, coded in self.last.extents.within(run):
                if coded != HOLE and tag in tags:
                    yield tag, blocks

    def queue_moves(
        self, retired: Mapping[int, int | None], stuck: BlockRuns
    ) -> dict[int | None, Queue]:
        """Return the live blocks of retired segments, but for the `stuck` ones, by generation."""
        block, sizes = self.last.block, self.tree.sizes
        queues: dict[int | None, Queue] = defaultdict(lambda: Queue(block))
        for entry in sorted(self.heirs, key=lambda entry: sizes[entry] < block) if retired else ():
            first = self.last.placement.span(self.sources[entry]).start
            for tag, blocks in self.blocks_in(retired, entry):
                for run in stuck.outside(blocks):
                    if sizes[entry] < block:
                        queues[retired[tag]].add_small(entry, sizes[entry], True)
                    else:
                        own = range(run.start - first, run.stop - first)
                        queues[retired[tag]].add_blocks(entry, sizes[entry], own, True)
        return dict(queues)


def is_worn(layout: Layout, spare: int) -> bool:
    """Return True if dead blocks have left the worst stripe too few of its repair blocks."""
    return _DEAD_SHARE * (layout.code.m - spare) > layout.code.m


def _piled_up(sizes: Mapping[int, int]) -> list[int]:
    """Return all generations up to the last that is no larger than the smaller ones together.

    So each one that stays is larger than all smaller ones together, which keeps them few, and a
    file's generation at least doubles each time that it is merged.
    """
    order = sorted(sizes, key=sizes.__getitem__)
    count = smaller = 0
    for number, generation in enumerate(order, 1):
        if sizes[generation] <= smaller:
            count = number
        smaller += sizes[generation]
    return order[:count]


def queue_new(
    tree: Tree, entries: Sequence[int], surveys: Mapping[int, Survey], block: int
) -> Queue:
    """Return the blocks of these files that are new: all, unless a survey says otherwise."""
    queue = Queue(block)
    for entry in entries:
        if (size := tree.sizes[entry]) >= block:
            for run in surveys[entry].changed if entry in surveys else [range(-(-size // block))]:
                queue.add_blocks(entry, size, run)
    for entry in entries:
        if tree.sizes[entry] < block:
            queue.add_small(entry, tree.sizes[entry])
    return queue


def raised_redundancy(
    blocks: int, largest: int, tree_blocks: int, redundancy: int, cover: int
) -> int:
    """Return a redundancy at which a small generation is no weaker than a share of the whole tree.

    It gets repair blocks for `cover` of the tree, and for its `largest` file with room for dead
    blocks, but never more than the whole tree would get or than its own blocks need.
    """
    wanted = max(share(tree_blocks, cover), 3 * largest // 2)
    repairs = min(wanted, share(tree_blocks, redundancy), blocks)
    if repairs <= share(blocks, redundancy):
        return redundancy
    return -(-repairs * 100 * PERCENT // blocks)
