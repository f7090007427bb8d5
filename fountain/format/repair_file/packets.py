"""The coded parts of a repair file, and where in the file their packets lie.

A part is stored in 64 rounds, each with an equal share of every stripe, and the rounds in a few
pieces that lie far apart. So damage to any stretch of the file falls evenly on the stripes.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import xxhash

from fountain.codes.base import Code
from fountain.format.packet import HEADER_SIZE, Buffer, Header
from fountain.format.repair_file.layout import PERCENT, choose_code, share, stored_code
from fountain.format.repair_file.manifest import DIGEST

SUFFIX = ".repair"

# The kinds of packets in version 1, and those that versions 2 and 3 added.
SUMMARY, LIST, REPAIR = 16, 17, 18
ANCHOR_2, CATALOG_2, MANIFEST_2, CHECKS, SEGMENT_REPAIR = 19, 20, 21, 22, 23
ANCHOR, CATALOG, MANIFEST = 24, 25, 26
CODED_KINDS = (LIST, REPAIR, MANIFEST_2, CHECKS, SEGMENT_REPAIR, CATALOG, MANIFEST)

ROUNDS = 64
MAX_MANIFEST = 4 << 30

_PAGE_BLOCK = 2048
_PAGE_K = 512
_PAGE_SPARE = 4
_HYBRID_SPARE = 8
_SHORT_CONTENT = 16 << 10
_PART = struct.Struct("<BBHIIIIII")
PART_SIZE = _PART.size
_PAGE_HEAD = struct.Struct(f"<{DIGEST}sQ")
"""Starts each page: the digest of the rest of the page, and the length of the whole content."""


def tag_of(content: Buffer) -> int:
    """Return the id that packets carry for this content."""
    return int.from_bytes(xxhash.xxh3_128_digest(content)[:4], "little")


class Part(NamedTuple):
    """Equal stripes that belong together: repair data, or the *pages* of some content."""

    kind: int
    stripes: int
    block: int
    code: Code
    tag: int = 0

    @classmethod
    def read(cls, data: Buffer) -> Part:
        """Parse the untrusted description of a part."""
        kind, number, parameter, tag, stripes, block, k, m, seed = _PART.unpack(data)
        if not stripes:
            raise ValueError("a part is impossible")
        return cls(kind, stripes, block, stored_code(number, k, m, seed, parameter, block), tag)

    def pack(self) -> bytes:
        code = self.code
        shape = (self.stripes, self.block, code.k, code.m, code.seed)
        return _PART.pack(self.kind, code.number, code.parameter, self.tag, *shape)

    @property
    def key(self) -> tuple[int, int]:
        """The kind and the tag, which no other part of the file has both."""
        return self.kind, self.tag

    @property
    def is_paged(self) -> bool:
        """True if the repair file holds the data blocks too. Otherwise the user's files do."""
        return self.kind not in (REPAIR, SEGMENT_REPAIR)

    @property
    def numbers(self) -> range:
        """The indices of the packets that each stripe stores."""
        return range(0 if self.is_paged else self.code.k, self.code.k + self.code.m)

    @property
    def packet_size(self) -> int:
        return HEADER_SIZE + self.block

    @property
    def stripe_bytes(self) -> int:
        """The size of a buffer with a slot for each data and repair block."""
        return (self.code.k + self.code.m) * self.block

    @property
    def stored_size(self) -> int:
        """The bytes that the part takes in the repair file."""
        return self.stripes * len(self.numbers) * self.packet_size

    @property
    def page_room(self) -> int:
        """The bytes of content in a page."""
        return self.code.k * self.block - _PAGE_HEAD.size

    def header(self, set_id: int, stripe: int) -> Header:
        """Return the header of a stripe's packets, with index 0."""
        return Header.of(self.code, set_id, stripe, kind=self.kind, tag=self.tag, length=self.block)

    def piece_sizes(self, pieces: int) -> list[int]:
        """Return the bytes in each of so many pieces, a number that divides ROUNDS."""
        count, size = len(self.numbers), self.stripes * self.packet_size
        return [size * (count * (n + 1) // pieces - count * n // pieces) for n in range(pieces)]

    def share_of(self, turn: int) -> range:
        """Return the indices that one round holds."""
        count = len(self.numbers)
        return self.numbers[count * turn // ROUNDS : count * (turn + 1) // ROUNDS]


def paged_part(kind: int, tag: int, length: int, redundancy: int) -> Part:
    """Return the part for content of that length, with 100% redundancy at least.

    Short content gets 300%, so that any one of its four pieces is enough.
    """
    if length <= _SHORT_CONTENT:
        redundancy = max(redundancy, 300 * PERCENT)
    block = min(_PAGE_BLOCK, -(-(length + _PAGE_HEAD.size) // 1024) * 64)
    return pages_of(kind, tag, length, redundancy, block, _PAGE_K)


def pages_of(kind: int, tag: int, length: int, redundancy: int, block: int, most: int) -> Part:
    """Return a part of equal pages, each with at most `most` data blocks."""
    stripes = max(1, -(-length // (most * block - _PAGE_HEAD.size)))
    page_bytes = -(-length // stripes) + _PAGE_HEAD.size
    k = -(-page_bytes // block)
    m = share(k, max(redundancy, 100 * PERCENT)) + _PAGE_SPARE
    return Part(kind, stripes, block, choose_code(k, m, "hybrid", _HYBRID_SPARE), tag)


def frame_page(content: Buffer, length: int, blocks: memoryview) -> None:
    """Fill a page's data blocks with its slice of some content that has `length` bytes in all."""
    _PAGE_HEAD.pack_into(blocks, 0, b"", length)
    blocks[_PAGE_HEAD.size :] = bytes(content).ljust(len(blocks) - _PAGE_HEAD.size, b"\0")
    blocks[:DIGEST] = xxhash.xxh3_128_digest(blocks[DIGEST:])


def content_length(first_block: Buffer) -> int:
    """Return the length that a page claims for the whole content, unchecked."""
    return int(_PAGE_HEAD.unpack_from(first_block)[1])


def page_content(blocks: memoryview) -> memoryview | None:
    """Return a page's slice of the content, with any padding, or None if its digest is wrong."""
    if blocks[:DIGEST] != xxhash.xxh3_128_digest(blocks[DIGEST:]):
        return None
    return blocks[_PAGE_HEAD.size :]


class PacketRun(NamedTuple):
    """Packets of one stripe that lie end to end."""

    part: Part
    stripe: int
    numbers: range
    offset: int

    @property
    def size(self) -> int:
        return len(self.numbers) * self.part.packet_size


class Placed(NamedTuple):
    """A part, and the offsets of its pieces. Each piece has as many rounds, end to end."""

    part: Part
    offsets: tuple[int, ...]

    def pieces(self) -> list[range]:
        """Return the bytes of the file that the part takes."""
        sizes = self.part.piece_sizes(len(self.offsets))
        return [range(at, at + size) for at, size in zip(self.offsets, sizes, strict=True) if size]

    def tagged(self, tag: int) -> Placed:
        return Placed(self.part._replace(tag=tag), self.offsets)

    def runs(self, stripe: int) -> Iterator[PacketRun]:
        """Yield the packets of a stripe in rising order."""
        part = self.part
        for start, numbers in self.rounds():
            yield PacketRun(part, stripe, numbers, start + stripe * len(numbers) * part.packet_size)

    def has_at(self, stripe: int, numbers: range, offset: int) -> bool:
        """Return True if some packets of a stripe belong at this offset, all in one round."""
        part, in_a_piece = self.part, ROUNDS // len(self.offsets)
        stored = part.numbers
        if numbers.start not in stored:
            return False
        turn = ((numbers.start - stored.start + 1) * ROUNDS - 1) // len(stored)
        share = part.share_of(turn)
        before = (share.start - part.share_of(turn - turn % in_a_piece).start) * part.stripes
        before += stripe * len(share) + numbers.start - share.start
        expected = self.offsets[turn // in_a_piece] + before * part.packet_size
        return numbers.stop <= share.stop and offset == expected

    def rounds(self) -> Iterator[tuple[int, range]]:
        """Yield the offset and the indices of each round that has any."""
        part, in_a_piece = self.part, ROUNDS // len(self.offsets)
        row = part.stripes * part.packet_size
        for piece, offset in enumerate(self.offsets):
            for turn in range(piece * in_a_piece, (piece + 1) * in_a_piece):
                if numbers := part.share_of(turn):
                    yield offset, numbers
                    offset += len(numbers) * row


class Interleaved:
    """Parts as versions 1 and 2 stored them together from `offset`: round after round.

    `gaps` gives the bytes of uncoded packets before a round, or for round 64 after the last.
    """

    def __init__(self, offset: int, parts: Sequence[Part], gaps: Mapping[int, int]) -> None:
        self.gap_offsets: list[int] = []
        starts: list[list[int]] = [[] for _ in parts]
        for turn in range(ROUNDS + 1):
            self.gap_offsets.append(offset)
            offset += gaps.get(turn, 0)
            for part, offsets in zip(parts, starts, strict=True) if turn < ROUNDS else ():
                offsets.append(offset)
                offset += part.stripes * len(part.share_of(turn)) * part.packet_size
        self.placed = list(map(Placed, parts, map(tuple, starts)))
        self.end = offset


class Arrangement:
    """The offset of every packet that a whole repair file has."""

    def __init__(self, placed: Iterable[Placed], uncoded: Mapping[int, bytes], size: int) -> None:
        self.placed = {item.part: item for item in placed}
        self.uncoded = uncoded
        """The packets that belong to no part, by offset."""
        self.size = size

    def runs(self, part: Part, stripe: int) -> Iterable[PacketRun]:
        """Yield the packets of a stripe in rising order."""
        return self.placed[part].runs(stripe) if part in self.placed else ()

    def runs_between(self, start: int, stop: int) -> Iterator[PacketRun]:
        """Yield the runs of all parts that begin between two offsets, in the order of the file."""
        rounds = [
            PacketRun(part, 0, numbers, offset)
            for part, placed in self.placed.items()
            for offset, numbers in placed.rounds()
            if start - part.stripes * len(numbers) * part.packet_size < offset < stop
        ]
        for first in sorted(rounds, key=lambda run: run.offset):
            for stripe in range(first.part.stripes):
                offset = first.offset + stripe * first.size
                if start <= offset < stop:
                    yield first._replace(stripe=stripe, offset=offset)

    def used(self) -> list[range]:
        """Return the bytes that hold packets."""
        uncoded = [range(at, at + len(packet)) for at, packet in self.uncoded.items()]
        return uncoded + [piece for placed in self.placed.values() for piece in placed.pieces()]
