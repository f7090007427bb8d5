"""The packets of a live feed: pieces of messages, and their repair. See docs/format-links.md."""

import struct
from collections.abc import Iterator, Sequence
from itertools import groupby

from fountain.codes import registry
from fountain.codes.base import Code
from fountain.format.packet import HEADER_SIZE, KEY_OFFSET, Buffer, Header, Run
from fountain.kernels.framing import packets as framing
from fountain.kernels.rows.hybrid_rows import counting

PIECE, REPAIR = 193, 194
"""The kinds of packet, which are optional ones."""

PREFIX = struct.Struct("<QHB")
"""What a piece starts with: the offset of its bytes in the feed, their count, and its flags."""

# Flags of a piece.
STARTS = 1
"""Its first byte is the first of a message."""
ENDS = 2
"""Its last byte is the last of a message."""
LINES = 4
"""A line feed in it ends a message too."""
DIGEST = 8
"""It is the feed's last piece, and holds the digest of all before it."""

MAX_PACKETS = 256
"""The most pieces and repair packets in a stripe."""
SYMBOLS = 8
"""The length of a repair block is a multiple of this."""

_AFTER_KEY = HEADER_SIZE - KEY_OFFSET - 8


def stripe_code(k: int, m: int) -> Code:
    """Return the code of a stripe of k pieces, which any k of its packets solve."""
    return registry.from_header(1, k, m, 0, SYMBOLS)


def frame_pieces(feed: int, first: int, pieces: Sequence[bytes]) -> bytes:
    """Return the packets of consecutive pieces, end to end."""
    packets = []
    for size, group in groupby(pieces, len):
        alike = list(group)
        template = Header(kind=PIECE, set_id=feed, length=size).template()
        keys = counting("Q", len(alike), first=first)
        packets.append(framing.frame(template, keys, b"".join(alike), size))
        first += len(alike)
    return b"".join(packets)


def frame_repair(feed: int, first: int, code: Code, blocks: Buffer) -> list[bytes]:
    """Return the packets of the m repair blocks of the stripe that starts at piece `first`."""
    size = len(blocks) // code.m
    high, low = divmod(first, 1 << 32)
    header = Header(
        kind=REPAIR, set_id=feed, stripe=low, seed=high, k=code.k, m=code.m, length=size
    )
    return framing.frame_each(header.template(), counting("Q", code.m, first=code.k), blocks, size)


def first_piece(header: Header) -> int | None:
    """Return where a repair packet's stripe starts, or None if the header is not valid."""
    has_code = header.k >= 1 and header.m >= 1 and header.k + header.m <= MAX_PACKETS
    has_blocks = header.length >= PREFIX.size and header.length % SYMBOLS == 0
    return (
        header.seed << 32 | header.stripe
        if has_code and has_blocks and header.seed < 1 << 31
        else None
    )


def payloads(run: Run) -> Iterator[tuple[int, bytes]]:
    """Yield the key and the payload of each packet."""
    return struct.iter_unpack(f"<{KEY_OFFSET}xQ{_AFTER_KEY}x{run.header.length}s", run.data)


def piece_in(block: bytes) -> bytes | None:
    """Return the piece that a rebuilt block starts with, if it has room for it."""
    size = PREFIX.size + int.from_bytes(block[8:10], "little")
    return block[:size] if size <= len(block) else None
