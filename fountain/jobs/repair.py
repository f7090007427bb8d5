"""repair: write missing and damaged chunks anew, or restore what a repair file protects."""

from collections.abc import Iterator
from functools import partial
from typing import Any, TypeAlias

from fountain.arguments import PathArg, Paths, path_list, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.jobs.repair_files import (
    checked_tree_options,
    find_sets_or_search,
    map_repair_files,
    warn_without_repair_files,
    warn_without_sets,
)
from fountain.jobs.verb import collected, execute
from fountain.messages import Command, Option
from fountain.reports import Verified
from fountain.sets import diagnosis
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import SourceArgs, Sources, normalize_sources
from fountain.sets.repair_options import RepairOptions
from fountain.sets.selection import Selection, Selector
from fountain.trees.options import TreeOptions

Outcome: TypeAlias = "Verified | Any"
"""A repair file's report is an ArchiveReport. `Any` spares callers a test for it."""

_FOR_REPAIR_FILES = ("base", "only", "in_place", "force", "search", "ago")


def repair_each(
    sources: Sources,
    dest: "Paths | None" = None,
    *,
    set: str | None = None,
    match: str | None = None,
    survive: int | None = None,
    dry_run: bool = False,
    base: "PathArg | None" = None,
    only: Paths = (),
    in_place: bool = False,
    force: bool = False,
    deep: bool = False,
    search: Paths = (),
    ago: int = 0,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator["Outcome | FountainError"]:
    """Restore each set's chunks, or the files that a repair file protects, and report the result.

    A damaged chunk that has a file to itself is replaced there. Any other goes to `dest`, or to
    the source folder that holds fewest. With `survive`, chunks are moved or added until so many
    places may be lost. Raises NotEnoughDataError for a set that is lost.
    `base`, `only`, `in_place`, `force`, `deep`, `search` and `ago` are for repair files.
    """
    if survive is not None:
        survive = whole_number(survive, "survive")
    options = RepairOptions(path_list(dest, "dest"), dry_run, survive)
    tree_options = checked_tree_options(
        base, only, search, ago, in_place=in_place, force=force, deep=deep, dry_run=dry_run
    )
    job = partial(
        _repair, normalize_sources(sources), Selector.of(set, match), options, tree_options
    )
    return execute(job, Context(threads, sync, progress, warn, cluster))


repair = collected(repair_each)


def _repair(
    sources: SourceArgs,
    selector: Selector,
    options: RepairOptions,
    tree_options: TreeOptions,
    executor: Executor,
) -> Iterator["Outcome | FountainError"]:
    context = executor.context
    sources = executor.sources(sources)
    options = options._replace(dest=[executor.path(path) for path in options.dest])
    found = find_sets_or_search(
        sources,
        selector,
        "repair",
        tree_options,
        executor,
        destinations=options.dest,
        from_medium=True,
    )
    _check_options(found, options, tree_options, context)
    diagnosis.warn_about_unnamed_chunks(found.sets, sources, context)
    if found.packet_sets:
        from fountain.sets.repairing import repair_sets  # for start-up time

        yield from repair_sets(found.packet_sets, found.places, options, executor)
    if found.repair_files or found.lost_repair_file:
        from fountain.trees import verbs  # for start-up time

        yield from map_repair_files(verbs.repair, found, tree_options, executor)
    yield from found.errors


def _check_options(
    found: Selection, options: RepairOptions, tree_options: TreeOptions, context: Context
) -> None:
    """Refuse the options whose neglect would do harm, and warn of other unused ones."""
    if found.packet_sets and (tree_options.only or tree_options.in_place):
        raise UsageError(
            "{only} and {in_place} are for repair files, not chunks",
            only=Option("only"),
            in_place=Option("in_place"),
        )
    if found.repair_files and options.dest:
        command = Command("decode", found.repair_files[0].paths[0], output=options.dest[0])
        raise UsageError("to rebuild elsewhere, run {command}", command=command)
    for_trees = {name: getattr(tree_options, name) for name in _FOR_REPAIR_FILES}
    warn_without_repair_files(found, context, **for_trees)
    warn_without_sets(found, context, survive=options.survive)
