"""Looks members up in a stored folder, by its index."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from unicodedata import normalize

from fountain.context import Context
from fountain.errors import UsageError
from fountain.folders.index import Index, is_within, sort_key
from fountain.folders.tar import FOLDER, Member
from fountain.messages import Command
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.range_reader import RangeReader
from fountain.storage.typed_path import TypedPaths
from fountain.text import as_text, show


def find_index(reader: RangeReader) -> Index | None:
    """Return a set's index, or None if the set is not a folder.

    Raises NotEnoughDataError if the end of the set, which would tell, is lost.
    """
    return Index.find(reader.read, reader.stored.id, reader.size)


def stored_index_digest(stored: PacketSet, context: Context) -> bytes | None:
    """Return the digest of a set's index, or None if the set is not a folder."""
    with closing(RangeReader(stored, SourcePlaces(), context)) as reader:
        index = find_index(reader)
        return index.digest if index else None


def clean_path(typed: str) -> bytes:
    """Return a member's path as it was typed, without empty names and `.`."""
    names = os.fsencode(typed).split(b"/")
    return b"/".join(name for name in names if name not in (b"", b"."))


def resolve(index: Index, typed: str) -> bytes:
    """Return the stored path that a typed one means, or raise UsageError.

    A stored folder is nowhere on disk, so it counts as lying at `/NAME`.
    """

    def find(relative: str) -> str | None:
        for spelling in (relative, *(normalize(form, relative) for form in ("NFC", "NFD"))):
            first = next(index.members(stored(spelling)), None)
            if first is not None and first.path == stored(spelling):
                return spelling
        return None

    def stored(relative: str) -> bytes:
        return index.top + b"/" + os.fsencode(relative) if relative else index.top

    found = TypedPaths("only", "/" + as_text(index.top)).resolve(typed, find)
    if found is not None:
        return stored(found)
    raise UsageError(
        "{folder} has no member '{path}'; {command} lists them",
        folder=show(index.top),
        path=show(typed),
        command=Command("ls", "SOURCE", set=as_text(index.top)),
    )


def outermost(paths: Iterable[bytes]) -> list[bytes]:
    """Return the paths that do not lie within another of them, in the tar's order."""
    kept: list[bytes] = []
    for path in sorted(paths, key=sort_key):
        if not kept or not is_within(path, kept[-1]):
            kept.append(path)
    return kept


def members_under(index: Index, paths: Iterable[bytes]) -> Iterator[Member]:
    """Yield each member that is at or below one of the stored paths, once and in order."""
    return chain.from_iterable(map(index.members, outermost(paths)))


def folders_above(index: Index, paths: Iterable[bytes]) -> list[Member]:
    """Return the folders that lead to the stored paths, once each and in order."""
    above = set()
    for path in paths:
        while path := path.rpartition(b"/")[0]:
            above.add(path)
    found = (next(index.members(path), None) for path in sorted(above, key=sort_key))
    return [member for member in found if member is not None and member.kind == FOLDER]
