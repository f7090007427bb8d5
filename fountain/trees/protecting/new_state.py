"""Builds the manifest and the parts of the state that a run of `protect` is to write."""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Collection, Sequence
from typing import NamedTuple

import xxhash

from fountain.errors import UsageError
from fountain.format.packet import HEADER_SIZE
from fountain.format.repair_file.catalog import tag_of
from fountain.format.repair_file.layout import MAX_REDUNDANCY, choose_layout
from fountain.format.repair_file.manifest import CHECK, Manifest, Rules
from fountain.format.repair_file.packets import CHECKS, MANIFEST, SEGMENT_REPAIR, Part, paged_part
from fountain.format.repair_file.segment import Segment
from fountain.format.repair_file.tree import Tree
from fountain.messages import Option
from fountain.text import amount
from fountain.trees.protecting.segment_plan import (
    MERGED_FILES_COVER,
    NEW_FILES_COVER,
    ChecksOf,
    SegmentFiles,
    Split,
    jumps_for,
)

_ENTRY_BYTES = 39
_FIXED_BYTES = 16 * HEADER_SIZE + 4096
"""More than the anchors and the catalogs of a first state take."""


class Settings(NamedTuple):
    """The options in force: those that were given, and otherwise those of the last state."""

    block: int
    redundancy: int
    """In thousandths of a percent, or 0 if it is still to follow from `repair_size`."""
    repair_size: int
    keep: int
    rules: Rules
    flags: int
    max_change: int | None = None
    home: bytes = b""


class NewSegment(NamedTuple):
    segment: Segment
    files: Sequence[int]
    repair: Part
    checks: Part


class StateBuilder:
    """Puts the segments of a state end to end: first those that stay, then the new ones."""

    def __init__(
        self, tree: Tree, digests: bytearray, settings: Settings, number: int, used: Collection[int]
    ) -> None:
        """`number` is the state's, and `used` has the tags that the repair file has already."""
        self.new_segments: list[NewSegment] = []
        self._tree = tree
        self._digests = digests
        self._settings = settings
        self._number = number
        self._used = set(used)
        self._segments: list[Segment] = []
        self._starts = array("Q", [0]) * len(tree)

    def keep(self, split: Split, origins: Sequence[int], last: Manifest) -> None:
        """Add the segments that stay."""
        shifts = {}
        for segment in split.kept:
            shifts[segment.tag] = (self._end - segment.blocks.start) * last.block
            self._segments.append(segment.moved_to(self._end, split.dead))
        for entry in split.staying:
            start = last.placement.starts[origins[entry]]
            self._starts[entry] = start + shifts[last.segment_of(start // last.block).tag]

    def encode(self, merged: Sequence[int], new: Sequence[int], checks_of: ChecksOf | None) -> None:
        """Add a segment for each list that has files. A state without files gets an empty one."""
        block = self._settings.block
        covers = [(merged, MERGED_FILES_COVER), (new, NEW_FILES_COVER)]
        if merged or new or self._segments:
            covers = [(entries, cover) for entries, cover in covers if entries]
        else:
            del covers[1:]
        layouts = [
            (SegmentFiles(self._tree, entries, block, checks_of), c) for entries, c in covers
        ]
        tree_blocks = sum(files.coded_count for files, _ in layouts)
        tree_blocks += sum(max(0, s.coded_count - s.dead.total) for s in self._segments)
        if not self._settings.redundancy:
            redundancy = redundancy_for(self._tree, tree_blocks, self._settings)
            self._settings = self._settings._replace(redundancy=redundancy)
        for files, cover in layouts:
            self._add(files, tree_blocks, cover)

    def _add(self, files: SegmentFiles, tree_blocks: int, cover: int) -> None:
        redundancy, block = self._settings.redundancy, self._settings.block
        layout = files.layout(redundancy, tree_blocks, cover)
        tag = self._unused_tag(files.digest(layout, self._digests))
        segment = files.segment(layout, self._end, tag)
        for entry in files.placement.order:
            self._starts[entry] = segment.blocks.start * block + files.placement.starts[entry]
        repair = Part(SEGMENT_REPAIR, layout.stripes, block, layout.code, tag)
        checks = paged_part(CHECKS, tag, CHECK * segment.coded_count, redundancy)
        self._segments.append(segment)
        self.new_segments.append(NewSegment(segment, files.placement.order, repair, checks))

    def manifest(self) -> Manifest:
        settings = self._settings
        return Manifest(
            self._tree,
            self._digests,
            self._segments,
            jumps_for(self._tree, self._starts, settings.block),
            flags=settings.flags,
            redundancy=settings.redundancy,
            rules=settings.rules,
            max_change=settings.max_change,
            home=settings.home,
        )

    def manifest_part(self, data: bytes) -> Part:
        """Return the part for the stored form of the manifest."""
        tag = self._unused_tag(xxhash.xxh3_128_digest(data))
        return paged_part(MANIFEST, tag, len(data), self._settings.redundancy)

    @property
    def _end(self) -> int:
        return self._segments[-1].blocks.stop if self._segments else 0

    def _unused_tag(self, digest: bytes) -> int:
        """Return a tag that follows from the content, so that diverged copies never share one."""
        tag = tag_of(xxhash.xxh3_128_digest(digest, seed=self._number))
        while tag in self._used:
            tag = (tag + 1) & 0xFFFF_FFFF
        self._used.add(tag)
        return tag


def estimated_size(tree: Tree, blocks: int, settings: Settings) -> int:
    """Return about the size of a first repair file for so many coded blocks."""
    return _size_at(
        _manifest_bytes(tree, settings.rules), blocks, settings.block, settings.redundancy
    )


def redundancy_for(tree: Tree, blocks: int, settings: Settings) -> int:
    """Return the highest redundancy at which a first repair file fits `settings.repair_size`."""
    manifest_bytes = _manifest_bytes(tree, settings.rules)

    def size_at(redundancy: int) -> int:
        return _size_at(manifest_bytes, blocks, settings.block, redundancy)

    redundancy = bisect_right(range(1, MAX_REDUNDANCY + 1), settings.repair_size, key=size_at)
    if not redundancy:
        raise UsageError(
            "{option} of {given} is too small for these files; the least is {least}",
            option=Option("redundancy"),
            given=amount(settings.repair_size),
            least=amount(size_at(1)),
        )
    return redundancy


def _manifest_bytes(tree: Tree, rules: Rules) -> int:
    strings = (tree.names, tree.targets.values(), rules.excludes, rules.only)
    return _ENTRY_BYTES * len(tree) + sum(len(text) + 1 for texts in strings for text in texts)


def _size_at(manifest_bytes: int, blocks: int, block: int, redundancy: int) -> int:
    layout = choose_layout(max(1, blocks), block, redundancy)
    parts = (
        Part(SEGMENT_REPAIR, layout.stripes, block, layout.code),
        paged_part(CHECKS, 0, CHECK * blocks, redundancy),
        paged_part(MANIFEST, 0, manifest_bytes, redundancy),
    )
    return _FIXED_BYTES + sum(part.stored_size for part in parts)
