"""Stores a manifest as its difference from an earlier one, so that it costs what changed.

A manifest is a sequence of records, each of which starts with its length. The stored form copies
runs of them from its *parent*, and has the others itself.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator

import xxhash

from fountain.errors import LimitError
from fountain.format.repair_file.fields import FieldReader, parsing
from fountain.format.repair_file.manifest import DIGEST

Bytes = bytes | bytearray

MAX_CHAIN = 64
"""The most stored manifests that one state may need."""

_HEAD = struct.Struct(f"<{DIGEST}sII")
HEAD_SIZE = _HEAD.size
_COPY = struct.Struct("<QQQ")
"""So many bytes of its own come first, and then bytes of the parent: an offset and a length."""
_LENGTH = struct.Struct("<I")
_NEAR = 2048
_INDEXED = 16
"""One in so many of the parent's records can be found anywhere, and the others only nearby."""


def pack_whole(content: Bytes) -> bytearray:
    """Return the stored form of a manifest that has no parent."""
    return bytearray(_HEAD.pack(xxhash.xxh3_128_digest(content), 0, 0)) + content


def pack_difference(content: Bytes, parent: Bytes, parent_tag: int) -> bytearray:
    """Return the stored form of a manifest, given the content and the tag of its parent."""
    index = {
        hash(record): at for n, (at, record) in enumerate(_records(parent)) if n % _INDEXED == 0
    }
    copies: list[list[int]] = []
    own = bytearray()
    waiting = expected = 0
    for _, record in _records(content):
        at = expected
        if not parent.startswith(record, at):
            at = parent.find(record, expected, expected + _NEAR + len(record))
        if at < 0 and not parent.startswith(record, at := index.get(hash(record), 0)):
            own += record
            waiting += len(record)
            continue
        if copies and not waiting and at == expected:
            copies[-1][2] += len(record)
        else:
            copies.append([waiting, at, len(record)])
        waiting, expected = 0, at + len(record)
    if sum(length for _, _, length in copies) > len(parent):  # equal records were copied again
        return pack_whole(content)
    head = _HEAD.pack(xxhash.xxh3_128_digest(content), parent_tag, len(copies))
    own[:0] = b"".join([head, *(_COPY.pack(*copy) for copy in copies)])
    return own


def parent_of(stored: Bytes) -> int | None:
    """Return the tag of an untrusted stored manifest's parent, if it has one."""
    with parsing("manifest"):
        _, tag, copies = _HEAD.unpack_from(stored)
    return tag if copies else None


def unpack(chain: Iterable[bytearray]) -> bytearray:
    """Return the content of the last of some untrusted stored manifests, each the next's parent.

    It uses them up, since a large tree's manifest is too long to hold several times.
    """
    content = bytearray()
    for stored in chain:
        content = _apply(stored, content)
    return content


def _apply(stored: bytearray, parent: bytearray) -> bytearray:
    with parsing("manifest"):
        digest, _, count = _HEAD.unpack_from(stored)
        del stored[:HEAD_SIZE]
        content = _with_copies(FieldReader(stored), count, parent) if count else stored
        if xxhash.xxh3_128_digest(content) != digest:
            raise ValueError("it does not agree with its digest")
    return content


def _with_copies(reader: FieldReader, count: int, parent: bytearray) -> bytearray:
    copies = list(_COPY.iter_unpack(reader.take(count * _COPY.size)))
    if sum(length for _, _, length in copies) > len(parent):
        raise LimitError("the repair file claims a longer manifest than it can hold")
    pieces = []
    for own, at, length in copies:
        pieces += [reader.take(own), memoryview(parent)[at : at + length]]
    return bytearray().join([*pieces, reader.rest()])


def _records(content: Bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(content):
        end = at + _LENGTH.unpack_from(content, at)[0]
        yield at, bytes(content[at:end])
        at = end
