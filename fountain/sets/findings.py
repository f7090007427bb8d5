"""Keeps the register up to date with what commands find of sets, or put in their place."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import closing

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError
from fountain.reports import Encoded, Verified
from fountain.sets.finding.source_args import SourceArgs, paths_of
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.selection import Selection, Selector
from fountain.storage.register import (
    SetRecord,
    enter_sets,
    files_by_folder,
    folders_of,
    place_name,
    records,
    records_of,
)
from fountain.storage.scrub_log import ScrubLog
from fountain.text import as_text


class Findings:
    """Notes what a command finds in its sources, for the sets that the register has.

    A set that was searched for in only some of its places may look lost and be whole.
    """

    def __init__(self, sources: SourceArgs, context: Context) -> None:
        self._log = ScrubLog(context.warn_once, create=False)
        self._searched = set(map(place_name, paths_of(sources)))

    def close(self) -> None:
        self._log.close()

    def _was_searched(self, path: str) -> bool:
        while path not in self._searched and os.path.dirname(path) != path:
            path = os.path.dirname(path)
        return path in self._searched

    def _covers(self, record: SetRecord) -> bool:
        """Return True if each place of a set was searched, or each of its files there."""
        for place in record.places:
            files = [os.path.join(place, name) for name in record.files.get(place, ())]
            if not (self._was_searched(place) or (files and self._searched.issuperset(files))):
                return False
        return True

    def note_search(self, selector: Selector, found: Selection) -> None:
        """Mark the wanted sets that were not found, unless new ones have replaced them."""
        ids = {stored.hex_id for stored in found.packet_sets}
        vacant = set()
        for record in records(self._log, SetRecord):
            is_wanted = selector.takes_all or selector.has_name(record.name or "")
            if is_wanted and record.id not in ids and self._covers(record):
                self._log.put(record.key, record._replace(status="absent"))
                vacant |= {(record.name, place) for place in record.places}
        if vacant:
            seen = (blank_record(stored, found.places) for stored in found.packet_sets)
            enter_sets(self._log, [r for r in seen if any((r.name, p) in vacant for p in r.places)])

    def note_check(self, report: Verified, is_usual: bool) -> None:
        """Enter a verdict. One on other places, or on unusual terms, clears nothing."""
        for record in records_of(self._log, report.id, report.paths):
            is_covered = self._covers(record)
            if is_usual and is_covered and set(record.places).issuperset(folders_of(report.paths)):
                new = checked(record, report, time.time_ns())
                self._replace(record, new._replace(places=record.places))
            elif is_covered and report.status == "lost":
                self._replace(record, _in_doubt(record, "lost"))
            elif record.status != "lost" and set(record.places) & set(folders_of(report.damaged)):
                self._replace(record, _in_doubt(record, "degraded"))

    def note_not_whole(self, stored: PacketSet) -> None:
        """Enter that a set has proved not to be whole, if all its places were searched."""
        for record in records_of(self._log, stored.hex_id, stored.paths):
            if record.status in (None, "intact") and self._covers(record):
                self._replace(record, _in_doubt(record, "degraded"))

    def note_repair(self, report: Verified) -> None:
        """Enter the state in which `repair` left a set, and the places in which it left it."""
        for record in records_of(self._log, report.id, [*report.paths, *report.removed]):
            self._replace(record, checked(record._replace(places=[]), report, time.time_ns()))

    def _replace(self, old: SetRecord, new: SetRecord) -> None:
        self._log.put(new.key, new)
        if new.key != old.key:
            self._log.delete(old.key)


def noting_replacements(
    outcomes: Iterable[Encoded | FountainError], dest: Iterable[str], context: Context
) -> Iterator[Encoded | FountainError]:
    """Yield the outcomes of `encode`, and enter each set in place of those that it has replaced.

    The new set has not been checked, and is due when the old one was. An old one that also lies
    in other places stays, as degraded.
    """
    folders = set(map(place_name, dest))
    with closing(ScrubLog(context.warn, create=False)) as log:
        listed: dict[tuple[str | None, str], list[SetRecord]] = {}
        for record in records(log, SetRecord):
            if not folders.isdisjoint(record.places):
                listed.setdefault((record.name, record.kind), []).append(record)
        for new in outcomes:
            if isinstance(new, Encoded) and not new.already_there:
                for old in listed.get((new.name, new.kind), ()):
                    if folders.issuperset(old.places):
                        log.delete(old.key)
                    elif old.status != "lost":
                        log.put(old.key, _in_doubt(old, "degraded"))
                    record = _successor(old, new)
                    log.put(record.key, record)
            yield new


def _successor(old: SetRecord, new: Encoded) -> SetRecord:
    since_ns = old.checked_ns or old.since_ns
    record = SetRecord(new.id, new.name, new.kind, folders_of(new.paths), since_ns)
    falls_short = new.failed_places or (new.spare_places or 0) < new.survive
    status = "degraded" if falls_short else None
    return record._replace(status=status, size=new.size, files=files_by_folder(new.paths))


def blank_record(stored: PacketSet, places: SourcePlaces) -> SetRecord:
    """Return the record of a set that was never checked. A place that is down counts as its own."""
    folders = {*folders_of(stored.paths), *map(place_name, places.unreadable)}
    name = as_text(stored.metadata().name) or None
    kind = "chunks" if isinstance(stored, ChunkSet) else "stream"
    files = files_by_folder(stored.paths)
    return SetRecord(stored.hex_id, name, kind, sorted(folders), time.time_ns(), files=files)


def _in_doubt(record: SetRecord, status: str) -> SetRecord:
    return record._replace(status=status, margin_bytes=None, spare_chunks=None, spare_places=None)


def checked(record: SetRecord, outcome: Verified | FountainError, time_ns: int) -> SetRecord:
    """Return a record with what a check at this time has found."""
    record = record._replace(checked_ns=time_ns)
    if isinstance(outcome, StorageError):
        outcome = next((r for r in reports_in(outcome) if r.status == "degraded"), outcome)
    if isinstance(outcome, FountainError):
        return _in_doubt(record, "lost" if isinstance(outcome, NotEnoughDataError) else "unknown")
    spare = outcome.guaranteed_margin
    chunk_size = -(-(outcome.size or 0) // (outcome.k or 1))
    # A set that falls short may need the places that hold none of it.
    named = [] if outcome.status == "intact" else [place["path"] for place in outcome.places]
    return record._replace(
        places=sorted({*record.places, *folders_of(outcome.paths), *map(place_name, named)}),
        files=files_by_folder(outcome.paths),
        status=outcome.status,
        size=outcome.size,
        margin_bytes=None if spare is None or outcome.status == "lost" else spare * chunk_size,
        spare_chunks=spare,
        spare_places=outcome.spare_places,
    )


def reports_in(outcome: object) -> Iterable[Verified]:
    """Return the verdict on a set that an outcome is, or that it carries as an error."""
    reports = outcome.results if isinstance(outcome, FountainError) else [outcome]
    return [report for report in reports if isinstance(report, Verified)]
