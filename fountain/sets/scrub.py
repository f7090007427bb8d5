"""Scrubs chunk sets and streams: checks or repairs those that were checked least recently."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import FountainError
from fountain.portion import Portion
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.writing.distinct_places import prepare_places
from fountain.storage.places import is_url
from fountain.storage.scrub_log import ScrubLog

CheckSet = Callable[[PacketSet, SourcePlaces, Context], Verified]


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
    check: CheckSet,
    writes: bool,
    portion: Portion,
    log: ScrubLog,
    executor: Executor,
) -> list[ScrubbedSet | FountainError]:
    """Run `check` on the next portion of the sets, and on those that had trouble last time."""
    if writes:
        prepare_places(sets, places, executor.context)
    keys = {stored: _key(stored) for stored in sets}
    last = {stored: _last_check(log, keys[stored]) for stored in sets}
    outcomes: list[Verified | FountainError] = []
    for batch in _batches(last, portion, executor.parallelism()):
        started = time.time_ns()
        results = executor.map_sets(check, batch, places, () if writes else None)
        for stored, outcome in zip(batch, results, strict=True):
            last[stored] = _LastCheck(started, outcome.exit_code != 0)
            log.put(keys[stored], last[stored])
            outcomes.append(outcome)

    times = [check.time_ns for check in last.values() if check.time_ns is not None]
    oldest = min(times) if times and len(times) == len(sets) else None

    def with_totals(report: Verified) -> ScrubbedSet:
        own = {field.name: getattr(report, field.name) for field in fields(report)}
        return ScrubbedSet(
            **own, sets_checked=len(outcomes), sets_found=len(sets), oldest_check_ns=oldest
        )

    for error in (outcome for outcome in outcomes if isinstance(outcome, FountainError)):
        error.results = [with_totals(r) for r in error.results if isinstance(r, Verified)]
    return [o if isinstance(o, FountainError) else with_totals(o) for o in outcomes]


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
