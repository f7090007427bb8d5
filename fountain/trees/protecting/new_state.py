"""Builds the manifest of a new state from what was encoded and what stays."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from fountain.errors import UsageError
from fountain.format.packet import Buffer
from fountain.format.repair_file import difference
from fountain.format.repair_file.catalog import catalog_length
from fountain.format.repair_file.layout import MAX_REDUNDANCY, Layout, choose_layout
from fountain.format.repair_file.manifest import CHECK, DIGEST, Manifest
from fountain.format.repair_file.packets import (
    CATALOG,
    CHECKS,
    MANIFEST,
    SEGMENT_REPAIR,
    Part,
    paged_part,
)
from fountain.format.repair_file.segment import HOLE, Extent
from fountain.format.repair_file.tree import FILE, Tree, same_time, unequal
from fountain.format.repair_file.version3 import EXTENT, Content, Settings, manifest_length
from fountain.messages import Option
from fountain.text import amount
from fountain.trees.protecting.lanes import group_count
from fountain.trees.protecting.segment_plan import Encoding, Inheritance
from fountain.trees.protecting.space import STRETCHES, first_size
from fountain.trees.protecting.survey import Survey
from fountain.trees.stored.pages import PagedContent

__all__ = ["Settings"]

_BLOCK_ID = 12
"""The bytes of an extent that name its first block."""
_SLICE_BYTES = 2 << 20
"""Fewer than an average slice has."""


class Tagged(NamedTuple):
    """An encoding that is done."""

    encoding: Encoding
    tags: Sequence[int]
    """That of each group."""


class Contents:
    """Says where the blocks of each file are encoded."""

    def __init__(
        self,
        tree: Tree,
        digests: bytearray,
        block: int,
        done: Sequence[Tagged],
        surveys: Mapping[int, Survey],
        inheritance: Inheritance | None,
        left_out: Collection[int],
    ) -> None:
        """The blocks of the files that are `left_out` were encoded, and are dead."""
        self._tree, self._digests, self._block = tree, digests, block
        self._done, self._surveys, self._inheritance = done, surveys, inheritance
        self._is_queued = bytearray(len(tree))
        for (queue, _, _), _ in done:
            for entry in queue.entries:
                self._is_queued[entry] = 1
        self._only = bytearray(EXTENT.size * len(tree))
        self._has_only = bytearray(len(tree))
        """Whether a file has just the one extent in `_only`. Most have, and all small ones."""
        if inheritance is not None:
            self._note_inherited(inheritance)
        for tagged in done:
            self._note_encoded(tagged)
        small = (entry for entry in left_out if tree.sizes[entry] < block)
        self._dead = {self._only_extent(entry)[:_BLOCK_ID] for entry in small}

    def of(self, entry: int) -> Content:
        size, inheritance = self._tree.sizes[entry], self._inheritance
        digest = bytes(self._digests[DIGEST * entry : DIGEST * (entry + 1)])
        if not size or entry in self._tree.hard_links:
            return Content(digest)
        if not self._has_only[entry]:
            return Content(digest, b"".join(EXTENT.pack(*extent) for extent in self._large(entry)))
        extent = self._only_extent(entry)
        if size >= self._block:
            return Content(digest, extent)
        if inheritance is None or self._is_queued[entry]:
            return Content(digest, extent, extent[:_BLOCK_ID] in self._dead)
        return Content(digest, extent, inheritance.is_in_dead_block(entry))

    def _only_extent(self, entry: int) -> bytes:
        return bytes(self._only[EXTENT.size * entry : EXTENT.size * (entry + 1)])

    def _note_inherited(self, inheritance: Inheritance) -> None:
        last, sources, starts = (
            inheritance.last,
            inheritance.sources,
            inheritance.last.placement.starts,
        )
        whole = (e for e in inheritance.heirs if not self._is_queued[e] and e not in self._surveys)
        self._note_only_extents(
            sorted((starts[sources[entry]], entry) for entry in whole),
            lambda first: next(last.extents.within(range(first, last.blocks))),
        )

    def _note_encoded(self, tagged: Tagged) -> None:
        (queue, groups, _), tags = tagged

        def extent_from(first: int) -> Extent:
            group, coded = next(groups.locate(range(first, queue.blocks)))
            return Extent(range(first, first + len(coded)), tags[group], coded.start)

        sizes = self._tree.sizes
        stretches = zip(queue.starts, queue.entries, queue.lengths, strict=True)
        whole = ((start, entry) for start, entry, length in stretches if length == sizes[entry])
        self._note_only_extents(whole, extent_from)

    def _note_only_extents(
        self, files: Iterable[tuple[int, int]], extent_from: Callable[[int], Extent]
    ) -> None:
        """Take files that lie in one piece, each as its address and its entry, by address."""
        block, sizes = self._block, self._tree.sizes
        blocks, tag, coded = range(0), 0, HOLE
        for address, entry in files:
            first, offset = divmod(address, block)
            if first not in blocks:
                blocks, tag, coded = extent_from(first)
            count = -(-sizes[entry] // block)
            if first + count <= blocks.stop and coded != HOLE:
                number, last = (
                    coded + first - blocks.start,
                    offset if sizes[entry] < block else count,
                )
                EXTENT.pack_into(self._only, EXTENT.size * entry, tag, number, last)
                self._has_only[entry] = 1

    def _large(self, entry: int) -> list[list[int]]:
        extents: list[list[int]] = []
        for tag, coded, count in self._in_order(entry):
            if (
                extents
                and extents[-1][0] == tag
                and extents[-1][1] + extents[-1][2] == coded != HOLE
            ):
                extents[-1][2] += count
            else:
                extents.append([tag, coded, count])
        return extents

    def _in_order(self, entry: int) -> Iterator[tuple[int, int, int]]:
        block, end = self._block, 0
        stretches = [
            (
                queue.offsets[at] // block,
                number,
                queue.starts[at] // block,
                -(-queue.lengths[at] // block),
            )
            for number, ((queue, _, _), _) in enumerate(
                self._done if self._is_queued[entry] else ()
            )
            for at in queue.stretches_of(entry, is_small=False)
        ]
        for first, number, start, count in sorted(stretches):
            yield from self._not_encoded(entry, range(end, first))
            encoding, tags = self._done[number]
            for group, coded in encoding.groups.locate(range(start, start + count)):
                yield tags[group], coded.start, len(coded)
            end = first + count
        yield from self._not_encoded(entry, range(end, -(-self._tree.sizes[entry] // block)))

    def _not_encoded(self, entry: int, blocks: range) -> Iterator[tuple[int, int, int]]:
        """Yield the extents of some blocks of a file, which are holes or stay where they were."""
        end = blocks.start
        for run in (
            self._surveys[entry].holes.outside(blocks)
            if entry in self._surveys
            else filter(None, [blocks])
        ):
            if run.start > end:
                yield 0, HOLE, run.start - end
            assert self._inheritance is not None
            last = self._inheritance.last
            span = last.placement.span(self._inheritance.sources[entry])
            for kept, tag, coded in last.extents.within(span[run.start : run.stop]):
                yield tag, coded, len(kept)
            end = run.stop
        if blocks.stop > end:
            yield 0, HOLE, blocks.stop - end


def stored_manifest(
    content: bytearray, chain: Mapping[int, PagedContent]
) -> tuple[bytearray, list[int]]:
    """Return the stored form of a manifest, and the tags of the earlier ones that it needs.

    `chain` has those that the last state needs, oldest first. The new difference takes the place
    of any that are not twice as long, so chains stay short and each byte is rewritten seldom.
    """
    tags = list(chain)

    def against(tags: list[int]) -> bytearray:
        if not tags:
            return difference.pack_whole(content)
        parent = difference.unpack(chain[tag].whole() for tag in tags)
        return difference.pack_difference(content, parent, tags[-1])

    stored = against(tags)
    length = len(stored)
    while tags and (chain[tags[-1]].length <= 2 * length or len(tags) == difference.MAX_CHAIN):
        length += chain[tags.pop()].length
    if len(tags) < len(chain):
        del stored
        stored = against(tags)
    return stored, [] if difference.parent_of(stored) is None else tags


def is_same_state(last: Manifest, tree: Tree, digests: Buffer, settings: Settings) -> bool:
    """Return True if nothing differs but stamps, times of folders and links, or a precision."""
    before = last.tree
    columns = (
        "names",
        "parents",
        "modes",
        "owners",
        "groups",
        "targets",
        "hard_links",
        "mounts",
        "held",
    )
    return (
        (last.rules, last.summary.flags) == (settings.rules, settings.flags)
        and (last.max_change, last.home) == (settings.max_change, settings.home)
        and last.digests == digests
        and all(getattr(before, column) == getattr(tree, column) for column in columns)
        and all(
            before.kind(entry) != FILE or same_time(before.times[entry], tree.times[entry])
            for entry in unequal(before.times, tree.times)
        )
    )


def segment_parts(layout: Layout, coded_count: int, redundancy: int) -> list[Part]:
    """Return the checks and the repair data of a segment, without their tag."""
    repair = Part(SEGMENT_REPAIR, layout.stripes, layout.block, layout.code)
    return [paged_part(CHECKS, 0, CHECK * coded_count, redundancy), repair]


def longest_manifest(tree: Tree, segments: int, extents: int, settings: Settings) -> Part:
    """Return a part that holds a whole manifest with up to so many segments and extents."""
    length = difference.HEAD_SIZE + manifest_length(tree, segments, extents, settings)
    return paged_part(MANIFEST, 0, length, settings.redundancy)


def redundancy_for(tree: Tree, blocks: int, extents: int, settings: Settings, memory: int) -> int:
    """Return the highest redundancy at which a first repair file fits `settings.repair_size`.

    The files have so many coded blocks, in so many extents before they are cut into slices.
    """
    block = settings.block

    def size_at(redundancy: int) -> int:
        groups = group_count(blocks, block, redundancy, memory)
        slices = blocks * block // _SLICE_BYTES + 2 * groups if groups > 1 else 0
        each = max(1, -(-(blocks + slices) // groups))
        parts = segment_parts(choose_layout(each, block, redundancy), each, redundancy)
        manifest = longest_manifest(
            tree, groups, extents + slices, settings._replace(redundancy=redundancy)
        )
        length = catalog_length(1, STRETCHES, [STRETCHES] * (2 * groups + 1))
        lists = manifest.stored_size + paged_part(CATALOG, 0, length, redundancy).stored_size
        return first_size(lists + groups * sum(part.stored_size for part in parts))

    redundancy = bisect_right(range(1, MAX_REDUNDANCY + 1), settings.repair_size, key=size_at)
    if not redundancy:
        raise UsageError(
            "{option} of {given} is too small for these files; the least is {least}",
            option=Option("redundancy"),
            given=amount(settings.repair_size),
            least=amount(size_at(1)),
        )
    return redundancy
