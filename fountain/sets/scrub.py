"""Scrubs chunk sets and streams: checks or repairs those that were checked least recently."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields
from functools import partial

from fountain.context import Context
from fountain.errors import FountainError, InputChangedError, StorageError
from fountain.portion import Portion
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.findings import blank_record, checked, reports_in
from fountain.sets.reading.health import looks_whole
from fountain.sets.reading.stream_parts import join_streams
from fountain.sets.verify import VerifyOptions, verify_set
from fountain.sets.writing.distinct_places import prepare_places
from fountain.sets.writing.repair_chunks import repair_chunk_set
from fountain.storage.register import (
    SetRecord,
    enter_sets,
)
from fountain.storage.scrub_log import ScrubLog
from fountain.text import counted, show


class ScrubbedSet(Verified):
    """Where a set stands that `scrub` checked. The further fields are about all the sets found."""

    sets_checked: int = 0
    sets_found: int = 0
    oldest_check_ns: int | None = None
    """When the least recently checked set was checked; None if some set never was."""


def scrub_sets(
    sets: Sequence[PacketSet],
    places: SourcePlaces,
    repair: bool,
    deep: bool,
    portion: Portion,
    log: ScrubLog,
    executor: Executor,
) -> list[ScrubbedSet | FountainError]:
    """Check or repair the next portion of the sets, and all that are known to have trouble."""
    check = partial(_check_set, repair, deep)
    if repair:
        prepare_places(sets, places, executor.context)
    seen = [blank_record(stored, places) for stored in sets]
    last = dict(zip(sets, enter_sets(log, seen), strict=True))
    for stored in sets if not portion.is_all else ():
        if isinstance(stored, ChunkSet) and not looks_whole(stored, places):
            last[stored] = last[stored]._replace(status="degraded")
    outcomes: list[Verified | FountainError] = []
    for batch in _batches(last, portion, executor.parallelism()):
        started = time.time_ns()
        results = executor.map_sets(check, batch, places, () if repair else None)
        for stored, outcome in zip(batch, results, strict=True):
            log.delete(last[stored].key)
            last[stored] = checked(last[stored], outcome, started)
            log.put(last[stored].key, last[stored])
            outcomes.append(outcome)

    times = [record.checked_ns for record in last.values() if record.checked_ns is not None]
    oldest = min(times) if times and len(times) == len(sets) else None

    def with_totals(report: Verified) -> ScrubbedSet:
        own = {field.name: getattr(report, field.name) for field in fields(report)}
        return ScrubbedSet(
            **own, sets_checked=len(outcomes), sets_found=len(sets), oldest_check_ns=oldest
        )

    for error in (outcome for outcome in outcomes if isinstance(outcome, FountainError)):
        error.results = [with_totals(report) for report in reports_in(error)]
    return [o if isinstance(o, FountainError) else with_totals(o) for o in outcomes]


def _check_set(
    repair: bool, deep: bool, stored: PacketSet, places: SourcePlaces, context: Context
) -> Verified:
    if isinstance(stored, StreamSet):
        stored = _scanned(stored, context)
    if not (repair and isinstance(stored, ChunkSet)):
        return verify_set(VerifyOptions(deep), stored, places, context)
    try:
        report = repair_chunk_set(stored, places, context)
    except StorageError as error:
        if not (error.results or isinstance(error, InputChangedError)):
            # A set that cannot be mended, as on a full disk, can still be judged.
            with suppress(FountainError):
                quiet = Context.quiet(context.threads)
                error.results = [verify_set(VerifyOptions(), stored, places, quiet)]
        raise
    if report.written:
        heading = (
            f"wrote {counted(len(report.written), 'chunk')} of {show(report.name or report.id)}:"
        )
        context.alert("\n  ".join([heading, *map(show, report.written)]))
    return report


def _scanned(stream: StreamSet, context: Context) -> PacketSet:
    """Return a stream as a scan finds it. Until it is due, only its ends have been read."""
    catalog = Catalog(from_medium=True)
    catalog.add_all(stream.sources)
    scanned = join_streams(catalog.sets()[0], context)
    return next((s for s in scanned if isinstance(s, StreamSet) and s.id == stream.id), stream)


def _batches(
    last: dict[PacketSet, SetRecord], portion: Portion, parallelism: int
) -> Iterator[list[PacketSet]]:
    """Yield the sets to check: at least one, and with a time limit only a few at a time."""
    deadline = time.monotonic() + portion.seconds
    room = portion.size(sum(map(_size, last)))
    troubled = [stored for stored in last if last[stored].status not in (None, "intact")]
    others = [stored for stored in last if last[stored].status in (None, "intact")]
    due: list[PacketSet] = []
    for stored in sorted(others, key=lambda stored: _waiting_since(last[stored])):
        if due and room <= 0:
            break
        due.append(stored)
        room -= _size(stored)
    step = len(due) if portion.seconds == math.inf else parallelism
    yield troubled + due[:step]
    while (due := due[step:]) and time.monotonic() < deadline:
        yield due[:step]


def _waiting_since(record: SetRecord) -> int:
    """Return when a set joined the queue. New sets go to its end, or they could fill every run."""
    since_ns = record.checked_ns or record.since_ns
    return since_ns if since_ns <= time.time_ns() else 0  # the clock was wrong


def _size(stored: PacketSet) -> int:
    return max(1, sum(source.size for source in stored.sources))
