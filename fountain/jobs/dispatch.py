"""Runs a reading verb on all that its sources hold.

A verb says what it does with chunk sets and streams, and with repair files. The dispatcher finds
them, and answers for what the verb never sees: sets that cannot be read, and sources and options
that went unused. So no verb can exit 0 past one of those.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from fountain.arguments import optional, path_list, path_of, whole_number
from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError, UsageError
from fountain.jobs.archive_sources import with_repair_files
from fountain.jobs.verb import execute
from fountain.messages import Message, Option
from fountain.reports import Report
from fountain.sets import diagnosis
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import SourceArgs, Sources, normalize_sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import RepairFileSet
from fountain.sets.finding.stream_layout import predict_stream
from fountain.sets.selection import REPAIR_FILE_IN_PIPE, Selection, Selector, find_sets
from fountain.storage.names import lies_within
from fountain.storage.spool import Spool
from fountain.text import show
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport

if TYPE_CHECKING:
    from fountain.sets.findings import Findings
    from fountain.trees.checking.copies import CopyGroup

Result = TypeVar("Result", bound=Report)
Value = TypeVar("Value")


class Verb(ABC, Generic[Result]):
    """A reading verb with its arguments."""

    name: str
    vouches = False
    """It says whether what is stored is sound: it reads the medium, and every source counts."""
    notes = False
    """What it finds of the sets in the register is entered there, for `status`."""
    checks_all = False
    """Its exit code 0 says that every named path was checked."""
    counts_chunks = False
    """Its result depends on how many chunks there are, so all of a set's should be named."""
    skims = False
    """It reads only the ends of undisturbed streams, at first."""
    trusts_names = False
    """It tries the remote files that are named like the wanted set before all others."""
    destinations: Sequence[str] = ()
    """The places for new chunks."""
    set_options: Mapping[str, object] = {}
    """The arguments that only chunk sets and streams use."""
    tree_options = TreeOptions()
    shared_options: Sequence[str] = ()
    """The fields of `tree_options` that chunk sets and streams use too."""

    @abstractmethod
    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Result | FountainError]:
        """Yield a report or an error for each chunk set and stream."""

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[Result | FountainError]:
        """Yield a report or an error for each repair file."""
        return (diagnosis.not_chunks(stored, self.name) for stored in found.repair_files)

    def note(self, outcome: Result | FountainError, findings: "Findings") -> None:
        """Enter an outcome in the register, if the verb `notes` and has not done so itself."""
        return

    def run(self, found: Selection, executor: Executor) -> Iterator[Result | FountainError]:
        """Yield a report or an error for all that was found."""
        if found.packet_sets:
            yield from self.on_sets(found, executor)
        # These come last, so that they leave a file alone that a set has just restored.
        if found.has_repair_files:
            yield from self.on_repair_files(found, executor)


def dispatch(
    verb: Verb[Result], sources: Sources, selector: Selector, context: Context
) -> Iterator[Result | FountainError]:
    """Yield the verb's report or error for each set, and an error for all that it passed over."""
    return execute(partial(_dispatch, verb, normalize_sources(sources), selector), context)


def _dispatch(
    verb: Verb[Result], given: SourceArgs, selector: Selector, executor: Executor
) -> Iterator[Result | FountainError]:
    sources, replaced, parts = with_repair_files(executor.sources(given), verb.vouches)
    with ExitStack() as stack:
        findings = None
        if verb.notes:
            from fountain.sets.findings import Findings  # for start-up time

            findings = stack.enter_context(closing(Findings(sources, executor.context)))
        found = Selection([], sources, SourcePlaces())
        try:
            found = _find(verb, sources, selector, executor, verb.trusts_names)
        except (NotEnoughDataError, StorageError):
            if findings:
                findings.note_search(selector, found)
            raise
        if findings:
            findings.note_search(selector, found)
        for outcome in _outcomes(verb, found._replace(parts=parts), replaced, selector, executor):
            if findings:
                verb.note(outcome, findings)
            yield outcome


def _outcomes(
    verb: Verb[Result],
    found: Selection,
    replaced: Sequence[str],
    selector: Selector,
    executor: Executor,
) -> Iterator[Result | FountainError]:
    """Run a verb on what was found. `replaced` are the paths that stand for repair files."""
    sources, parts = found.sources, found.parts
    _warn_of_unused_options(verb, found, executor.context)
    if verb.counts_chunks:
        diagnosis.warn_about_unnamed_chunks(found.sets, sources, executor.context)
    outcomes = verb.run(found, executor)
    if not found.is_complete:
        # Only the objects named like the set were read. If they are too few, read all and retry.
        first_try = list(outcomes)
        outcomes = iter(first_try)
        if any(isinstance(outcome, NotEnoughDataError) for outcome in first_try):
            found = _find(verb, sources, selector, executor, trust_names=False)
            outcomes = verb.run(found._replace(parts=parts), executor)

    exit_code = 0
    checked_trees = []
    for outcome in outcomes:
        if isinstance(outcome, ArchiveReport) and verb.vouches:
            checked_trees.append(outcome.path)
            if found.places.unreadable and not outcome.exit_code:
                outcome = replace(outcome, exit_code=1)
        exit_code = max(exit_code, outcome.exit_code)
        yield outcome
    yield from found.errors
    yield from _unreadable_sources(verb, sources, found)
    if verb.checks_all and not exit_code and not found.packet_sets:
        yield from _unchecked_sources([*replaced, *found.without_sets], checked_trees, selector)


