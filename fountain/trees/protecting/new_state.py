"""Builds the manifest of a new state from what was encoded and what stays."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from fountain.errors import UsageError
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
from fountain.format.repair_file.segment import HOLE
from fountain.format.repair_file.tree import FILE, Tree, same_time
from fountain.format.repair_file.version3 import EXTENT, Content, Settings, manifest_length
from fountain.messages import Option
from fountain.text import amount
from fountain.trees.protecting.lanes import group_count
from fountain.trees.protecting.segment_plan import Encoding, Inheritance
from fountain.trees.protecting.space import STRETCHES, first_size
from fountain.trees.protecting.survey import Survey

__all__ = ["Settings"]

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
        small = (entry for entry in left_out if tree.sizes[entry] < block)
        self._dead = {self._small(entry)[:2] for entry in small}

    def of(self, entry: int) -> Content:
        tree, inheritance = self._tree, self._inheritance
        digest = bytes(self._digests[DIGEST * entry : DIGEST * (entry + 1)])
        if not tree.sizes[entry] or entry in tree.hard_links:
            return Content(digest)
        if tree.sizes[entry] >= self._block:
            return Content(digest, b"".join(EXTENT.pack(*extent) for extent in self._large(entry)))
        tag, coded, offset = self._small(entry)
        is_dead = (tag, coded) in self._dead
        if inheritance is not None and not self._is_queued[entry]:
            is_dead = inheritance.is_in_dead_block(entry)
        return Content(digest, EXTENT.pack(tag, coded, offset), is_dead)

    def _small(self, entry: int) -> tuple[int, int, int]:
        for (queue, groups, _), tags in self._done if self._is_queued[entry] else ():
            for at in queue.stretches_of(entry, is_small=True):
                block, offset = divmod(queue.starts[at], self._block)
                group, coded = next(groups.locate(range(block, block + 1)))
                return tags[group], coded.start, offset
        assert self._inheritance is not None
        last = self._inheritance.last
        block, offset = divmod(last.placement.starts[self._inheritance.sources[entry]], self._block)
        _, tag, number = next(last.extents.within(range(block, block + 1)))
        return tag, number, offset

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


def stored_manifest(content: bytearray, chain: Mapping[int, bytes]) -> tuple[bytes, list[int]]:
    """Return the stored form of a manifest, and the tags of the earlier ones that it needs.

    `chain` has those that the last state needs, oldest first. The new difference takes the place
    of any that are not twice as long, so chains stay short and each byte is rewritten seldom.
    """
    tags = list(chain)

    def against(tags: list[int]) -> bytes:
        if not tags:
            return difference.pack_whole(content)
        parent = difference.unpack(chain[tag] for tag in tags)
        return difference.pack_difference(content, parent, tags[-1])

    stored = against(tags)
    length = len(stored)
    while tags and (len(chain[tags[-1]]) <= 2 * length or len(tags) == difference.MAX_CHAIN):
        length += len(chain[tags.pop()])
    if len(tags) < len(chain):
        stored = against(tags)
    return stored, [] if difference.parent_of(stored) is None else tags


def is_same_state(last: Manifest, tree: Tree, digests: bytearray, settings: Settings) -> bool:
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
        and all(same_time(before.times[entry], tree.times[entry]) for entry in before.of_kind(FILE))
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
