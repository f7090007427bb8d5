"""Verifies chunk sets and streams: one pass over every packet, and a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError
from fountain.format.description import NO_PROMISE
from fountain.messages import Command, Message
from fountain.reports import Verified
from fountain.sets.executor import Executor
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.reading.faults import loss_error
from fountain.sets.reading.file_reader import ReadResult, examine
from fountain.sets.reading.health import build_report
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.split_check import check_in_parts
from fountain.text import show

_PLACES_IN_ADVICE = 8


class VerifyOptions(NamedTuple):
    """What `verify` may be asked about chunk sets and streams."""

    deep: bool = False
    survive: int | None = None
    """How many places, whichever they are, a set must be able to lose, if not as it remembers."""
    alone: bool = False
    """Whether to judge only the chunks at hand."""


def verify_sets(
    sets: Sequence[PacketSet], places: SourcePlaces, options: VerifyOptions, executor: Executor
) -> Iterator[Verified | FountainError]:
    """Yield the report or error for each set. With workers to spare, large sets are split."""
    verify_one = partial(verify_set, options)
    if options.deep or executor.parallelism() <= len(sets):
        yield from executor.map_sets(verify_one, sets, places)
        return
    whole = []
    for stored in sets:
        result = check_in_parts(stored, executor) if isinstance(stored, ChunkSet) else None
        if result is None:
            whole.append(stored)
        else:
            yield judge(options, stored, result, places, executor.context)
    yield from executor.map_sets(verify_one, whole, places)


def verify_set(
    options: VerifyOptions, stored: PacketSet, places: SourcePlaces, context: Context
) -> Verified:
    """Return where a set stands. Raises, with the report, if that could not be learned."""
    reader = SetReader(stored, context, read_all=True, deep=options.deep, place_of=places.place_of)
    return judge(options, stored, examine(reader), places, context)


def judge(
    options: VerifyOptions,
    stored: PacketSet,
    result: ReadResult,
    places: SourcePlaces,
    context: Context,
) -> Verified:
    """Return the verdict on a set whose packets have all been read."""
    report = build_report(stored, result, places, options.survive)
    _warn_about_sources(stored, result, context)
    if options.alone and isinstance(stored, ChunkSet) and stored.copies:
        return _judge_alone(report, stored, result, places)
    if result.file.lost:
        error = loss_error(stored, result, places)
        if isinstance(error, NotEnoughDataError):
            return report
        raise with_report(error, stored, report)
    if options.survive is None:
        warn_if_no_place_is_spare(stored, report, context)
    return report


def with_report(error: FountainError, stored: PacketSet, report: Verified) -> FountainError:
    """Return the error of a set that did not come out whole, with its report attached."""
    if isinstance(error, NotEnoughDataError):
        error.results = [report]
    elif stored.unsupported is None:
        error.results = [replace(report, status="unknown")]
    return error


def _judge_alone(
    report: Verified, chunks: ChunkSet, result: ReadResult, places: SourcePlaces
) -> Verified:
    """Return the verdict on the chunks at hand. Too few of them are checked only by their CRCs."""
    if result.file.mismatch:
        return report
    has_unread = places.unreadable or places.unread_files or result.unreadable
    status = "degraded" if report.damaged or has_unread or chunks.unsupported else "intact"
    return replace(report, status=status, missing=(), holes=(), survive=0, alone=True)


def _warn_about_sources(stored: PacketSet, result: ReadResult, context: Context) -> None:
    """Warn of what a report's list of damaged files does not show."""
    for source in stored.sources:
        if source.unreadable:
            context.warn(f"{show(source.path)} has sectors that cannot be read")
    for path in sorted(source.path for source in result.wrong_sources):
        context.warn(f"{show(path)} has wrong data under valid CRCs")
    if stored.unsupported is not None and not result.file.lost:
        name = result.metadata.display_name
        context.warn(f"{name}: some packets were passed over: {stored.unsupported}")


def warn_if_no_place_is_spare(stored: PacketSet, report: Verified, context: Context) -> None:
    """Warn if a set that has made no promise lies in several places, and needs one of them."""
    if not isinstance(stored, ChunkSet) or stored.promise != NO_PROMISE:
        return
    holding = [place["path"] for place in report.places if place["readable"]]
    if report.spare_places != 0 or len(holding) < 2:
        return
    name = show(report.name) if report.name else f"set {report.id}"
    message = Message("{name}: losing one of its places could lose it", name=name)
    if len(holding) <= _PLACES_IN_ADVICE:
        command = Command("repair", *holding, survive=1)
        message = Message("{problem}; {command} spreads it", problem=message, command=command)
    context.warn(message)
