"""verify: read everything, change nothing, and say where each set stands."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from fountain.arguments import PathArg, Paths, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError
from fountain.jobs.repair_files import (
    checked_tree_options,
    find_sets_or_search,
    map_repair_files,
    warn_without_repair_files,
    warn_without_sets,
)
from fountain.jobs.verb import collected, execute
from fountain.reports import Verified
from fountain.sets import diagnosis
from fountain.sets.executor import PARTS_PER_WORKER, Executor, Task
from fountain.sets.finding.source_args import SourceArgs, Sources, normalize_sources
from fountain.sets.selection import Selection, Selector
from fountain.sets.verify_options import VerifyOptions
from fountain.trees.options import TreeOptions

Outcome: TypeAlias = "Verified | Any"
"""A repair file's report is an ArchiveReport. `Any` spares callers a test for it."""


_FOR_REPAIR_FILES = ("base", "strict", "only", "search", "ago")


def verify_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    deep: bool = False,
    survive: int | None = None,
    alone: bool = False,
    base: "PathArg | None" = None,
    strict: bool = False,
    only: Paths = (),
    search: Paths = (),
    ago: int = 0,
    cluster: str | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator["Outcome | FountainError"]:
    """Report on each set. A lost set is a report with that `status`, not an error.

    Every stripe is solved and checked against its digest. `deep` also makes the spare packets
    anew, to find one that is wrong under a valid CRC. A set is degraded unless any `survive` of
    its places may be lost. `alone` checks the chunks at hand without asking for the others.
    `base`, `strict`, `only`, `search` and `ago` are for repair files.
    """
    if survive is not None:
        whole_number(survive, "survive")
    tree_options = checked_tree_options(base, only, search, ago, strict=strict, deep=deep)
    options = VerifyOptions(deep, survive, alone)
    job = partial(
        _verify, normalize_sources(sources), Selector.of(set, match), options, tree_options
    )
    return execute(job, Context(threads, True, progress, warn, cluster))


verify = collected(verify_each)


def _verify(
    sources: SourceArgs,
    selector: Selector,
    options: VerifyOptions,
    tree_options: TreeOptions,
    executor: Executor,
) -> Iterator["Outcome | FountainError"]:
    context = executor.context
    sources = executor.sources(sources)
    found = find_sets_or_search(
        sources, selector, "verify", tree_options, executor, from_medium=True
    )
    for_trees = {name: getattr(tree_options, name) for name in _FOR_REPAIR_FILES}
    warn_without_repair_files(found, context, **for_trees)
    warn_without_sets(found, context, survive=options.survive, alone=options.alone)
    if not options.alone:
        diagnosis.warn_about_unnamed_chunks(found.sets, sources, context)
    if found.packet_sets:
        from fountain.sets.verification import verify_sets  # for start-up time

        yield from verify_sets(found.packet_sets, found.places, options, executor)
    if found.repair_files or found.lost_repair_file:
        for outcome in _verify_repair_files(found, tree_options, executor):
            if found.places.unreadable and not isinstance(outcome, FountainError):
                outcome.exit_code = outcome.exit_code or 1
            yield outcome
    yield from found.errors


def _verify_repair_files(
    found: Selection, options: TreeOptions, executor: Executor
) -> Iterator[Any]:
    """Check each archive in one task; or in parts, if there are more workers than archives."""
    from fountain.trees import verbs  # for start-up time
    from fountain.trees.checking.parts import Splitter

    workers = executor.parallelism()
    is_here = all(os.path.exists(stored.paths[0]) for stored in found.repair_files)
    if workers <= max(1, len(found.repair_files)) or not is_here:
        return map_repair_files(verbs.verify, found, options, executor, vouches=True)

    def run_parts(check: Callable[..., Any], parts: list[Any]) -> Iterator[Any]:
        return executor.map(Task("a part of an archive", partial(check, part)) for part in parts)

    in_parts = partial(verbs.verify, splitter=Splitter(PARTS_PER_WORKER * workers, run_parts))
    return map_repair_files(in_parts, found, options, executor, vouches=True, in_client=True)
