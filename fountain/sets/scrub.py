"""Scrubs chunk sets and streams: checks or repairs those that were checked least recently."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import FountainError
from fountain.portion import Portion
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.reading.health import looks_whole
from fountain.sets.reading.stream_parts import join_streams
from fountain.sets.verify import VerifyOptions, verify_set
from fountain.sets.writing.distinct_places import prepare_places
from fountain.sets.writing.repair_chunks import repair_chunk_set
from fountain.storage.places import is_url
from fountain.storage.scrub_log import ScrubLog
from fountain.text import counted, show


@dataclass(frozen=True, kw_only=True)
class ScrubbedSet(Verified):
    """Where a set stands that `scrub` checked. The further fields are about all the sets found."""

    sets_checked: int = 0
    sets_found: int = 0
    oldest_check_ns: int | None = None
    """When the least recently checked set was checked; None if some set never was."""


class _LastCheck(NamedTuple):
    time_ns: int | None = None
    had_trouble: bool = False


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
    keys = {stored: _key(stored) for stored in sets}
    last = {stored: _last_check(log, keys[stored]) for stored in sets}
    for stored in sets if not portion.is_all else ():
        if isinstance(stored, ChunkSet) and not looks_whole(stored, places):
            last[stored] = last[stored]._replace(had_trouble=True)
    outcomes: list[Verified | FountainError] = []
    for batch in _batches(last, portion, executor.parallelism()):
        started = time.time_ns()
        results = executor.map_sets(check, batch, places, () if repair else None)
        for stored, outcome in zip(batch, results, strict=True):
            last[stored] = _LastCheck(started, outcome.exit_code != 0)
            log.put(keys[stored], last[stored])
            outcomes.append(outcome)

    times = [each.time_ns for each in last.values() if each.time_ns is not None]
    oldest = min(times) if times and len(times) == len(sets) else None

    def with_totals(report: Verified) -> ScrubbedSet:
        own = {field.name: getattr(report, field.name) for field in fields(report)}
        return ScrubbedSet(
            **own, sets_checked=len(outcomes), sets_found=len(sets), oldest_check_ns=oldest
        )

    for error in (outcome for outcome in outcomes if isinstance(outcome, FountainError)):
        error.results = [with_totals(r) for r in error.results if isinstance(r, Verified)]
    return [o if isinstance(o, FountainError) else with_totals(o) for o in outcomes]


def _check_set(
    repair: bool, deep: bool, stored: PacketSet, places: SourcePlaces, context: Context
) -> Verified:
    if isinstance(stored, StreamSet):
        stored = _scanned(stored, context)
    if not (repair and isinstance(stored, ChunkSet)):
        return verify_set(VerifyOptions(deep), stored, places, context)
    report = repair_chunk_set(stored, places, context)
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
    last: dict[PacketSet, _LastCheck], portion: Portion, parallelism: int
) -> Iterator[list[PacketSet]]:
    """Yield the sets to check: at least one, and with a time limit only a few at a time."""
    deadline = time.monotonic() + portion.seconds
    room = portion.size(sum(map(_size, last)))
    troubled = [stored for stored in last if last[stored].had_trouble]
    others = [stored for stored in last if not last[stored].had_trouble]
    due: list[PacketSet] = []
    for stored in sorted(others, key=lambda stored: last[stored].time_ns or 0):
        if due and room <= 0:
            break
        due.append(stored)
        room -= _size(stored)
    step = len(due) if portion.seconds == math.inf else parallelism
    yield troubled + due[:step]
    while (due := due[step:]) and time.monotonic() < deadline:
        yield due[:step]


def _size(stored: PacketSet) -> int:
    return max(1, sum(source.size for source in stored.sources))


def _key(stored: PacketSet) -> str:
    """Return a key for a set in these folders, since a copy elsewhere needs checks of its own."""
    folders = {os.path.dirname(path) for path in stored.paths}
    places = sorted(folder if is_url(folder) else os.path.realpath(folder) for folder in folders)
    return f"set {stored.hex_id} {xxhash.xxh3_64_hexdigest(os.fsencode(chr(0).join(places)))}"


def _last_check(log: ScrubLog, key: str) -> _LastCheck:
    try:
        time_ns, had_trouble = log.get(key)
        return _LastCheck(int(time_ns), bool(had_trouble))
    except (TypeError, ValueError):
        return _LastCheck()
