"""ls: list what the sets and repair files in some sources hold, without reading their data."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial

from fountain.arguments import Paths
from fountain.context import Context, Warn
from fountain.errors import FountainError, NotEnoughDataError
from fountain.folders import tar
from fountain.jobs.dispatch import Verb, checked_tree_options, dispatch, map_trees
from fountain.jobs.verb import collected
from fountain.reports import ListedEntry, ListedSet, SetInfo
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.overview import describe_set
from fountain.sets.reading.range_reader import RangeReader
from fountain.sets.reading.stored_folder import find_index, members_under, resolve
from fountain.sets.selection import Selection, Selector
from fountain.text import as_text, show
from fountain.trees.options import TreeOptions
from fountain.trees.report import ListedArchive


def ls_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    only: Paths = (),
    ago: int = 0,
    warn: Warn | None = None,
) -> Iterator[ListedSet | ListedArchive | FountainError]:
    """List the `entries` of each set: its one file, a folder's members or a repair file's files.

    `only` limits a folder or a repair file to some paths. `ago` is for repair files.
    """
    verb = _List(checked_tree_options(only=only, ago=ago))
    return dispatch(verb, sources, Selector.of(set, match), Context(warn=warn))


ls = collected(ls_each)


class _List(Verb[ListedSet | ListedArchive]):
    name = "ls"
    skims = trusts_names = True
    shared_options = ("only",)

    def __init__(self, tree_options: TreeOptions) -> None:
        self.tree_options = tree_options

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[ListedSet | FountainError]:
        list_one = partial(_list_set, self.tree_options.only)
        return executor.map_sets(list_one, found.packet_sets, found.places)

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ListedArchive | FountainError]:
        from fountain.trees.listing import list_copies  # for start-up time

        return map_trees(list_copies, found._replace(without_sets=()), self.tree_options, executor)


def _list_set(
    only: Sequence[str], stored: PacketSet, places: SourcePlaces, context: Context
) -> ListedSet:
    info = describe_set(stored, places, context)
    name = info.name or info.id
    try:
        entries = _members(only, stored, places, context)
    except NotEnoughDataError:
        problem = "{name}: its end is lost, so if it is a folder, its files cannot be listed"
        error = NotEnoughDataError(problem, name=show(name))
        error.results = [_listed(info, [_whole_file(info)])]
        raise error from None
    if entries is None:
        if only:
            context.warn(f"{show(name)} is one file, and is listed whole")
        entries = [_whole_file(info)]
    return _listed(info, entries)


def _listed(info: SetInfo, entries: Sequence[ListedEntry]) -> ListedSet:
    return ListedSet(**vars(info), entries=entries)


def _whole_file(info: SetInfo) -> ListedEntry:
    return ListedEntry(
        path=info.name or info.id,
        kind="file",
        size=info.size,
        xxh128=info.xxh128,
        mtime_ns=info.mtime_ns,
        mode=info.mode,
        target=None,
    )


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
        path=as_text(member.path),
        kind=tar.KIND_NAMES[member.kind],
        size=member.size,
        xxh128=None,
        mtime_ns=member.mtime_ns,
        mode=member.mode,
        target=as_text(member.target) or None,
    )
