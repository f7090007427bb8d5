"""The catalog and the manifest of version 2, which is read, healed and updated but no longer made.

Each run appended a *region*: its parts, among copies of its catalog.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import xxhash

from fountain.errors import LimitError
from fountain.format.packet import HEADER_SIZE, Buffer, Header
from fountain.format.repair_file.catalog import (
    MAX_KEEP,
    Catalog,
    Listed,
    StateRecord,
    require_within_limits,
)
from fountain.format.repair_file.fields import (
    FieldReader,
    parsing,
    read_names,
    read_tree_columns,
    require_known_flags,
)
from fountain.format.repair_file.layout import MAX_REDUNDANCY, MIN_BLOCK, Layout, starts_in_order
from fountain.format.repair_file.manifest import DIGEST, Blocks, Manifest, Rules
from fountain.format.repair_file.packets import (
    ANCHOR_2,
    CATALOG_2,
    CHECKS,
    MANIFEST_2,
    PART_SIZE,
    ROUNDS,
    SEGMENT_REPAIR,
    Arrangement,
    Interleaved,
    Part,
    tag_of,
)
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import HOLE, Extents, Segment
from fountain.format.repair_file.tree import MAX_ENTRIES
from fountain.text import as_text

MAX_BYTES = 1 << 60
"""The most bytes in a state's space of blocks."""
ANCHOR = struct.Struct("<QI")
"""The offset of the catalog's first copy, and its length."""

_ANCHOR_ROUNDS = (0, 24, 40, ROUNDS)
"""The rounds of the first region that an anchor precedes."""
_CATALOG_ROUNDS = range(0, ROUNDS + 1, 8)
"""The rounds of every region that a copy of its catalog precedes."""
_MAX_PARTS = 1 << 14
_MAX_CATALOG = 1 << 20
_CATALOG_HEAD = struct.Struct(f"<{DIGEST}xQHHH")
_STATE = struct.Struct("<IqIQIIH")
_REGION = struct.Struct("<QIIH")
_HEAD = struct.Struct("<IIIIIIIHH")
_SEGMENT = struct.Struct("<IIQII")


class Region:
    """What one run wrote. `number` is that of the newest state of its catalog."""

    def __init__(self, offset: int, number: int, length: int, parts: Sequence[Part]) -> None:
        self.offset, self.number, self.catalog_length = offset, number, length
        anchors = dict.fromkeys(_ANCHOR_ROUNDS if offset == 0 else (), HEADER_SIZE + ANCHOR.size)
        gaps = {turn: HEADER_SIZE + length + anchors.get(turn, 0) for turn in _CATALOG_ROUNDS}
        self.rounds = Interleaved(offset, parts, gaps)
        self.anchors = [self.rounds.gap_offsets[turn] for turn in anchors]
        self.copies = [self.rounds.gap_offsets[turn] + anchors.get(turn, 0) for turn in gaps]

    def catalog_packets(self, payload: bytes, set_id: int) -> dict[int, bytes]:
        """Return the copies of the region's catalog, by offset."""
        tag = tag_of(payload[DIGEST:])
        header = Header(kind=CATALOG_2, set_id=set_id, stripe=self.number, tag=tag)
        return {at: header._replace(number=n).pack(payload) for n, at in enumerate(self.copies)}


class Log(NamedTuple):
    """A catalog of version 2."""

    catalog: Catalog
    regions: Sequence[Region]
    payload: bytes

    def arrange(self, set_id: int) -> Arrangement:
        """Return where the packets of all kept states lie."""
        catalog, last = self.catalog, self.regions[-1]
        tag = tag_of(self.payload[DIGEST:])
        header = Header(kind=ANCHOR_2, set_id=set_id, stripe=catalog.number, tag=tag)
        anchor = ANCHOR.pack(last.copies[0], len(self.payload))
        uncoded = last.catalog_packets(self.payload, set_id)
        for copy, offset in enumerate(catalog.anchors):
            uncoded[offset] = header._replace(number=copy).pack(anchor)
        return Arrangement((item.placed for item in catalog.parts.values()), uncoded, catalog.size)


def is_sound(header: Header, payload: Buffer) -> bool:
    """Return True if a catalog packet agrees with its own digest."""
    body = payload[DIGEST:]
    return payload[:DIGEST] == xxhash.xxh3_128_digest(body) and header.tag == tag_of(body)


def read_log(payload: Buffer) -> Log:
    """Parse an untrusted catalog for which `is_sound` holds."""
    with parsing("catalog"):
        reader = FieldReader(payload)
        repair_size, keep, state_count, region_count = reader.unpack(_CATALOG_HEAD)
        if keep > MAX_KEEP or state_count > MAX_KEEP or len(payload) > _MAX_CATALOG:
            raise LimitError("the repair file claims more states or parts than the limit")
        states, needed_by = _read_states(reader, state_count)
        regions = _read_regions(reader, region_count)
        reader.strings(0)
        last = regions[-1]
        if (last.number, last.catalog_length) != (states[0].number, len(payload)):
            raise ValueError("its regions are impossible")
        placed = [item for region in regions for item in region.rounds.placed]
        require_within_limits([item.part for item in placed], len(payload))
        by_key = {item.part.key: item for item in placed}
        if len(by_key) < len(placed):
            raise ValueError("a part is listed twice")
        if needed_by.keys() - by_key.keys():
            raise ValueError("a state needs a part that no region has")
        parts = {key: Listed(by_key[key], min(ns), max(ns)) for key, ns in needed_by.items()}
    catalog = Catalog(states, parts, keep, repair_size, regions[0].anchors, (), last.rounds.end)
    return Log(catalog, regions, bytes(payload))


