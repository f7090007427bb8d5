"""The bytes of a manifest in version 3: a head, a record for each segment and one for each entry.

No record depends on its position, so two states share most of theirs. difference.py stores that.
"""

from __future__ import annotations

import os
import struct
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fountain.errors import LimitError
from fountain.format.packet import Buffer
from fountain.format.repair_file.catalog import Catalog
from fountain.format.repair_file.fields import FieldReader, parsing, require_known_flags
from fountain.format.repair_file.layout import MAX_BLOCK, MAX_REDUNDANCY, MIN_BLOCK, Layout
from fountain.format.repair_file.manifest import DIGEST, Blocks, Manifest, Rules
from fountain.format.repair_file.packets import CHECKS, SEGMENT_REPAIR
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import HOLE, Extents, Segment
from fountain.format.repair_file.tree import FOLDER, HELD_CAUSES, LINK, MAX_ENTRIES, Tree
from fountain.format.repair_file.version2 import MAX_BYTES

EXTENT = struct.Struct("<IQQ")
"""A segment's tag, a coded number, and a count of blocks or a small file's offset in its block."""

_HEAD = struct.Struct("<IIIIIIIIH")
_SEGMENT = struct.Struct("<IIIIQ")
_ENTRY = struct.Struct(f"<IHHBBQqQII{DIGEST}s")
_DISTANCE = struct.Struct("<I")
_MOUNT, _FURTHER_NAME, _IN_DEAD_BLOCK = 1, 2, 4
_UNSET = 0xFFFF_FFFF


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


class Content(NamedTuple):
    """What a manifest says of the content of an entry."""

    digest: bytes = bytes(DIGEST)
    extents: bytes = b""
    """Each in the form of EXTENT."""
    is_in_dead_block: bool = False


def pack_manifest(
    tree: Tree, contents: Iterable[Content], segments: Sequence[Segment], settings: Settings
) -> bytearray:
    """Return the stored form. `contents` has an item for each entry."""
    data = bytearray(_pack_head(len(tree), len(segments), settings))
    for tag, layout, coded_count, generation in segments:
        data += _SEGMENT.pack(_SEGMENT.size, tag, generation, layout.run, coded_count)
    children = Counter(tree.parents[1:])
    held = {entry: 1 + HELD_CAUSES.index(cause) for entry, cause in tree.held.items()}
    for entry, (digest, tail, is_in_dead_block) in enumerate(contents):
        flags = _MOUNT * (entry in tree.mounts) + _IN_DEAD_BLOCK * is_in_dead_block
        if entry in tree.hard_links:
            flags, tail = _FURTHER_NAME, _DISTANCE.pack(entry - tree.hard_links[entry])
        name, tail = tree.names[entry], tree.targets.get(entry, tail)
        data += _ENTRY.pack(
            _ENTRY.size + len(name) + len(tail),
            tree.modes[entry],
            len(name),
            flags,
            held.get(entry, 0),
            tree.sizes[entry] or children.get(entry, 0),
            tree.times[entry],
            tree.stamps[entry],
            tree.owners[entry],
            tree.groups[entry],
            digest,
        )
        data += name + tail
    return data


def manifest_length(tree: Tree, segments: int, extents: int, settings: Settings) -> int:
    """Return the bytes of a manifest with so many segments and extents."""
    strings = sum(map(len, tree.names)) + sum(map(len, tree.targets.values()))
    tails = EXTENT.size * extents + _DISTANCE.size * len(tree.hard_links)
    records = _SEGMENT.size * segments + _ENTRY.size * len(tree)
    return len(_pack_head(0, 0, settings)) + records + strings + tails


def _pack_head(entries: int, segments: int, settings: Settings) -> bytes:
    rules = settings.rules
    strings = [settings.home, *map(os.fsencode, rules.excludes), *rules.only]
    text = b"\0".join([*strings, b""])
    max_change = _UNSET if settings.max_change is None else settings.max_change
    options = (settings.block, settings.redundancy, max_change)
    counts = (entries, segments, len(rules.excludes), len(rules.only))
    return _HEAD.pack(_HEAD.size + len(text), *options, *counts, settings.flags) + text


def read_manifest(data: bytes | bytearray, catalog: Catalog) -> Manifest:
    """Parse an untrusted manifest."""
    with parsing("manifest"):
        reader = FieldReader(data)
        length, block, redundancy, max_change, entries, *rest = reader.unpack(_HEAD)
        segment_count, exclude_count, only_count, flags = rest
        require_known_flags(flags)
        if entries > MAX_ENTRIES:
            raise LimitError("the repair file claims more files than the limit")
        if not (entries and 0 < redundancy <= MAX_REDUNDANCY and length > _HEAD.size):
            raise ValueError("its counts are impossible")
        if not MIN_BLOCK <= block <= MAX_BLOCK:
            raise ValueError("its block size is impossible")
        text = FieldReader(reader.take(length - _HEAD.size))
        home, *strings = text.strings(1 + exclude_count + only_count)
        excludes = tuple(map(os.fsdecode, strings[:exclude_count]))
        segments = [_read_segment(reader, catalog, block) for _ in range(segment_count)]
        space = _BlockSpace(block, segments, entries)
        start = length + _SEGMENT.size * segment_count
        tree, digests = _read_entries(memoryview(data)[start:], entries, space)
        manifest = Manifest(
            tree,
            digests,
            space.finish(),
            flags=flags,
            redundancy=redundancy,
            rules=Rules(excludes, tuple(strings[exclude_count:])),
            max_change=None if max_change == _UNSET else max_change,
            home=home,
        )
        manifest.validate()
    return manifest


