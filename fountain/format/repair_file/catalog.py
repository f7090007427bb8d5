"""The catalog of a repair file: the states that it keeps, and where their parts lie.

An update writes its parts and a new catalog where nothing is needed, and then commits by rewriting
the anchors. version2.py gives that version's catalog in the same form.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fountain.errors import LimitError
from fountain.format.packet import HEADER_SIZE, Buffer, Header
from fountain.format.repair_file.fields import FieldReader, parsing
from fountain.format.repair_file.packets import (
    ANCHOR,
    CATALOG,
    CHECKS,
    MANIFEST,
    MANIFEST_2,
    PART_SIZE,
    ROUNDS,
    SEGMENT_REPAIR,
    Arrangement,
    Part,
    Placed,
)

MAX_KEEP = 1000
MAX_STRIPES = 1 << 22
"""In all the parts of a catalog."""
MAX_BYTES = 16 << 20
CATALOG_PIECES = 4

_OFFSETS = struct.Struct(f"<{CATALOG_PIECES}Q")
ANCHOR_SIZE = HEADER_SIZE + PART_SIZE + _OFFSETS.size
_HEAD = struct.Struct("<QQHHHI")
_STATE = struct.Struct("<IqIQIBI")
_LISTED = struct.Struct("<IIB")


class StateRecord(NamedTuple):
    """What the catalog says of one state."""

    number: int
    time: int
    files: int
    size: int
    dropped: int
    """Files that this state dropped, and that only the state before it can restore."""
    manifest_kind: int
    manifest_tag: int


class Listed(NamedTuple):
    """A part, with the numbers of the first and the last state that need it."""

    placed: Placed
    first: int
    last: int

    def serves(self, states: Sequence[StateRecord]) -> bool:
        """Return True if one of these states, which are newest first, needs the part."""
        return any(self.first <= state.number <= self.last for state in reversed(states))


class Catalog(NamedTuple):
    """All that a repair file has committed."""

    states: Sequence[StateRecord]
    """Newest first."""
    parts: dict[tuple[int, int], Listed]
    """By kind and tag."""
    keep: int
    """How many states the user asked to keep, or 0."""
    repair_size: int
    """The size that the user gave in place of a percentage, or 0."""
    anchors: Sequence[int]
    """Their offsets."""
    offsets: tuple[int, ...]
    """Those of the catalog's own pieces."""
    size: int
    """The size of the file."""

    @property
    def number(self) -> int:
        """The number of the newest state."""
        return self.states[0].number

    def part(self, kind: int, tag: int) -> Part:
        """Return a part. Raises ValueError if it is not listed."""
        if (kind, tag) not in self.parts:
            raise ValueError("it needs a part that the catalog does not list")
        return self.parts[kind, tag].placed.part

    def pack(self) -> bytes:
        counts = (len(self.states), len(self.anchors), len(self.parts))
        fields = [_HEAD.pack(self.size, self.repair_size, self.keep, *counts)]
        fields += [_pack_offsets(self.offsets), _pack_offsets(self.anchors)]
        fields += [_STATE.pack(*state) for state in self.states]
        for (part, offsets), first, last in self.parts.values():
            fields += [part.pack(), _LISTED.pack(first, last, len(offsets)), _pack_offsets(offsets)]
        data = b"".join(fields)
        require_within_limits([item.placed.part for item in self.parts.values()], len(data))
        return data

    def arrange(self, set_id: int, own: Part) -> Arrangement:
        """Return where every packet lies. `own` is the part that holds this catalog."""
        payload = own.pack() + _pack_offsets(self.offsets)
        header = Header(kind=ANCHOR, set_id=set_id, stripe=self.number, tag=own.tag)
        anchors = {at: header._replace(number=n).pack(payload) for n, at in enumerate(self.anchors)}
        placed = [Placed(own, self.offsets), *(item.placed for item in self.parts.values())]
        arrangement = Arrangement(placed, anchors, self.size)
        with parsing("catalog"):
            used = sorted(arrangement.used(), key=lambda piece: piece.start)
            if used[-1].stop > self.size or any(a.stop > b.start for a, b in pairwise(used)):
                raise ValueError("its parts overlap, or leave the file")
        return arrangement


def catalog_length(states: int, anchors: int, pieces: Sequence[int]) -> int:
    """Return the bytes of a catalog whose parts have these numbers of pieces."""
    parts = len(pieces) * (PART_SIZE + _LISTED.size) + 8 * sum(pieces)
    return _HEAD.size + _OFFSETS.size + 8 * anchors + _STATE.size * states + parts


def read_anchor(payload: Buffer) -> Placed | None:
    """Return where an untrusted anchor says that the catalog lies, or None if it is no anchor."""
    if HEADER_SIZE + len(payload) != ANCHOR_SIZE:
        return None
    with parsing("anchor"):
        part = Part.read(payload[:PART_SIZE])
    return Placed(part, _OFFSETS.unpack(payload[PART_SIZE:])) if part.kind == CATALOG else None


def read_catalog(data: Buffer) -> Catalog:
    """Parse an untrusted catalog."""
    with parsing("catalog"):
        reader = FieldReader(data)
        size, repair_size, keep, state_count, anchor_count, part_count = reader.unpack(_HEAD)
        if keep > MAX_KEEP or state_count > MAX_KEEP:
            raise LimitError("the repair file claims more states than the limit")
        offsets, anchors = reader.unpack(_OFFSETS), list(reader.column("Q", anchor_count))
        states = [StateRecord(*reader.unpack(_STATE)) for _ in range(state_count)]
        listed = [_read_listed(reader) for _ in range(part_count)]
        parts = {item.placed.part.key: item for item in listed}
        catalog = Catalog(states, parts, keep, repair_size, anchors, offsets, size)
        if not states or anchors[:1] != [0] or size >= 1 << 62 or catalog.pack() != data:
            raise ValueError("its counts do not add up")
        if any(newer.number <= older.number for newer, older in pairwise(states)):
            raise ValueError("its states are out of order")
        for state in states:
            if state.manifest_kind not in (MANIFEST_2, MANIFEST):
                raise ValueError("a state has no manifest")
            catalog.part(state.manifest_kind, state.manifest_tag)
    return catalog


def require_within_limits(parts: Sequence[Part], length: int) -> None:
    """Raise LimitError for a catalog of that length with these parts, if it is too large."""
    if length > MAX_BYTES:
        raise LimitError("the repair file has more states and segments than the limit")
    if sum(part.stripes for part in parts) > MAX_STRIPES:
        raise LimitError(f"the repair file has more than the limit of {MAX_STRIPES:,} stripes")


def _read_listed(reader: FieldReader) -> Listed:
    part = Part.read(reader.take(PART_SIZE))
    first, last, pieces = reader.unpack(_LISTED)
    is_known = part.kind in (MANIFEST_2, CHECKS, SEGMENT_REPAIR, MANIFEST)
    if not (is_known and pieces) or ROUNDS % pieces:
        raise ValueError("a part is impossible")
    return Listed(Placed(part, tuple(reader.column("Q", pieces))), first, last)


def _pack_offsets(offsets: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(offsets)}Q", *offsets)