def _read_states(
    reader: FieldReader, count: int
) -> tuple[list[StateRecord], dict[tuple[int, int], list[int]]]:
    """Return the states, and for each part the numbers of those that need it."""
    states: list[StateRecord] = []
    needed_by: dict[tuple[int, int], list[int]] = {}
    for _ in range(count):
        number, time, files, size, dropped, manifest, segment_count = reader.unpack(_STATE)
        if not segment_count:
            raise ValueError("a state has no segment")
        if states and number != states[-1].number - 1:
            raise ValueError("its states are out of order")
        states.append(StateRecord(number, time, files, size, dropped, MANIFEST_2, manifest))
        tags = reader.column("I", segment_count)
        keys = [(kind, tag) for tag in tags for kind in (CHECKS, SEGMENT_REPAIR)]
        for key in [(MANIFEST_2, manifest), *keys]:
            needed_by.setdefault(key, []).append(number)
    if not states:
        raise ValueError("its counts do not add up")
    return states, needed_by


def _read_regions(reader: FieldReader, count: int) -> list[Region]:
    regions: list[Region] = []
    end = total = 0
    for _ in range(count):
        offset, number, length, part_count = reader.unpack(_REGION)
        total += part_count
        if total > _MAX_PARTS:
            raise LimitError("the repair file has more states and segments than the limit")
        parts = [Part.read(reader.take(PART_SIZE)) for _ in range(part_count)]
        if any(part.kind not in (MANIFEST_2, CHECKS, SEGMENT_REPAIR) for part in parts):
            raise ValueError("a part is impossible")
        if offset < end:
            raise ValueError("its regions overlap")
        regions.append(Region(offset, number, length, parts))
        end = regions[-1].rounds.end
    if not regions or regions[0].offset or end >= 1 << 62:
        raise ValueError("its regions are impossible")
    return regions


def read_manifest(data: Buffer, catalog: Catalog) -> Manifest:
    """Parse an untrusted manifest."""
    with parsing("manifest"):
        reader = FieldReader(data)
        redundancy, entries, segment_count, jump_count, *rest = reader.unpack(_HEAD)
        link_count, exclude_count, only_count, flags, name_length = rest
        require_known_flags(flags)
        if entries > MAX_ENTRIES:
            raise LimitError("the repair file claims more files than the limit")
        if not (entries and segment_count and 0 < redundancy <= MAX_REDUNDANCY):
            raise ValueError("its counts are impossible")
        name = bytes(reader.take(name_length))
        tree = read_tree_columns(reader, entries)
        digests = bytes(reader.take(DIGEST * entries))
        extents, dead = Extents(), BlockRuns()
        segments = [_read_segment(reader, catalog, extents, dead) for _ in range(segment_count)]
        block = segments[0].layout.block
        if len({segment.tag for segment in segments}) < segment_count:
            raise ValueError("a segment is repeated")
        if block < MIN_BLOCK or any(segment.layout.block != block for segment in segments):
            raise ValueError("its block size is impossible")
        jumps = dict(_read_pairs(reader, "Q", jump_count))
        tree.hard_links = dict(_read_pairs(reader, "I", link_count))
        strings = read_names(reader, tree, name, exclude_count + only_count)
        excludes = tuple(map(as_text, strings[:exclude_count]))
        rules = Rules(excludes, tuple(strings[exclude_count:]))
        starts = starts_in_order(tree.sizes, tree.stored_files(), block, jumps)
        blocks = Blocks(block, starts, segments, extents, dead)
        manifest = Manifest(tree, digests, blocks, flags=flags, redundancy=redundancy, rules=rules)
        manifest.validate()
    return manifest


def _read_segment(
    reader: FieldReader, catalog: Catalog, extents: Extents, dead: BlockRuns
) -> Segment:
    """Return the next segment, and add its blocks to `extents` and `dead`."""
    tag, run, length, hole_count, dead_count = reader.unpack(_SEGMENT)
    part = catalog.part(SEGMENT_REPAIR, tag)
    catalog.part(CHECKS, tag)
    if (extents.end + length) * part.block > MAX_BYTES:
        raise LimitError("the repair file claims more blocks than the limit")
    blocks = range(extents.end, extents.end + length)
    holes = _read_runs(reader, hole_count, blocks)
    for dead_run in _read_runs(reader, dead_count, blocks):
        dead.add(dead_run)
    coded = 0
    for stretch in holes.outside(blocks):
        extents.add(stretch.start - extents.end, 0, HOLE)
        extents.add(len(stretch), tag, coded)
        coded += len(stretch)
    extents.add(blocks.stop - extents.end, 0, HOLE)
    layout = Layout(part.block, part.stripes, run, part.code)
    if not (0 < run <= part.code.k and coded <= layout.blocks):
        raise ValueError("a segment does not fit its stripes")
    return Segment(tag, layout, coded, tag)


def _read_runs(reader: FieldReader, count: int, blocks: range) -> BlockRuns:
    runs = BlockRuns()
    for start, length in _read_pairs(reader, "Q", count):
        if start + length > len(blocks):
            raise ValueError("a run of blocks leaves its segment")
        runs.add(blocks[start : start + length])
    return runs


def _read_pairs(reader: FieldReader, typecode: str, count: int) -> Iterable[tuple[int, int]]:
    column = reader.column(typecode, 2 * count)
    return zip(column[0::2], column[1::2], strict=True)
