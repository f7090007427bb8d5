"""The register: every archive and set that this user has protected or scrubbed, for `status`."""

import os
import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple, TypeVar

import xxhash

from fountain.storage.scrub_log import ScrubLog
from fountain.storage.urls import is_url, local_path
from fountain.text import public


class ArchiveRecord(NamedTuple):
    """Where an archive is. What has been found in it is kept with its rounds of checks."""

    repair_file: str
    tree: str
    """Empty if no run has found it yet."""
    since_ns: int
    """When it was entered."""
    failure: str | None = None
    """Why the last scrub or update could not be done."""

    @property
    def key(self) -> str:
        return f"ArchiveRecord {self.repair_file}"

    @property
    def places(self) -> list[str]:
        return [self.repair_file, self.tree] if self.tree else [self.repair_file]


class SetRecord(NamedTuple):
    """A set in some folders, as `scrub` last saw it. A copy elsewhere has a record of its own."""

    id: str
    name: str | None
    kind: str
    places: list[str]
    since_ns: int
    """When it was entered."""
    checked_ns: int | None = None
    status: str | None = None
    """As its last check found it; or `absent`, if a scrub of all its places did not find it."""
    size: int | None = None
    margin_bytes: int | None = None
    spare_chunks: int | None = None
    spare_places: int | None = None
    files: Mapping[str, list[str]] = {}
    """The names of its files in each local folder."""

    @property
    def key(self) -> str:
        places = xxhash.xxh3_64_hexdigest(os.fsencode("\0".join(self.places)))
        return f"SetRecord {self.id} {places}"


Record = TypeVar("Record", ArchiveRecord, SetRecord)


def place_name(path: str) -> str:
    """Return the one spelling of a path or a URL that records have. It holds no password."""
    path = local_path(path) or path
    return public(path).rstrip("/") if is_url(path) else os.path.realpath(path)


def folders_of(paths: Iterable[str]) -> list[str]:
    """Return the places of a set that lies in these files."""
    return sorted(set(map(place_name, {os.path.dirname(public(path)) for path in paths})))


def files_by_folder(paths: Iterable[str]) -> dict[str, list[str]]:
    """Return the `files` of a set that lies in these."""
    files: dict[str, list[str]] = {}
    name_of = cache(place_name)
    for folder, name in sorted(os.path.split(path) for path in paths if not is_url(path)):
        files.setdefault(name_of(folder), []).append(name)
    return files


def records(log: ScrubLog, kind: type[Record], prefix: str = "") -> list[Record]:
    """Return the records of one kind whose keys go on with `prefix`."""
    found = []
    for value in log.values(f"{kind.__name__} {prefix}"):
        with suppress(TypeError):  # a later release wrote it
            found.append(kind(*value))
    return found


def enter_archive(log: ScrubLog, repair_file: str, tree: str) -> None:
    """Enter an archive that was just protected or scrubbed."""
    known = _archive_record(log, repair_file)
    record = known._replace(tree=place_name(tree), failure=None)
    if record.tree != known.tree:
        record = record._replace(since_ns=time.time_ns())
    if record != known:
        log.put(record.key, record)


def note_failure(log: ScrubLog, repair_file: str, failure: str) -> None:
    """Remember the first line of why a run failed, until one succeeds."""
    record = _archive_record(log, repair_file)._replace(failure=failure.partition("\n")[0])
    log.put(record.key, record)


def _archive_record(log: ScrubLog, repair_file: str) -> ArchiveRecord:
    blank = ArchiveRecord(place_name(repair_file), "", time.time_ns())
    return ArchiveRecord(*(log.get(blank.key) or blank)[: len(blank)])


def enter_sets(log: ScrubLog, seen: list[SetRecord]) -> list[SetRecord]:
    """Return the record of each set that was seen, entering those that are new.

    A set takes the place of any that had its name in one of its folders, and was not seen: that
    one has been replaced, or has moved. If it has moved, what was found of it still holds.
    """
    known = {record.key: record for record in records(log, SetRecord)}
    keys = {record.key for record in seen}
    taken = {(record.name, place) for record in seen for place in record.places}
    moved = {}
    for key, record in known.items():
        if key not in keys and any((record.name, place) in taken for place in record.places):
            log.delete(key)
            moved[record.id] = record
    entered = []
    for record in seen:
        last = known.get(record.key) or moved.get(record.id, record)
        entered.append(last._replace(places=record.places, files=record.files))
        if entered[-1] != known.get(record.key):
            log.put(record.key, entered[-1])
    return entered


def records_of(log: ScrubLog, set_id: str, paths: Iterable[str]) -> list[SetRecord]:
    """Return the records of a set that share a folder with these files."""
    folders = set(folders_of(paths))
    return [r for r in records(log, SetRecord, f"{set_id} ") if not folders.isdisjoint(r.places)]


def forget_sets(
    log: ScrubLog, set_id: str, removed: Collection[str], namesakes: Iterable[SetRecord]
) -> None:
    """Take a set out of the register, in the folders from which these files were removed.

    So goes any of its `namesakes` that has no file left, since this set had replaced it.
    """
    for record in records_of(log, set_id, removed):
        log.delete(record.key)
    folders = set(folders_of(removed))
    for record in namesakes:
        files = (os.path.join(place, n) for place, names in record.files.items() for n in names)
        if not (folders.isdisjoint(record.places) or any(map(os.path.lexists, files))):
            log.delete(record.key)
