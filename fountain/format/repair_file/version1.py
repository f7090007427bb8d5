"""Version 1 of the repair file, which is read and healed but no longer made.

It has one state of one segment. One paged part, the *list*, holds the manifest and all checks.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from fountain.errors import LimitError
from fountain.format.packet import Buffer, Header
from fountain.format.repair_file.fields import (
    FieldReader,
    parsing,
    read_names,
    read_tree_columns,
    require_known_flags,
)
from fountain.format.repair_file.layout import (
    DEFAULT_BLOCK,
    MAX_REDUNDANCY,
    MIN_BLOCK,
    Layout,
    starts_in_order,
    stored_code,
)
from fountain.format.repair_file.manifest import CHECK, DIGEST, Blocks, Manifest, Rules, Summary
from fountain.format.repair_file.packets import (
    LIST,
    REPAIR,
    ROUNDS,
    SUMMARY,
    Arrangement,
    Interleaved,
    Part,
    pages_of,
)
from fountain.format.repair_file.runs import BlockRuns
from fountain.format.repair_file.segment import Extents, Segment
from fountain.format.repair_file.tree import MAX_ENTRIES, is_plain_name

MAX_BLOCKS = 12 << 20
"""Data and repair blocks together."""
LONGEST_SUMMARY = 50 + (1 << 16)

_SUMMARY = struct.Struct("<IIIIIIHBBIIIQH")
_ENTRY_BYTES = 4 + 2 + 8 + 8 + DIGEST


class Head(NamedTuple):
    """The content of the summary packets."""

    summary: Summary
    digest: bytes
    """That of a single protected file, or zeros."""

    @property
    def checks(self) -> range:
        """The bytes of the list that hold the checks."""
        summary = self.summary
        start = _SUMMARY.size + len(summary.name) + _ENTRY_BYTES * summary.entries
        return range(start, start + CHECK * summary.layout.blocks)

    @property
    def repair_part(self) -> Part:
        layout = self.summary.layout
        return Part(REPAIR, layout.stripes, layout.block, layout.code)


def read_head(payload: Buffer) -> Head:
    """Parse the untrusted payload of a summary packet."""
    with parsing("list"):
        reader = FieldReader(payload)
        digest = bytes(reader.take(DIGEST))
        return Head(_read_summary(reader), digest)


def read_summary(data: Buffer) -> Summary:
    """Parse the untrusted start of a list."""
    with parsing("list"):
        return _read_summary(FieldReader(data))


def _read_summary(reader: FieldReader) -> Summary:
    block, stripes, run, k, m, seed, parameter, number, *rest = reader.unpack(_SUMMARY)
    flags, redundancy, entries, files, size, name_length = rest
    require_known_flags(flags)
    name = bytes(reader.take(name_length))
    if not is_plain_name(name):
        raise ValueError("its name could lead out of its folder")
    if not (stripes and entries and 0 < run <= k and block >= MIN_BLOCK):
        raise ValueError("its layout is impossible")
    if not 0 < redundancy <= MAX_REDUNDANCY:
        raise ValueError("its layout is impossible")
    if stripes * (k + m) > MAX_BLOCKS or entries > MAX_ENTRIES:
        raise LimitError("the repair file claims more blocks or files than the limit")
    layout = Layout(block, stripes, run, stored_code(number, k, m, seed, parameter, block))
    return Summary(layout, flags, redundancy, entries, files, size, name)


def read_manifest(data: Buffer) -> Manifest:
    """Parse an untrusted list from which the checks were cut out."""
    with parsing("list"):
        reader = FieldReader(data)
        summary = _read_summary(reader)
        tree = read_tree_columns(reader, summary.entries)
        digests = bytes(reader.take(DIGEST * summary.entries))
        read_names(reader, tree, summary.name)
        layout = summary.layout
        extents = Extents()
        extents.add(layout.blocks, 0, 0)
        starts = starts_in_order(tree.sizes, tree.stored_files(), layout.block, {})
        segments = [Segment(0, layout, layout.blocks, 0)]
        blocks = Blocks(layout.block, starts, segments, extents, BlockRuns())
        manifest = Manifest(
            tree, digests, blocks, flags=summary.flags, redundancy=summary.redundancy, rules=Rules()
        )
        if manifest.summary != summary:
            raise ValueError("its counts do not add up")
        manifest.validate()
    return manifest


def usual_list_part(length: int, redundancy: int) -> Part:
    """Return the part that fountain wrote for a list of that length."""
    block = min(1024, -(-(length + DIGEST + 8) // 256) * 64)
    return pages_of(LIST, 0, length, redundancy, block, 8192)


def usual_block(summary: Summary) -> int:
    """Return the block size that fountain chose by itself: the first to stay within MAX_BLOCKS."""
    layout = summary.layout
    total = layout.stripes * layout.stripe_bytes
    block = DEFAULT_BLOCK
    while total > MAX_BLOCKS * block:
        block *= 2
    return block


def arrange(set_id: int, head: Head, list_part: Part) -> Arrangement:
    """Return the arrangement: a summary, the rounds, and the summary again."""
    payload = head.digest + pack_summary(head.summary)
    first, last = (Header(kind=SUMMARY, set_id=set_id, number=n).pack(payload) for n in (0, 1))
    rounds = Interleaved(0, [list_part, head.repair_part], {0: len(first), ROUNDS: len(last)})
    return Arrangement(rounds.placed, {0: first, rounds.gap_offsets[ROUNDS]: last}, rounds.end)


def pack_summary(summary: Summary) -> bytes:
    block, stripes, run, code = summary.layout
    shape = (block, stripes, run, code.k, code.m, code.seed, code.parameter, code.number)
    counts = (summary.flags, summary.redundancy, summary.entries, summary.files, summary.size)
    return _SUMMARY.pack(*shape, *counts, len(summary.name)) + summary.name
