"""verify: read everything, change no data, and say where each set stands."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from fountain.arguments import PathArg, Paths, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.jobs.dispatch import (
    Verb,
    checked_tree_options,
    dispatch,
    map_trees,
)
from fountain.jobs.verb import collected
from fountain.messages import Option
from fountain.reports import Verified
from fountain.sets.executor import PARTS_PER_WORKER, Executor, Task
from fountain.sets.finding.source_args import Sources
from fountain.sets.finding.stored_sets import RepairFileSet
from fountain.sets.findings import Findings, reports_in
from fountain.sets.selection import Selection, Selector
from fountain.sets.verify import VerifyOptions, verify_sets
from fountain.text import show
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport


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
) -> Iterator[Verified | ArchiveReport | FountainError]:
    """Report on each set. A lost set is a report with that `status`, not an error.

    Every stripe is solved and checked against its digest. `deep` also makes the spare packets
    anew, to find one that is wrong under a valid CRC. A set is degraded unless any `survive` of
    its places may be lost. `alone` checks the chunks at hand without asking for the others.
    `base`, `strict`, `only`, `search` and `ago` are for repair files.
    """
    if survive is not None:
        whole_number(survive, "survive")
    tree_options = checked_tree_options(base, only, search, ago, strict=strict, deep=deep)
    verb = _Verify(VerifyOptions(deep, survive, alone), tree_options)
    context = Context(threads, True, progress, warn, cluster)
    return dispatch(verb, sources, Selector.of(set, match), context)


verify = collected(verify_each)


class _Verify(Verb[Verified | ArchiveReport]):
    name = "verify"
    vouches = notes = checks_all = True
    shared_options = ("deep",)

    def __init__(self, options: VerifyOptions, tree_options: TreeOptions) -> None:
        self.options = options
        self.tree_options = tree_options
        self.set_options = {"survive": options.survive, "alone": options.alone}
        self.counts_chunks = not options.alone

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Verified | FountainError]:
        return verify_sets(found.packet_sets, found.places, self.options, executor)

    def note(self, outcome: Verified | ArchiveReport | FountainError, findings: Findings) -> None:
        for report in reports_in(outcome):
            findings.note_check(report, self.options.survive is None and not self.options.alone)

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ArchiveReport | FountainError]:
        """Check each archive in one task; or in parts, if there are more workers than archives."""
        from fountain.trees.checking.parts import Splitter  # for start-up time
        from fountain.trees.verify import verify_group

        for stored in found.repair_files:
            if self.tree_options.base is None and _lies_among_other_data(stored):
                found = found._replace(sets=[other for other in found.sets if other is not stored])
                yield UsageError(
                    "{path} holds a repair file among other data, which is not checked; unpack it, "
                    "or say with {option} where the protected files are",
                    path=show(stored.paths[0]),
                    option=Option("base"),
                )
        workers = executor.parallelism()
        is_here = all(os.path.exists(stored.paths[0]) for stored in found.repair_files)
        if workers <= max(1, len(found.repair_files)) or not is_here:
            yield from map_trees(verify_group, found, self.tree_options, executor)
            return

        def run_parts(check: Callable[..., Any], parts: list[Any]) -> Iterator[Any]:
            return executor.map(Task("a part of an archive", partial(check, p)) for p in parts)

        in_parts = partial(verify_group, splitter=Splitter(PARTS_PER_WORKER * workers, run_parts))
        yield from map_trees(in_parts, found, self.tree_options, executor.in_client())


def _lies_among_other_data(stored: RepairFileSet) -> bool:
    """Return True for a repair file inside a tar or an image."""
    names_and_starts = ((os.path.basename(s.path), start) for s, start in stored.sources.items())
    return all(start > 0 and ".repair" not in name for name, start in names_and_starts)
