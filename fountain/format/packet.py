"""The packet: a 56-byte header and a payload, each under a CRC-32C."""

import struct
from array import array
from collections.abc import Iterator
from typing import NamedTuple

from fountain.codes.base import Code
from fountain.errors import FountainError, LimitError, UnsupportedFormatError
from fountain.format.limits import MAX_PAYLOAD
from fountain.kernels.framing import packets as framing

VERSION = 1
_LAYOUT = struct.Struct("<4xBBBBQIIIIIIHHI8x")
HEADER_SIZE = _LAYOUT.size
KEY_OFFSET = 20
"""Where a header has its index and tag, which read as one 64-bit key."""

# Kinds.
BLOCK, MIX, HEAD, TAIL, FRONT_CHECKS, PARITY, BACK_CHECKS = range(1, 8)
REPAIR_FILE_KINDS = range(16, 32)
OPTIONAL_KINDS = range(128, 256)
"""A reader skips those that it does not know, and keeps them when it rewrites their file."""

# Flags.
LAST = 1
"""The stripe is the file's last."""
STREAM = 2
"""The packet belongs to a stream, not to a chunk."""
ENDLESS = 4
"""The sender never stops, so a receiver should not wait for the end."""
UNEVEN = 8
"""Stripes may have been closed early, so a stripe's number does not give its offset."""
_FLAGS = LAST | STREAM | ENDLESS | UNEVEN

Buffer = bytes | bytearray | memoryview


def split_evenly(data: Buffer, count: int) -> list[memoryview]:
    """Return `data` as `count` views of equal length."""
    view, size = memoryview(data), len(data) // count
    return [view[at : at + size] for at in range(0, len(view), size)]


class Header(NamedTuple):
    """The fields of a header, in their stored order. `number` is the packet's index."""

    version: int = VERSION
    kind: int = BLOCK
    flags: int = 0
    code: int = 0
    set_id: int = 0
    stripe: int = 0
    number: int = 0
    tag: int = 0
    k: int = 0
    m: int = 0
    seed: int = 0
    parameter: int = 0
    record: int = 0
    length: int = 0

    @classmethod
    def read(cls, data: Buffer, offset: int = 0) -> "Header":
        return cls._make(_LAYOUT.unpack_from(data, offset))

    @classmethod
    def of(cls, code: Code, set_id: int, stripe: int, **fields: int) -> "Header":
        """Return a header that names the code."""
        named = {"k": code.k, "m": code.m, "seed": code.seed, "parameter": code.parameter}
        return cls(code=code.number, set_id=set_id, stripe=stripe, **named, **fields)

    @property
    def key(self) -> int:
        return self.number | self.tag << 32

    @property
    def size(self) -> int:
        return HEADER_SIZE + self.length

    @property
    def chunk(self) -> int:
        """Which chunk the packet belongs to: its index, with a recoded chunk's batch above it."""
        return self.number if self.kind == BLOCK else self.key

    def template(self) -> bytes:
        """Return the header as the framing kernel takes it, with its CRCs still to be filled in."""
        return framing.MARKER + _LAYOUT.pack(*self)[4:]

    def pack(self, payload: Buffer) -> bytes:
        """Return a whole packet with this header and the payload's length."""
        template = self._replace(length=len(payload)).template()
        return framing.frame_each(template, array("Q", [self.key]), payload, len(payload))[0]

    def unsupported(self) -> FountainError | None:
        """Return why this release cannot use the packet, or None if it can use or skip it."""
        required = self.kind not in OPTIONAL_KINDS
        if self.version != VERSION:
            unknown = f"format version {self.version}"
        elif required and not (BLOCK <= self.kind <= BACK_CHECKS or self.kind in REPAIR_FILE_KINDS):
            unknown = f"packet kind {self.kind}"
        elif required and self.flags & ~_FLAGS:
            unknown = f"flag {self.flags & ~_FLAGS:#04x}"
        elif self.length > MAX_PAYLOAD:
            return LimitError(
                f"a packet claims {self.length:,} bytes; the limit is {MAX_PAYLOAD:,}"
            )
        else:
            return None
        return UnsupportedFormatError(f"{unknown} is not known to this release; upgrade fountain")


class Run(NamedTuple):
    """Intact packets, end to end, that differ only in key and payload; or one damaged packet."""

    offset: int
    packets: int
    header: Header
    intact: bool
    data: memoryview
    """The packets' bytes. It is a view of the reader's buffer, so it does not keep."""

    @property
    def end(self) -> int:
        return self.offset + self.packets * self.header.size

    @property
    def payload(self) -> memoryview:
        """The first packet's payload."""
        return self.data[HEADER_SIZE : self.header.size]

    def consecutive(self) -> "Iterator[Run]":
        """Yield the run in parts, cut wherever a packet's number does not follow the last."""
        size, rest = self.header.size, self
        while (count := framing.count_consecutive(rest.data, size)) < rest.packets:
            cut = count * size
            yield rest._replace(packets=count, data=rest.data[:cut])
            header = Header.read(rest.data, cut)
            rest = Run(rest.offset + cut, rest.packets - count, header, True, rest.data[cut:])
        yield rest

    def each(self) -> "list[Run]":
        """Return the run as runs of one packet."""
        if self.packets == 1:
            return [self]
        size = self.header.size
        return [
            Run(self.offset + at, 1, Header.read(self.data, at), True, self.data[at : at + size])
            for at in range(0, len(self.data), size)
        ]


def find_runs(data: memoryview, base: int = 0, final: bool = True) -> tuple[list[Run], int, int]:
    """Return the runs in `data`, which starts at offset `base`, and two counts.

    They are the bytes that are done with, and those needed to go on if more may follow.
    """
    found, consumed, wanted = framing.scan(data, MAX_PAYLOAD, final)
    runs = []
    for at, count, state in found:
        header = Header.read(data, at)
        view = data[at : at + count * header.size]
        runs.append(Run(base + at, count, header, state == framing.INTACT, view))
    return runs, consumed, wanted


def parse_packet(data: Buffer) -> Run | None:
    """Return the intact packet that `data` is, if it is exactly one."""
    view = memoryview(data)
    if framing.intact(view[:HEADER_SIZE], view[HEADER_SIZE:]):
        return Run(0, 1, Header.read(view), True, view)
    return None
