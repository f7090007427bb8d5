"""scrub: look for rot, a part at a time, and with `repair` mend it and nothing else."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from fountain.arguments import PathArg, number, optional
from fountain.context import Context, Progress, Warn
from fountain.errors import (
    FountainError,
    NotEnoughDataError,
    StorageError,
    UsageError,
)
from fountain.jobs.repair_files import (
    checked_tree_options,
    for_executor,
    local_paths,
    warn_without_repair_files,
)
from fountain.jobs.verb import collected, execute
from fountain.portion import Portion
from fountain.reports import Verified
from fountain.sets import diagnosis
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.source_args import SourceArgs, Sources, normalize_sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, StreamSet
from fountain.sets.finding.stream_layout import predict_stream
from fountain.sets.reading.stream_parts import join_streams
from fountain.sets.scrubbing import scrub_sets
from fountain.sets.selection import Selection, Selector, find_sets
from fountain.sets.verification import verify_set
from fountain.sets.verify_options import VerifyOptions
from fountain.sets.writing.repair_chunks import repair_chunk_set
from fountain.storage.scrub_log import ScrubLog
from fountain.text import counted, show
from fountain.trees import scrub as trees
from fountain.trees.options import TreeOptions


class _Request(NamedTuple):
    portion: Portion
    repair: bool
    options: TreeOptions


def scrub_each(
    sources: Sources,
    *,
    set: str | None = None,
    match: str | None = None,
    repair: bool = False,
    share: float | None = None,
    duration: float | None = None,
    deep: bool = False,
    base: "PathArg | None" = None,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator[Any]:
    """Look for rot, and report on each repair file and on each set that was checked.

    Edits, renames, deletions and new files are counted, and are no fault. `repair` mends the rot.
    `share`, a percentage, and `duration`, in seconds, limit the run to what was checked least
    recently; the next run goes on from there. `base` is for repair files.
    """
    portion = Portion(
        optional(number, share, "share", 0.001, 100) or 100,
        optional(number, duration, "duration", 0.001) or math.inf,
    )
    request = _Request(portion, repair, checked_tree_options(base, deep=deep))
    job = partial(_scrub, normalize_sources(sources), Selector.of(set, match), request)
    return execute(job, Context(threads, sync, progress, warn, cluster))


scrub = collected(scrub_each)


def _scrub(
    sources: SourceArgs, selector: Selector, request: _Request, executor: Executor
) -> Iterator[Any]:
    context, portion = executor.context, request.portion
    deadline = time.monotonic() + portion.seconds
    sources = executor.sources(sources)
    found = _find(sources, selector, executor)
    warn_without_repair_files(found, context, base=request.options.base)
    diagnosis.warn_about_unnamed_chunks(found.sets, sources, context)
    with closing(ScrubLog(context.warn if portion.is_all else context.alert)) as log:
        if found.packet_sets:
            seconds = (deadline - time.monotonic()) / (1 + len(found.repair_files))
            yield from scrub_sets(
                found.packet_sets,
                found.places,
                partial(_check_set, request.repair, request.options.deep),
                request.repair,
                portion._replace(seconds=seconds),
                log,
                executor,
            )
        yield from _scrub_repair_files(found, request, deadline, log, executor)
    yield from found.errors
    yield from _absent_repair_files(sources, found)


def _find(sources: SourceArgs, selector: Selector, executor: Executor) -> Selection:
    """Return the sets. A place with nothing in it is more likely unmounted than rotten."""
    if not all(isinstance(source, str) for source in sources):
        raise UsageError("scrub checks what is stored, and cannot take a pipe")
    try:
        return find_sets(
            sources, selector, "scrub", executor, from_medium=True, skim=predict_stream
        )
    except NotEnoughDataError as error:
        if any(os.path.isfile(str(source)) for source in sources):
            raise
        raise StorageError(error.message) from None


def _absent_repair_files(sources: SourceArgs, found: Selection) -> Iterator[FountainError]:
    """Yield an error for each source that could not be read, unless it may be a place of chunks."""
    for path in map(str, sources):
        if path in found.places.unreadable and (path.endswith(".repair") or not found.packet_sets):
            yield StorageError("{path} was not checked, as it cannot be read", path=show(path))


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


def _scrub_repair_files(
    found: Selection, request: _Request, deadline: float, log: ScrubLog, executor: Executor
) -> Iterator[Any]:
    options = for_executor(request.options, executor)
    groups = []
    for stored in found.repair_files:
        try:
            groups.append((local_paths(stored), options._replace(set_id=stored.id)))
        except FountainError as error:
            yield error

    def key(path: str) -> str:
        return f"tree {os.path.realpath(path)}\0{options.base and os.path.realpath(options.base)}"

    def tasks() -> Iterator[Task]:
        for done, (paths, its_options) in enumerate(groups):
            turns = math.ceil((len(groups) - done) / executor.parallelism())
            portion = request.portion._replace(seconds=(deadline - time.monotonic()) / turns)
            rounds = {path: log.get(key(path)) for path in paths}
            run = partial(trees.scrub, paths, its_options, portion, request.repair, rounds)
            yield Task(show(paths[0]), run)

    for result in executor.map(tasks()):
        if isinstance(result, FountainError):
            yield result
            continue
        for path, next_round in result.rounds.items():
            log.put(key(path), next_round)
        yield from result.outcomes
