"""ls: list what the sets and repair files in some sources hold, without reading their data."""

import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from fountain.arguments import Paths
from fountain.context import Context, Warn
from fountain.errors import NotEnoughDataError
from fountain.folders import tar
from fountain.jobs.open import find_without_scanning
from fountain.jobs.repair_files import (
    checked_tree_options,
    map_repair_files,
    warn_without_repair_files,
)
from fountain.jobs.verb import collected
from fountain.reports import SetInfo
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.overview import describe_set
from fountain.sets.reading.range_reader import RangeReader
from fountain.sets.reading.stored_folder import find_index, members_under, resolve
from fountain.sets.selection import Selector
from fountain.text import show
from fountain.trees.report import ListedEntry


@dataclass(frozen=True, kw_only=True)
class ListedSet(SetInfo):
    """What `ls` says of a chunk set or a stream."""

    entries: Sequence[ListedEntry] = ()
    """The set's one file, or the members of a folder."""


def ls_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    only: Paths = (),
    ago: int = 0,
    warn: Warn | None = None,
) -> Iterator[Any]:
    """List the `entries` of each set: its one file, a folder's members or a repair file's files.

    `only` limits a folder or a repair file to some paths. `ago` is for repair files.
    """
    executor = Executor(Context(warn=warn))
    options = checked_tree_options(only=only, ago=ago)
    selector = Selector.of(set, match)
    found = find_without_scanning(normalize_sources(sources), selector, "ls", executor)
    warn_without_repair_files(found, executor.context, ago=ago)
    yield from executor.map_sets(partial(_list_set, options.only), found.packet_sets, found.places)
    if found.repair_files:
        from fountain.trees import verbs  # for start-up time

        yield from map_repair_files(verbs.ls, found._replace(without_sets=()), options, executor)
    yield from found.errors


ls = collected(ls_each)


def _list_set(
    only: Sequence[str], stored: PacketSet, places: SourcePlaces, context: Context
) -> ListedSet:
    info = describe_set(stored, places, context)
    name = info.name or info.id
    try:
        entries = _members(only, stored, places, context)
    except NotEnoughDataError:
        context.warn(
            f"{show(name)}: its end is lost, so if it is a folder, its files are not listed"
        )
        entries = None
    if entries is None:
        if only:
            context.warn(f"{show(name)} is one file, and is listed whole")
        entries = [
            ListedEntry(
                path=name,
                kind="file",
                size=info.size,
                xxh128=info.xxh128,
                mtime_ns=info.mtime_ns,
                mode=info.mode,
                target=None,
            )
        ]
    return ListedSet(**info.as_json(), entries=entries)  # type: ignore[arg-type]


def _members(
    only: Sequence[str], stored: PacketSet, places: SourcePlaces, context: Context
) -> list[ListedEntry] | None:
    """Return the members of a set that is a folder, and otherwise None."""
    with closing(RangeReader(stored, places, context)) as reader:
        index = find_index(reader)
        if index is None:
            return None
        paths = [resolve(index, path) for path in only]
        return list(map(_entry, members_under(index, paths) if paths else index.members()))


def _entry(member: tar.Member) -> ListedEntry:
    return ListedEntry(
        path=os.fsdecode(member.path),
        kind=tar.KIND_NAMES[member.kind],
        size=member.size,
        xxh128=None,
        mtime_ns=member.mtime_ns,
        mode=member.mode,
        target=os.fsdecode(member.target) or None,
    )