def _read_segment(reader: FieldReader, catalog: Catalog, block: int) -> Segment:
    length, tag, generation, run, coded_count = reader.unpack(_SEGMENT)
    part = catalog.part(SEGMENT_REPAIR, tag)
    catalog.part(CHECKS, tag)
    layout = Layout(part.block, part.stripes, run, part.code)
    fits = 0 < run <= part.code.k and coded_count <= layout.blocks
    if not fits or length != _SEGMENT.size or part.block != block:
        raise ValueError("a segment does not fit its stripes")
    return Segment(tag, layout, coded_count, generation)


def _read_entries(data: memoryview, count: int, space: _BlockSpace) -> tuple[Tree, bytearray]:
    tree, digests = Tree(), bytearray()
    tree.parents.append(0)
    at = 0
    for entry in range(count):
        length, mode, named, flags, held, size, time, stamp, owner, group, digest = (
            _ENTRY.unpack_from(data, at)
        )
        name_end = at + _ENTRY.size + named
        tree.names.append(bytes(data[at + _ENTRY.size : name_end]))
        at += length
        if at < name_end or flags > 7 or held > len(HELD_CAUSES):
            raise ValueError("an entry is impossible")
        tail = data[name_end:at]
        tree.modes.append(mode)
        kind = tree.kind(entry)
        if kind == FOLDER:
            if len(tree.parents) + size > count:
                raise ValueError("its counts do not add up")
            tree.parents.extend(array("I", [entry]) * size)
            size = 0
        elif kind == LINK:
            tree.targets[entry] = bytes(tail)
        elif flags & _FURTHER_NAME:
            tree.hard_links[entry] = max(0, entry - _DISTANCE.unpack(tail)[0])
        elif size:
            space.add(entry, size, tail, bool(flags & _IN_DEAD_BLOCK))
        if flags & _MOUNT:
            tree.mounts.add(entry)
        if held:
            tree.held[entry] = HELD_CAUSES[held - 1]
        tree.sizes.append(size)
        tree.times.append(time)
        tree.stamps.append(stamp)
        tree.owners.append(owner)
        tree.groups.append(group)
        digests += digest
    if at != len(data) or len(tree.parents) != count:
        raise ValueError("its counts do not add up")
    tree.validate()
    return tree, digests


class _BlockSpace:
    """Numbers a state's blocks: those of the large files in order, and then all the others."""

    def __init__(self, block: int, segments: Sequence[Segment], entries: int) -> None:
        self._block = block
        self._segments = {segment.tag: segment for segment in segments}
        if len(self._segments) < len(segments):
            raise ValueError("a segment is repeated")
        self._starts = array("Q", [0]) * entries
        self._extents = Extents()
        self._small = {tag: array("I") for tag in self._segments}
        self._shared = {tag: array("Q") for tag in self._segments}
        """The coded blocks that hold only listed small files."""

    def add(self, entry: int, size: int, tail: Buffer, is_in_dead_block: bool) -> None:
        """Place a file by its stored extents."""
        block, extents = self._block, self._extents
        if size < block:
            tag, coded, offset = EXTENT.unpack(tail)
            self._require_coded(tag, coded + 1)
            if offset + size > block:
                raise ValueError("a small file leaves its block")
            self._starts[entry] = coded * block + offset
            self._small[tag].append(entry)
            if not is_in_dead_block:
                self._shared[tag].append(coded)
            return
        first = extents.end
        if first * block + size > MAX_BYTES:
            raise LimitError("the repair file claims more blocks than the limit")
        self._starts[entry] = first * block
        for tag, coded, count in EXTENT.iter_unpack(tail):
            if coded != HOLE:
                self._require_coded(tag, coded + count)
            extents.add(count, tag, coded)
        if extents.end - first != -(-size // block):
            raise ValueError("a file's extents do not fit its size")

    def finish(self) -> Blocks:
        block, extents, starts = self._block, self._extents, self._starts
        others = {tag: list(self._outside_large_files(tag)) for tag in self._segments}
        first_other = extents.end
        for tag, runs in others.items():
            for run in runs:
                extents.add(len(run), tag, run.start)
        shared = []
        for tag, entries in self._small.items():
            whole = set(self._shared[tag])
            number, address = -1, 0
            for entry in entries:
                coded, offset = divmod(starts[entry], block)
                if coded != number:
                    number = coded
                    blocks = next(extents.of_segment(tag, range(coded, coded + 1))).blocks
                    if blocks.start < first_other:
                        raise ValueError("its files overlap")
                    address = blocks.start * block
                    if coded in whole:
                        shared.append(blocks)
                starts[entry] = address + offset
        dead = BlockRuns(BlockRuns(shared).outside(range(first_other, extents.end)))
        return Blocks(block, starts, list(self._segments.values()), extents, dead)

    def _outside_large_files(self, tag: int) -> Iterator[range]:
        end, count = 0, self._segments[tag].coded_count
        for extent in self._extents.of_segment(tag, range(count)):
            if extent.coded < end:
                raise ValueError("its files overlap")
            yield range(end, extent.coded)
            end = extent.numbers.stop
        yield range(end, count)

    def _require_coded(self, tag: int, stop: int) -> None:
        if tag not in self._segments or stop > self._segments[tag].coded_count:
            raise ValueError("an extent leaves its segment")
