"""status: say where every archive and set stands, from what is remembered. It reads no data."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import field, replace
from functools import cache

from fountain.arguments import Paths, number, path_list
from fountain.context import Context, Warn
from fountain.errors import FountainError, UsageError
from fountain.jobs.info import info_each
from fountain.jobs.verb import collected
from fountain.messages import Option
from fountain.reports import Report, SetInfo
from fountain.sets.naming import stem_of
from fountain.storage.names import lies_within
from fountain.storage.register import (
    ArchiveRecord,
    SetRecord,
    folders_of,
    place_name,
    records,
)
from fountain.storage.scrub_log import ScrubLog
from fountain.storage.urls import is_url
from fountain.text import show
from fountain.trees.standing import Standing, standing_of

DEFAULT_MAX_AGE = 45 * 86400


class Status(Report):
    """Where an archive or a set stands, as far as is known without reading it."""

    status: str = "ok"
    """`ok`, `attention`, `absent`, `overdue` or `forgotten`."""
    kind: str
    """`archive`, `chunks` or `stream`."""
    name: str
    """An archive's tree, or a set's name."""
    places: Sequence[str]
    """An archive's repair file, or the folders of a set."""
    absent: Sequence[str] = ()
    """The tree, repair file or folders that are not there, or no longer hold the set."""
    problem: str | None = None
    """What is wrong with its files or its last run; or `degraded`, `lost` or `unknown`."""
    size: int | None = None
    updated_ns: int | None = None
    """When an archive was last brought up to date."""
    oldest_check_ns: int | None = None
    """When the least recently checked part was checked; None if some part never was."""
    rot: Sequence[str] = ()
    held: Mapping[str, str] = field(default_factory=dict)
    """The files that are kept with their last protected content, each with the cause."""
    margin_bytes: int | None = None
    """How much more may be lost. Rot and held files leave that unknown."""
    spare_chunks: int | None = None
    spare_places: int | None = None

    @property
    def exit_code(self) -> int:
        return 0 if self.status in ("ok", "forgotten") else 1


def status_each(
    sources: Paths = (),
    *,
    max_age: float = DEFAULT_MAX_AGE,
    forget: bool = False,
    warn: Warn | None = None,
) -> Iterator[Status | FountainError]:
    """Report on each archive and set in `sources`, or on all that was protected or scrubbed.

    One is overdue if some of it has gone unchecked for `max_age` seconds. `forget` takes those in
    `sources` out of the register, and leaves their files alone.
    """
    paths = path_list(sources, "sources")
    due_ns = time.time_ns() - int(min(number(max_age, "max_age", 0), 1e12) * 10**9)
    if forget and not paths:
        raise UsageError("{option} needs the paths of what to forget", option=Option("forget"))
    context = Context(warn=warn)
    with closing(ScrubLog(context.alert, create=False)) as log:
        entered: list[ArchiveRecord | SetRecord] = [*records(log, ArchiveRecord)]
        entered += sorted(records(log, SetRecord), key=lambda r: (r.places, r.name or ""))
        chosen = [record for record in entered if not paths or _is_among(record, paths)]
        if forget:
            yield from _forget(chosen, paths, log)
            return
    unknown = [path for path in paths if not any(_is_among(r, [path]) for r in entered)]
    found = list(_found_in(paths, unknown, context))
    yield from (error for error in found if isinstance(error, FountainError))
    by_key = {r.key: r for r in (*found, *entered) if not isinstance(r, FountainError)}
    keys = dict.fromkeys(r.key for r in (*chosen, *found) if not isinstance(r, FountainError))
    names_in = cache(_names_in)
    for record in (by_key[key] for key in keys):
        report = _archive(record) if isinstance(record, ArchiveRecord) else _set(record, names_in)
        if report.absent:
            report = replace(report, margin_bytes=None, spare_chunks=None, spare_places=None)
        yield replace(report, status=_verdict(report, record.since_ns, due_ns))


status = collected(status_each)


def _is_among(record: ArchiveRecord | SetRecord, paths: Sequence[str]) -> bool:
    """Return True if a path is or holds one of the record's places."""
    return any(lies_within(place, place_name(path)) for path in paths for place in record.places)


