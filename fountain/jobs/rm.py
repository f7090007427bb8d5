"""rm: remove a set from all its places."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import chain

from fountain.arguments import optional, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, StorageError, UsageError
from fountain.jobs.verb import collected
from fountain.messages import Option
from fountain.reports import Removed
from fountain.sets.executor import Executor
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.finding.stored_sets import ChunkSet
from fountain.sets.findings import Findings
from fountain.sets.selection import Selection, Selector, describe_sets, find_sets, load_all_metadata
from fountain.sets.writing.removal import late_chunks, refuse_absent_disks, remove_set
from fountain.sets.writing.retention import outdated
from fountain.storage.pipes import Pipe
from fountain.storage.register import SetRecord, forget_sets, records
from fountain.storage.scrub_log import ScrubLog
from fountain.text import show


def rm_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    keep_last: int | None = None,
    force: bool = False,
    dry_run: bool = False,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator[Removed | FountainError]:
    """Remove the set with this name or id, or those whose names `match`, from the sources.

    Several sets are removed only with `force`, or with `keep_last`, which leaves the newest so
    many whole ones and all that are newer. A file that holds anything else is kept. Raises
    StorageError, and removes nothing, while one of the sources cannot be read; or, without
    `force`, if the newest set has under a tenth of the size or files of the one before it, or of
    one that would go.
    """
    keep_last = optional(whole_number, keep_last, "keep_last", 1)
    context = Context(threads, sync, progress, warn)
    selector = Selector.of(set, match)
    if not (set or match):
        raise UsageError(
            "say which set to remove, with {set} or {match}",
            set=Option("set"),
            match=Option("match"),
        )
    paths = normalize_sources(sources)
    if any(isinstance(path, Pipe) for path in paths):
        raise UsageError("nothing can be removed from a pipe; name the places")
    executor = Executor(context)
    selection = find_sets(paths, selector, "rm", executor, from_medium=bool(keep_last))
    _require_all_read(selection)
    sets = selection.packet_sets
    if not sets:
        path = show(selection.repair_files[0].paths[0])
        raise UsageError(f"{path} is a repair file, not a set of chunks; delete it like any file")
    if len(sets) > 1 and not (force or dry_run or keep_last):
        raise UsageError(
            "{count} sets are selected; choose one with {set}, or remove all with {force}:\n{sets}",
            count=len(sets),
            set=Option("set", "ID"),
            force=Option("force", True),
            sets=describe_sets(sets, executor),
        )
    places = selection.places
    refuse_absent_disks(sets, places)
    if keep_last:
        metadata = load_all_metadata(sets, executor)
        sets, broken = outdated(metadata, keep_last, force, _doubted(context), places, context)
        with closing(Findings(paths, context)) as findings:
            for stored in () if dry_run else broken:
                findings.note_not_whole(stored)
    removed = executor.map_sets(partial(remove_set, dry_run=dry_run), sets, places)
    chunk_sets = [stored for stored in sets if isinstance(stored, ChunkSet)]
    return chain(_forgotten(removed, context), late_chunks(chunk_sets, places))


rm = collected(rm_each)


def _doubted(context: Context) -> set[str]:
    """Return the ids of the sets whose last check found trouble."""
    with closing(ScrubLog(context.warn, create=False)) as log:
        return {r.id for r in records(log, SetRecord) if r.status not in (None, "intact")}


def _forgotten(
    outcomes: Iterator[Removed | FountainError], context: Context
) -> Iterator[Removed | FountainError]:
    """Yield the outcomes, and take each set that was removed out of the register."""
    with closing(ScrubLog(context.warn, create=False)) as log:
        by_name: dict[str | None, list[SetRecord]] = {}
        for record in records(log, SetRecord):
            by_name.setdefault(record.name, []).append(record)
        for outcome in outcomes:
            if isinstance(outcome, Removed) and not outcome.dry_run:
                forget_sets(log, outcome.id, outcome.removed, by_name.get(outcome.name, ()))
            yield outcome


def _require_all_read(selection: Selection) -> None:
    """Raise a StorageError if chunks may lie where they cannot be seen, and so would be left."""
    places = selection.places
    if unread := [*places.unreadable, *places.unread_files]:
        raise StorageError(
            f"nothing was removed, since {show(unread[0])} cannot be read and may hold chunks"
        )
