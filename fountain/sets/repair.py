"""Repairs chunk sets, and checks streams, which cannot be repaired where they lie."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, UsageError
from fountain.messages import Command
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.reading.faults import loss_error
from fountain.sets.reading.file_reader import examine
from fountain.sets.reading.health import build_report
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.verify import with_report
from fountain.sets.writing.distinct_places import prepare_places
from fountain.sets.writing.repair_chunks import repair_chunk_set


class RepairOptions(NamedTuple):
    """What `repair` may be asked about chunk sets and streams."""

    dest: Sequence[str] = ()
    """Places for the chunks that are not replaced where they lie."""
    dry_run: bool = False
    survive: int | None = None
    """How many places, whichever they are, a set must be able to lose, if not as it remembers."""


def repair_sets(
    sets: Sequence[PacketSet], places: SourcePlaces, options: RepairOptions, executor: Executor
) -> Iterator[Verified | FountainError]:
    """Yield the report or error for each set."""
    prepare_places(sets, places, executor.context, **options._asdict())
    yield from executor.map_sets(partial(_repair_set, options), sets, places, options.dest)


def _repair_set(
    options: RepairOptions, stored: PacketSet, places: SourcePlaces, context: Context
) -> Verified:
    if isinstance(stored, ChunkSet):
        return repair_chunk_set(stored, places, context, **options._asdict())
    result = examine(SetReader(stored, context, deep=True))
    report = build_report(stored, result, places)
    if result.file.lost:
        raise with_report(loss_error(stored, result, places), stored, report)
    if report.status != "intact":
        raise UsageError(
            "{name} is a stream. To top it up, run {command}, and save what it writes",
            name=result.metadata.display_name,
            command=Command("recode", report.paths[0], dest="-"),
        )
    return report
