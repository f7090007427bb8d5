"""The bytes of a manifest in version 3: a head, a record for each segment and one for each entry.

No record depends on its position, so two states share most of theirs. difference.py stores that.
"""

from __future__ import annotations

import os
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fountain.errors import LimitError
from fountain.format.repair_file.catalog import Catalog
from fountain.format.repair_file.fields import FieldReader, parsing, require_known_flags
from fountain.format.repair_file.layout import MAX_BLOCK, MAX_REDUNDANCY, MIN_BLOCK, Layout
from fountain.format.repair_file.manifest import DIGEST, Blocks, Manifest, Rules
from fountain.format.repair_file.packets import CHECKS, SEGMENT_REPAIR
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Extents, Segment
from fountain.format.repair_file.tree import HELD_CAUSES, MAX_ENTRIES, Tree
from fountain.format.repair_file.version2 import MAX_BYTES
from fountain.kernels.framing.tree_entries import Entries
from fountain.text import as_text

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
        excludes = tuple(map(as_text, strings[:exclude_count]))
        segments = [_read_segment(reader, catalog, block) for _ in range(segment_count)]
        counts = {segment.tag: segment.coded_count for segment in segments}
        if len(counts) < len(segments):
            raise ValueError("a segment is repeated")
        start = length + _SEGMENT.size * segment_count
        tree, records = Tree(), memoryview(data)[start:]
        try:
            read = Entries(tree, records, entries, block, counts, HELD_CAUSES, MAX_BYTES)
            blocks = _blocks(read, block, segments)
        except OverflowError:
            raise LimitError("the repair file claims more blocks than the limit") from None
        tree.validate()
        manifest = Manifest(
            tree,
            read.digests,
            blocks,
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


def _blocks(entries: Entries, block: int, segments: Sequence[Segment]) -> Blocks:
    """Number a state's blocks: those of the large files in order, and then all the others."""
    extents = Extents()
    numbers = iter(entries.extents)
    for extent in zip(numbers, numbers, numbers, strict=True):
        extents.add(*extent)
    others = {segment.tag: list(filter(None, _outside(extents, segment))) for segment in segments}
    first_other = extents.end
    live = []
    for tag, runs in others.items():
        live += entries.place_small_files(tag, runs, extents.end)
        for run in runs:
            extents.add(len(run), tag, run.start)
    dead = BlockRuns(BlockRuns(live).outside(range(first_other, extents.end)))
    return Blocks(block, entries.starts, segments, extents, dead)


def _outside(extents: Extents, segment: Segment) -> Iterator[range]:
    """Yield the coded numbers of a segment that are in none of the extents."""
    end = 0
    for extent in extents.of_segment(segment.tag, range(segment.coded_count)):
        if extent.coded < end:
            raise ValueError("its files overlap")
        yield range(end, extent.coded)
        end = extent.numbers.stop
    yield range(end, segment.coded_count)
