"""info: list the sets in some sources, from their headers."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from fountain.context import Context, Warn
from fountain.errors import FountainError
from fountain.jobs.repair_files import (
    checked_tree_options,
    map_repair_files,
    warn_without_repair_files,
)
from fountain.jobs.verb import collected
from fountain.reports import SetInfo
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.reading.overview import describe_set
from fountain.sets.selection import Selector, find_sets

Outcome: TypeAlias = "SetInfo | Any"
"""A repair file's report is an ArchiveReport. `Any` spares callers a test for it."""


def info_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    ago: int = 0,
    warn: Warn | None = None,
) -> Iterator["Outcome | FountainError"]:
    """Describe each set. Undisturbed chunks are read only at their ends, so this proves nothing.

    `ago` chooses an earlier state of a repair file.
    """
    executor = Executor(Context(warn=warn))
    options = checked_tree_options(ago=ago)
    found = find_sets(normalize_sources(sources), Selector.of(set, match), "info", executor)
    warn_without_repair_files(found, executor.context, ago=ago)
    yield from executor.map_sets(describe_set, found.packet_sets, found.places)
    if found.repair_files:
        from fountain.trees import verbs  # for start-up time

        yield from map_repair_files(verbs.info, found, options, executor)


info = collected(info_each)