def _find(
    verb: Verb[Result],
    sources: SourceArgs,
    selector: Selector,
    executor: Executor,
    trust_names: bool,
) -> Selection:
    """Return the wanted sets; or, with places to search, a repair file that is all gone."""
    try:
        return find_sets(
            sources,
            selector,
            verb.name,
            executor,
            destinations=[executor.path(path) for path in verb.destinations],
            from_medium=verb.vouches,
            trust_names=trust_names,
            skim=predict_stream if verb.skims else None,
        )
    except FountainError as error:
        is_gone = isinstance(error, NotEnoughDataError) or not os.path.lexists(str(sources[0]))
        if verb.tree_options.search and is_gone and isinstance(sources[0], str):
            return Selection([], sources, SourcePlaces(), lost_repair_file=sources[0])
        raise


def _warn_of_unused_options(verb: Verb[Result], found: Selection, context: Context) -> None:
    unused: dict[str, str] = {}
    if not found.has_repair_files:
        given = (name for name, value in verb.tree_options._asdict().items() if value)
        unused |= {name: "repair files" for name in given if name not in verb.shared_options}
    if not found.packet_sets:
        unused |= {name: "chunks and streams" for name, value in verb.set_options.items() if value}
    for name, subject in unused.items():
        message = "{option} is for {subject}; ignored"
        context.warn(Message(message, option=Option(name), subject=subject))


def _unreadable_sources(
    verb: Verb[Result], sources: SourceArgs, found: Selection
) -> Iterator[FountainError]:
    """Yield an error for each named source that could not be read, and may be a set by itself.

    A place of chunks is not one: what its loss means is in the report on each set. Nor is a copy of
    a file that was read, unless the verb vouches for each copy.
    """
    read = {os.path.basename(path) for stored in found.sets for path in stored.paths}
    for path in (source for source in sources if source in found.places.unreadable):
        is_whole_set = str(path).endswith((".repair", ".stream"))
        if verb.vouches:
            is_missed = is_whole_set or not found.packet_sets
        else:
            is_missed = is_whole_set and os.path.basename(str(path)) not in read
        if is_missed:
            yield StorageError("{path} was passed over, as it cannot be read", path=show(str(path)))


def _unchecked_sources(
    paths: Sequence[str], trees: Sequence[str | None], selector: Selector
) -> Iterator[FountainError]:
    """Yield an error for each named path that holds no set, and lies in no tree that was read."""
    tops = [os.path.realpath(tree) for tree in trees if tree]
    for path in paths if selector.takes_all else ():
        if not any(lies_within(os.path.realpath(path), top) for top in tops):
            yield UsageError(
                "{path} was not checked: no repair file that was given protects it. If it is a copy"
                " of what one protects, add {base}",
                path=show(path),
                base=Option("base", path),
            )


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


def map_trees(
    function: Callable[["CopyGroup", TreeOptions, Context], Iterator[Value]],
    found: Selection,
    options: TreeOptions,
    executor: Executor,
) -> Iterator[Value | FountainError]:
    """Yield what a function yields for each tree and its repair files, or its error."""
    return map_repair_files(partial(_each_tree, function), found, options, executor)


def _each_tree(
    function: Callable[["CopyGroup", TreeOptions, Context], Iterator[Value]],
    paths: Sequence[str],
    options: TreeOptions,
    context: Context,
) -> Iterator[Value | FountainError]:
    from fountain.trees.checking.copies import group_copies  # for start-up time

    for group in group_copies(paths, options):
        try:
            yield from list(function(group, options, context))
        except FountainError as error:
            yield error


def map_repair_files(
    function: Callable[[Sequence[str], TreeOptions, Context], Iterator[Value]],
    found: Selection,
    options: TreeOptions,
    executor: Executor,
) -> Iterator[Value | FountainError]:
    """Yield what a function yields for the repair files of each id, or the error that ends it."""
    tasks = []
    for job in repair_file_jobs(found, options, executor):
        if isinstance(job, FountainError):
            yield job
        else:
            tasks.append(Task(show(job[0][0]), partial(_listed, function, *job)))
    for outcomes in executor.map(tasks):
        yield from [outcomes] if isinstance(outcomes, FountainError) else outcomes


def _listed(
    function: Callable[[Sequence[str], TreeOptions, Context], Iterator[Value]],
    paths: Sequence[str],
    options: TreeOptions,
    context: Context,
) -> list[Value]:
    return list(function(paths, options, context))


def repair_file_jobs(
    found: Selection, options: TreeOptions, executor: Executor
) -> Iterator[tuple[list[str], TreeOptions] | FountainError]:
    """Yield the paths of the repair files of each id, with the options for a task on them.

    The sources that hold no set are searched for missing blocks, as with `search`.
    """
    others = [p for p in found.without_sets if os.path.exists(p) and not p.endswith(".repair")]
    options = options._replace(
        base=options.base and executor.path(options.base),
        only=[executor.path(path) if os.path.lexists(path) else path for path in options.only],
        search=[*map(executor.path, options.search), *others],
    )
    if found.lost_repair_file:
        yield [found.lost_repair_file], options
    for stored in found.repair_files:
        parts = [part for path in stored.paths for part in found.parts.get(path, ())]
        its_options = options._replace(set_id=stored.id, only=[*options.only, *parts])
        yield _unusable(stored) or (stored.paths, its_options)


def _unusable(stored: RepairFileSet) -> UsageError | None:
    for source in stored.sources:
        if source.remote:
            return UsageError(f"{show(source.path)} is a repair file; download it first")
        if isinstance(source, Spool):
            return UsageError(REPAIR_FILE_IN_PIPE)
    return None
