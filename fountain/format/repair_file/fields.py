"""Reads the fields that all versions of the repair file are made of."""

from __future__ import annotations

import struct
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fountain.errors import UnsupportedFormatError
from fountain.format.packet import Buffer
from fountain.format.repair_file.manifest import INSIDE, IS_TREE
from fountain.format.repair_file.tree import LINK, NO_OWNER, Tree


class FieldReader:
    """Takes fields from untrusted bytes, front to back. Raises ValueError if they run out."""

    def __init__(self, data: Buffer) -> None:
        self._rest = memoryview(data)

    def take(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise ValueError("it is cut short")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def rest(self) -> memoryview:
        return self.take(len(self._rest))

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def column(self, typecode: str, count: int) -> array[int]:
        """Return `count` little-endian integers of an `array` type."""
        column = array(typecode)
        column.frombytes(self.take(count * column.itemsize))
        if sys.byteorder == "big":
            column.byteswap()
        return column

    def strings(self, count: int) -> list[bytes]:
        """Return the strings that end the data, each of which is followed by a zero byte."""
        *strings, rest = bytes(self.rest()).split(b"\0", count)
        if len(strings) != count or rest:
            raise ValueError("its names do not match its entries")
        return strings


def read_tree_columns(reader: FieldReader, entries: int) -> Tree:
    """Return a tree that still lacks its names and its links' targets."""
    tree = Tree()
    tree.parents = reader.column("I", entries)
    tree.modes = reader.column("H", entries)
    tree.sizes = reader.column("Q", entries)
    tree.times = reader.column("q", entries)
    tree.stamps = array("Q", [0]) * entries
    tree.owners = array("I", [NO_OWNER]) * entries
    tree.groups = tree.owners[:]
    return tree


def read_names(reader: FieldReader, tree: Tree, top_name: bytes, more: int = 0) -> list[bytes]:
    """Give the tree its names and targets, validate it, and return `more` further strings."""
    links = list(tree.of_kind(LINK))
    named = len(tree.modes) - 1
    strings = reader.strings(named + len(links) + more)
    tree.names = [top_name, *strings[:named]]
    tree.targets = dict(zip(links, strings[named : named + len(links)], strict=True))
    tree.validate()
    return strings[named + len(links) :]


def require_known_flags(flags: int) -> None:
    if flags & ~(IS_TREE | INSIDE):
        raise UnsupportedFormatError(
            f"repair file flag {flags:#04x} is not known to this release; upgrade fountain"
        )


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn a broken rule of the format into an error that names `what` broke it."""
    try:
        yield
    except (ValueError, OverflowError, struct.error) as error:
        raise UnsupportedFormatError(f"the repair file's {what} is not valid: {error}") from error
