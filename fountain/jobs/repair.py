"""repair: write missing and damaged chunks anew, or restore what a repair file protects."""

from collections.abc import Iterator

from fountain.arguments import PathArg, Paths, path_list, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.jobs.dispatch import Verb, checked_tree_options, dispatch, map_trees
from fountain.jobs.verb import collected
from fountain.messages import Command, Option
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources
from fountain.sets.findings import Findings, reports_in
from fountain.sets.repair import RepairOptions, repair_sets
from fountain.sets.selection import Selection, Selector
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport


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
    revert: bool = False,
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
) -> Iterator[Verified | ArchiveReport | FountainError]:
    """Restore each set's chunks, or the files that a repair file protects, and report the result.

    A damaged chunk that has a file to itself is replaced there. Any other goes to `dest`, or to
    the source folder that holds fewest. With `survive`, chunks are moved or added until so many
    places may be lost. Raises NotEnoughDataError for a set that is lost.

    In a protected tree it mends rot and puts back missing files. Only `revert`, which `ago`
    implies, undoes edits, renames and modes too.
    `base`, `only`, `in_place`, `force`, `deep`, `search` and `ago` are for repair files.
    """
    if survive is not None:
        survive = whole_number(survive, "survive")
    options = RepairOptions(path_list(dest, "dest"), dry_run, survive)
    tree_options = checked_tree_options(
        base,
        only,
        search,
        ago,
        revert=revert,
        in_place=in_place,
        force=force,
        deep=deep,
        dry_run=dry_run,
    )
    context = Context(threads, sync, progress, warn, cluster)
    return dispatch(_Repair(options, tree_options), sources, Selector.of(set, match), context)


repair = collected(repair_each)


class _Repair(Verb[Verified | ArchiveReport]):
    name = "repair"
    vouches = counts_chunks = True
    shared_options = ("dry_run", "only", "in_place")

    def __init__(self, options: RepairOptions, tree_options: TreeOptions) -> None:
        self.options = options
        self.tree_options = tree_options
        self.set_options = {"survive": options.survive}
        self.destinations = options.dest
        self.notes = not options.dry_run

    def run(
        self, found: Selection, executor: Executor
    ) -> Iterator[Verified | ArchiveReport | FountainError]:
        """Refuse the options whose neglect would do harm, before anything is written."""
        if found.packet_sets and (self.tree_options.only or self.tree_options.in_place):
            raise UsageError(
                "{only} and {in_place} are for repair files, not chunks",
                only=Option("only"),
                in_place=Option("in_place"),
            )
        if found.repair_files and self.destinations:
            command = Command("decode", found.repair_files[0].paths[0], output=self.destinations[0])
            raise UsageError("to rebuild elsewhere, run {command}", command=command)
        return super().run(found, executor)

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Verified | FountainError]:
        options = self.options._replace(dest=[executor.path(path) for path in self.destinations])
        return repair_sets(found.packet_sets, found.places, options, executor)

    def note(self, outcome: Verified | ArchiveReport | FountainError, findings: Findings) -> None:
        if isinstance(outcome, Verified):
            findings.note_repair(outcome)
        else:
            for report in reports_in(outcome):
                findings.note_check(report, self.options.survive is None)

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ArchiveReport | FountainError]:
        from fountain.trees.repair import repair_group  # for start-up time

        return map_trees(repair_group, found, self.tree_options, executor)
