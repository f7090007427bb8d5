"""Hands the repair files among a command's sources to `trees/`, through the executor."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from fountain.arguments import optional, path_list, path_of, whole_number
from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, UsageError
from fountain.messages import Message, Option
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import SourceArgs
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import RepairFileSet
from fountain.sets.selection import REPAIR_FILE_IN_PIPE, Selection, Selector, find_sets
from fountain.storage.spool import Spool
from fountain.text import show
from fountain.trees.options import TreeOptions

TreeVerb = Callable[[Sequence[str], TreeOptions, Context], Iterator[Any]]
"""A function of `trees/verbs.py`: it takes the paths of all the repair files with one id."""


def checked_tree_options(
    base: object = None, only: object = (), search: object = (), ago: object = 0, **flags: Any
) -> TreeOptions:
    """Return a verb's arguments for repair files. Raises an error that names a wrong one."""
    return TreeOptions(
        base=optional(path_of, base, "base"),
        only=path_list(only, "only"),
        search=path_list(search, "search"),
        ago=whole_number(ago, "ago"),
        **flags,
    )


def find_sets_or_search(
    sources: SourceArgs,
    selector: Selector,
    verb: str,
    options: TreeOptions,
    executor: Executor,
    **hints: Any,
) -> Selection:
    """Return what `find_sets` does; or, with places to search, a repair file that is all gone."""
    try:
        return find_sets(sources, selector, verb, executor, **hints)
    except FountainError as error:
        is_gone = isinstance(error, NotEnoughDataError) or not os.path.lexists(str(sources[0]))
        if options.search and is_gone and isinstance(sources[0], str):
            return Selection([], SourcePlaces(), lost_repair_file=sources[0])
        raise


def map_repair_files(
    verb: TreeVerb,
    selection: Selection,
    options: TreeOptions,
    executor: Executor,
    *,
    vouches: bool = False,
    in_client: bool = False,
) -> Iterator[Any]:
    """Yield the verb's reports and errors for each repair file that was selected.

    A verb that `vouches` for its sources refuses a repair file inside a tar or an image, whose
    other content it would not check. With `in_client`, the verb itself does not go to a worker.
    """
    options = for_executor(options, executor)
    if in_client:
        executor = Executor(executor.context)
    options = options._replace(search=(*options.search, *_searchable(selection.without_sets)))
    tasks = []
    if selection.lost_repair_file:
        tasks.append(_task(verb, [selection.lost_repair_file], options))
    for stored in selection.repair_files:
        try:
            paths = local_paths(stored)
            if vouches and options.base is None:
                _refuse_among_other_data(stored)
        except FountainError as error:
            yield error
        else:
            tasks.append(_task(verb, paths, options._replace(set_id=stored.id)))
    for outcomes in executor.map(tasks):
        yield from [outcomes] if isinstance(outcomes, FountainError) else outcomes


def _task(verb: TreeVerb, paths: list[str], options: TreeOptions) -> Task:
    return Task(show(paths[0]), partial(_run, verb, paths, options))


def _run(verb: TreeVerb, paths: list[str], options: TreeOptions, context: Context) -> list[Any]:
    return list(verb(paths, options, context))


def for_executor(options: TreeOptions, executor: Executor) -> TreeOptions:
    """Return the options with their paths as the executor's tasks must be given them."""
    return options._replace(
        base=options.base and executor.path(options.base),
        only=[executor.path(path) if os.path.lexists(path) else path for path in options.only],
        search=[executor.path(path) for path in options.search],
    )


def _searchable(paths: Sequence[str]) -> list[str]:
    return [path for path in paths if os.path.exists(path) and not path.endswith(".repair")]


def local_paths(stored: RepairFileSet) -> list[str]:
    """Return the paths of a set's repair files. Raises UsageError if they cannot be used so."""
    for source in stored.sources:
        if source.remote:
            raise UsageError(f"{show(source.path)} is a repair file; download it first")
        if isinstance(source, Spool):
            raise UsageError(REPAIR_FILE_IN_PIPE)
    return stored.paths


def _refuse_among_other_data(stored: RepairFileSet) -> None:
    names_and_starts = ((os.path.basename(s.path), start) for s, start in stored.sources.items())
    if all(start > 0 and ".repair" not in name for name, start in names_and_starts):
        raise UsageError(
            "{path} holds a repair file among other data, which is not checked; unpack it, "
            "or say with {option} where the protected files are",
            path=show(stored.paths[0]),
            option=Option("base"),
        )


def warn_without_repair_files(selection: Selection, context: Context, **options: object) -> None:
    """Warn of each of these options that was given, if no repair file is there to use it."""
    if not selection.repair_files and not selection.lost_repair_file:
        _warn_ignored(options, "repair files", context)


def warn_without_sets(selection: Selection, context: Context, **options: object) -> None:
    """Warn of each of these options that was given, if there is no chunk set or stream."""
    if not selection.packet_sets:
        _warn_ignored(options, "chunks and streams", context)


def _warn_ignored(options: dict[str, object], subject: str, context: Context) -> None:
    for name, value in options.items():
        if value:
            context.warn(
                Message("{option} is for {subject}; ignored", option=Option(name), subject=subject)
            )
