"""The bytes of a manifest in version 2 of the repair file. catalog.py has the rest."""

from __future__ import annotations

import json
import os
import struct
from array import array
from collections.abc import Iterable, Mapping
from itertools import chain

from fountain.errors import LimitError
from fountain.format.packet import Buffer
from fountain.format.repair_file.fields import (
    FieldReader,
    pack_column,
    pack_strings,
    pack_tree_columns,
    parsing,
    read_names,
    read_tree_columns,
    require_known_flags,
)
from fountain.format.repair_file.layout import MAX_REDUNDANCY, MIN_BLOCK, Layout
from fountain.format.repair_file.manifest import DIGEST, Manifest, Rules
from fountain.format.repair_file.packets import Part
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Segment
from fountain.format.repair_file.tree import MAX_ENTRIES

MAX_BYTES = 1 << 60
"""The most bytes in a state's space of blocks."""

_HEAD = struct.Struct("<IIIIIIIHH")
_SEGMENT = struct.Struct("<IIQII")


def pack_manifest(manifest: Manifest) -> bytes:
    tree, summary, rules = manifest.tree, manifest.summary, manifest.rules
    head = _HEAD.pack(
        summary.redundancy,
        len(tree),
        len(manifest.segments),
        len(manifest.jumps),
        len(tree.hard_links),
        len(rules.excludes),
        len(rules.only),
        summary.flags,
        len(summary.name),
    )
    fields: list[Buffer] = [head, summary.name, *pack_tree_columns(tree), manifest.digests]
    for segment in manifest.segments:
        counts = (len(segment.blocks), len(segment.holes), len(segment.dead))
        fields.append(_SEGMENT.pack(segment.tag, segment.layout.run, *counts))
        for runs in (segment.holes, segment.dead):
            fields.append(
                _pack_pairs("Q", ((r.start - segment.blocks.start, len(r)) for r in runs))
            )
    fields.append(_pack_pairs("Q", sorted(manifest.jumps.items())))
    fields.append(_pack_pairs("I", sorted(tree.hard_links.items())))
    patterns = map(os.fsencode, rules.excludes)
    fields.append(pack_strings(chain(tree.names[1:], tree.targets.values(), patterns, rules.only)))
    more = [list(tree.stamps), list(tree.owners), list(tree.groups), sorted(tree.mounts)]
    rest = [sorted(tree.held.items()), manifest.max_change, os.fsdecode(manifest.home)]
    return b"".join([*fields, json.dumps([*more, *rest]).encode()])


def read_manifest(data: Buffer, repair_parts: Mapping[int, Part]) -> Manifest:
    """Parse an untrusted manifest. `repair_parts` has the repair data of its segments, by tag."""
    with parsing("manifest"):
        data, zero, trailer = bytes(data).rpartition(b"\0")
        if not trailer.startswith(b"[["):
            zero, trailer = zero + trailer, b""
        reader = FieldReader(data + zero)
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
        segments = _read_segments(reader, segment_count, repair_parts)
        jumps = dict(_read_pairs(reader, "Q", jump_count))
        tree.hard_links = dict(_read_pairs(reader, "I", link_count))
        strings = read_names(reader, tree, name, exclude_count + only_count)
        excludes = tuple(map(os.fsdecode, strings[:exclude_count]))
        rules = Rules(excludes, tuple(strings[exclude_count:]))
        manifest = Manifest(
            tree, digests, segments, jumps, flags=flags, redundancy=redundancy, rules=rules
        )
        if trailer:
            stamps, owners, groups, mounts, held, manifest.max_change, home = json.loads(trailer)
            tree.stamps, tree.owners = array("Q", stamps), array("I", owners)
            tree.groups, tree.mounts, tree.held = array("I", groups), set(mounts), dict(held)
            manifest.home = os.fsencode(home)
        manifest.validate()
    return manifest


def _read_segments(reader: FieldReader, count: int, parts: Mapping[int, Part]) -> list[Segment]:
    segments: list[Segment] = []
    unused = dict(parts)
    for _ in range(count):
        tag, run, length, hole_count, dead_count = reader.unpack(_SEGMENT)
        if tag not in unused:
            raise ValueError("a segment is repeated, or is not in the catalog")
        part = unused.pop(tag)
        first = segments[-1].blocks.stop if segments else 0
        if (first + length) * part.block > MAX_BYTES:
            raise LimitError("the repair file claims more blocks than the limit")
        blocks = range(first, first + length)
        holes = _read_runs(reader, hole_count, blocks)
        dead = _read_runs(reader, dead_count, blocks)
        layout = Layout(part.block, part.stripes, run, part.code)
        segment = Segment(tag, layout, blocks, holes, dead)
        if not (0 < run <= part.code.k and segment.coded_count <= layout.blocks):
            raise ValueError("a segment does not fit its stripes")
        if part.block < MIN_BLOCK or (segments and part.block != segments[0].layout.block):
            raise ValueError("its block size is impossible")
        segments.append(segment)
    return segments


def _read_runs(reader: FieldReader, count: int, blocks: range) -> BlockRuns:
    runs = BlockRuns()
    for start, length in _read_pairs(reader, "Q", count):
        if start + length > len(blocks):
            raise ValueError("a run of blocks leaves its segment")
        runs.add(blocks[start : start + length])
    return runs


def _pack_pairs(typecode: str, pairs: Iterable[tuple[int, int]]) -> bytes:
    return pack_column(array(typecode, chain.from_iterable(pairs)))


def _read_pairs(reader: FieldReader, typecode: str, count: int) -> Iterable[tuple[int, int]]:
    column = reader.column(typecode, 2 * count)
    return zip(column[0::2], column[1::2], strict=True)
