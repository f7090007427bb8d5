"""info: list the sets in some sources, from their headers."""

from collections.abc import Iterator

from fountain.context import Context, Warn
from fountain.errors import FountainError
from fountain.jobs.dispatch import Verb, checked_tree_options, dispatch, map_trees
from fountain.jobs.verb import collected
from fountain.reports import SetInfo
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources
from fountain.sets.reading.overview import describe_set
from fountain.sets.selection import Selection, Selector
from fountain.trees.options import TreeOptions
from fountain.trees.report import ArchiveReport


def info_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    ago: int = 0,
    warn: Warn | None = None,
) -> Iterator[SetInfo | ArchiveReport | FountainError]:
    """Describe each set. Undisturbed chunks are read only at their ends, so this proves nothing.

    `ago` chooses an earlier state of a repair file.
    """
    verb = _Info(checked_tree_options(ago=ago))
    return dispatch(verb, sources, Selector.of(set, match), Context(warn=warn))


info = collected(info_each)


class _Info(Verb[SetInfo | ArchiveReport]):
    name = "info"

    def __init__(self, tree_options: TreeOptions) -> None:
        self.tree_options = tree_options

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[SetInfo | FountainError]:
        return executor.map_sets(describe_set, found.packet_sets, found.places)

    def on_repair_files(
        self, found: Selection, executor: Executor
    ) -> Iterator[ArchiveReport | FountainError]:
        from fountain.trees.listing import describe_copies  # for start-up time

        return map_trees(describe_copies, found, self.tree_options, executor)