def _forget(
    chosen: Sequence[ArchiveRecord | SetRecord], paths: Sequence[str], log: ScrubLog
) -> Iterator[Status | FountainError]:
    """Forget what is absent among the records; or all of them, if none is."""
    names_in = cache(_names_in)
    reports = [_archive(r) if isinstance(r, ArchiveRecord) else _set(r, names_in) for r in chosen]
    is_any_absent = any(report.absent for report in reports)
    for record, report in zip(chosen, reports, strict=True):
        if report.absent or not is_any_absent:
            log.delete(record.key)
            yield replace(report, status="forgotten")
    for path in paths:
        if not any(_is_among(record, [path]) for record in chosen):
            yield UsageError("{path} is not in the register", path=show(path))


def _found_in(
    paths: Sequence[str], unknown: Sequence[str], context: Context
) -> Iterator[ArchiveRecord | SetRecord | FountainError]:
    """Yield a blank record for each archive and set in the paths that the register does not know.

    The other paths are searched with them, since a set may lie in several.
    """
    if not unknown:
        return
    there = [path for path in paths if path in unknown or os.path.lexists(path)]
    for outcome in info_each(there, warn=context.warn):
        if isinstance(outcome, FountainError):
            yield outcome
        elif isinstance(outcome, SetInfo):
            places = folders_of(outcome.paths)
            yield SetRecord(outcome.id, outcome.name, outcome.kind, places, 0, size=outcome.size)
        else:
            yield ArchiveRecord(place_name(outcome.repair_file), "", 0)


def _archive(record: ArchiveRecord) -> Status:
    report = Status(
        kind="archive", name=record.tree or record.repair_file, places=[record.repair_file]
    )
    if not os.path.exists(record.repair_file):
        return replace(report, absent=[path for path in record.places if not os.path.exists(path)])
    try:
        standing = standing_of(record.repair_file, record.tree or None)
    except FountainError as error:
        return replace(report, problem=str(error))
    return replace(
        report,
        name=standing.top,
        absent=() if standing.found else [standing.top],
        problem=_problem(standing) or (record.failure if standing.found else None),
        size=standing.size,
        updated_ns=standing.updated_ns,
        oldest_check_ns=standing.oldest_check_ns,
        rot=standing.rot,
        held=standing.held,
        margin_bytes=None if standing.rot or standing.held else standing.margin,
    )


def _problem(standing: Standing) -> str | None:
    if standing.is_lost:
        return "lost"
    return "the repair file is damaged" if standing.has_bad_packets else None


def _set(record: SetRecord, names_in: Callable[[str], Mapping[str | None, set[str]]]) -> Status:
    """Return what the last scrub found of a set, and whether its local files have gone since."""
    absent = [place for place in record.places if not (is_url(place) or names_in(place))]
    has_lost_files = False
    for place, names in record.files.items():
        now = set[str]().union(*(names_in(place).get(stem, ()) for stem in {*map(stem_of, names)}))
        if None in map(stem_of, names):
            now.intersection_update(names)
        has_lost_files |= not now.issuperset(names)
        if not now and place not in absent:
            absent.append(place)
    problem = None if record.status in ("intact", "absent") else record.status
    report = Status(
        kind=record.kind,
        name=record.name or record.id,
        places=record.places,
        absent=record.places if record.status == "absent" else absent,
        problem=problem,
        size=record.size,
        oldest_check_ns=record.checked_ns,
    )
    if has_lost_files:
        return replace(report, problem=problem or (None if absent else "files are missing"))
    return replace(
        report,
        margin_bytes=record.margin_bytes,
        spare_chunks=record.spare_chunks,
        spare_places=record.spare_places,
    )


def _names_in(folder: str) -> dict[str | None, set[str]]:
    """Return the names in a folder, by the stem of the set that they are named for."""
    names: dict[str | None, set[str]] = {}
    with suppress(OSError):
        for name in os.listdir(folder):
            names.setdefault(stem_of(name), set()).add(name)
    return names


def _verdict(report: Status, since_ns: int, due_ns: int) -> str:
    if report.absent:
        return "absent"
    if report.problem or report.rot or report.held:
        return "attention"
    return "overdue" if (report.oldest_check_ns or since_ns) < due_ns else "ok"
