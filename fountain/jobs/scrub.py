"""scrub: look for rot, a part at a time, and with `repair` mend it and nothing else."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from fountain.arguments import PathArg, number, optional
from fountain.context import Context, Progress, Warn
from fountain.errors import (
    FountainError,
    NotEnoughDataError,
    StorageError,
    UsageError,
)
from fountain.jobs.dispatch import (
    Verb,
    checked_tree_options,
    dispatch,
    repair_file_jobs,
)
from fountain.jobs.verb import collected
from fountain.portion import Portion
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.scrub import ScrubbedSet, scrub_sets
from fountain.sets.selection import Selection, Selector
from fountain.storage.register import enter_archive, note_failure
from fountain.storage.scrub_log import ScrubLog
from fountain.text import show
from fountain.trees import scrub as trees
from fountain.trees.checking.scrub_round import log_key
from fountain.trees.options import TreeOptions
from fountain.trees.protecting.protect_report import Protected
from fountain.trees.scrub_report import ScrubbedArchive


def scrub_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    repair: bool = False,
    update: bool = False,
    share: float | None = None,
    duration: float | None = None,
    deep: bool = False,
    base: "PathArg | None" = None,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator[ScrubbedSet | ScrubbedArchive | Protected | FountainError]:
    """Look for rot, and report on each repair file and on each set that was checked.

    Edits, renames, deletions and new files are counted, and are no fault. `repair` mends the rot
    where there is proof that no program wrote to the file. `update` then brings each repair file up
    to date, whatever was found, and adds the report of that.
    `share`, a percentage, and `duration`, in seconds, limit the run to what was checked least
    recently; the next run goes on from there. `deep` and `base` are as for `verify`.
    """
    portion = Portion(
        optional(number, share, "share", 0.001, 100) or 100,
        optional(number, duration, "duration", 0.001) or math.inf,
    )
    given = normalize_sources(sources)
    if not all(isinstance(source, str) for source in given):
        raise UsageError("scrub checks what is stored, and cannot take a pipe")
    context = Context(threads, sync, progress, warn, cluster)
    with closing(ScrubLog(context.warn if portion.is_all else context.alert)) as log:
        verb = _Scrub(portion, repair, update, checked_tree_options(base, deep=deep), log)
        try:
            yield from dispatch(verb, given, Selector.of(set, match), context)
        except NotEnoughDataError as error:
            if any(os.path.isfile(str(s)) for s in given):
                raise
            # A place with nothing in it is more likely unmounted than rotten.
            raise StorageError(error.message) from None


scrub = collected(scrub_each)


class _Scrub(Verb[ScrubbedSet | ScrubbedArchive | Protected]):
    name = "scrub"
    vouches = notes = checks_all = counts_chunks = skims = True
    shared_options = ("deep",)

    def __init__(
        self, portion: Portion, repair: bool, update: bool, tree_options: TreeOptions, log: ScrubLog
    ) -> None:
        self.portion = portion
        self.repair = repair
        self.update = update
        self.tree_options = tree_options
        self.log = log
        self.deadline = time.monotonic() + portion.seconds

    def _portion_for(self, turns: int) -> Portion:
        """Return the portion for one of so many turns that share the time that is left."""
        return self.portion._replace(seconds=(self.deadline - time.monotonic()) / turns)

    def on_sets(
        self, found: Selection, executor: Executor
    ) -> Iterator[ScrubbedSet | FountainError]:
        yield from scrub_sets(
            found.packet_sets,
            found.places,
            self.repair,
            self.tree_options.deep,
            self._portion_for(1 + len(found.repair_files)),
            self.log,
            executor,
        )

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ScrubbedArchive | Protected | FountainError]:
        whole_trees = found._replace(parts={}, without_sets=())
        jobs = list(repair_file_jobs(whole_trees, self.tree_options, executor))
        yield from (job for job in jobs if isinstance(job, FountainError))
        groups = [job for job in jobs if not isinstance(job, FountainError)]

        def tasks() -> Iterator[Task]:
            for done, (paths, options) in enumerate(groups):
                turns = math.ceil((len(groups) - done) / executor.parallelism())
                rounds = {path: self.log.get(log_key(path)) for path in paths}
                portion = self._portion_for(turns)
                run = partial(
                    trees.scrub, paths, options, portion, self.repair, self.update, rounds
                )
                yield Task(show(paths[0]), run)

        updates = []
        for results in executor.map(tasks()):
            if isinstance(results, FountainError):
                yield results
                continue
            for paths, outcomes, top, next_round in results:
                if top is not None:
                    enter_archive(self.log, paths[0], top)
                    next_round.store(self.log, paths[0], top)
                elif isinstance(outcomes[0], StorageError):
                    note_failure(self.log, paths[0], f"the last scrub failed: {outcomes[0]}")
                yield from outcomes
                # A state that cannot be read is no bar to an update, but an absent tree is.
                if self.update and (top or isinstance(outcomes[0], NotEnoughDataError)):
                    updates += [Task(show(path), partial(_update, path, top)) for path in paths]
        yield from executor.map(updates)


def _update(repair_file: str, top: str | None, context: Context) -> Protected:
    from fountain.trees.protecting.protect import protect_path, tree_of  # for start-up time
    from fountain.trees.protecting.protect_options import ProtectOptions

    return protect_path(
        top or tree_of(repair_file), repair_file, ProtectOptions(update=True), context
    )
