"""Encodes one input as k + m chunks, dealt over the places."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from fountain.codes.base import MAX_K, Code
from fountain.context import Context
from fountain.engine.splitter import InputStripe, StripeSplitter
from fountain.engine.stripe_encoder import ChunkPackets, encode_blocks, frame_for_chunks
from fountain.engine.stripe_sizes import StripeSizer
from fountain.errors import FountainError, InputChangedError, StorageError, UsageError
from fountain.format.description import ChunkLayout, Description, Promise
from fountain.format.record import Label
from fountain.kernels.memory import Scratch
from fountain.messages import Alert, Command, Message, Option
from fountain.pipeline import run_ordered
from fountain.reports import Encoded
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.naming import chunk_name
from fountain.sets.place_margin import is_decodable, spare_places
from fountain.sets.writing.chunk_writer import ChunkOutput, ChunkWriter
from fountain.sets.writing.commit_lock import commit_lock
from fountain.sets.writing.free_names import name_for_chunk
from fountain.sets.writing.markers import marked_unfinished
from fountain.sets.writing.options import EncodeOptions
from fountain.sets.writing.overwrite import ExistingSets
from fountain.sets.writing.parameters import InputFacts, chunk_shape, code_warnings, inner_code
from fountain.sets.writing.placement import (
    assign_chunks,
    code_for_places,
    keeping_promise,
    places_to_survive,
)
from fountain.sets.writing.request import EncodeRequest, set_facts
from fountain.storage.inputs import Input
from fountain.storage.places import Place, home_of
from fountain.text import amount, counted, show

if TYPE_CHECKING:
    from fountain.sets.writing.existing import OldChunks

_MOST_TRIES = 200
"""How many values of k are tried for a chunk size."""


def encode_chunks(
    source: Input, listings: Sequence[FolderListing], request: EncodeRequest, context: Context
) -> Encoded:
    """Write the set, and then remove the sets that it replaces."""
    options = request.options
    existing = ExistingSets(listings, source.label.name, request)
    asked = keeping_promise(options, existing.survive, len(listings))
    head = _describe(source.label, request._replace(options=asked), len(listings))
    code = head.shape.code
    survive = places_to_survive(asked, code, len(listings))
    down = {listing.place: listing.failure for listing in listings if listing.failure}
    if options.skip_existing and (stored := existing.current_copy()):
        report = _report_stored(stored, listings, options, survive)
        if not (options.force and report.exit_code):
            return _with_failures(report, down, len(listings), context)
    existing.require_replaceable()
    for warning in code_warnings(options, code, "chunks"):
        context.warn_once(warning)
    if not options.dry_run:
        _prepare_places(listings, down, context)
    # An old set is given up only for a new one that is in all its places.
    if down and (len(down) == len(listings) or existing.replaces_another):
        raise next(iter(down.values()))

    if survive < existing.survive and options.survive is None:
        context.alert(
            f"{show(source.label.name)} had to survive the loss of "
            f"{counted(existing.survive, 'place')}, and the new set does not; are all named?"
        )
    outputs = _plan_outputs(head, range(code.k + code.m), listings, down, request)
    if options.dry_run:
        size = source.measure() if request.size is None else request.size
        existing.require_plausible(source, size, context)
        report = _report(_tail_for(head, size), outputs, len(listings), survive)
        return _with_failures(replace(report, dry_run=True), down, len(listings), context)

    def are_enough(remaining: list[ChunkOutput]) -> bool:
        chunks = [output.chunk for output in remaining]
        return not existing.replaces_another and is_decodable(code, chunks)

    outputs, promise = existing.reusing_files(outputs), Promise(survive=survive)
    with ChunkWriter(outputs, source.chunk_mode, promise, context, are_enough) as writer:
        tail = _write(source, request.size, head, writer, context)
        _require_chunk_size(tail, options)
        existing.check_replacement(tail)
        existing.require_plausible(source, tail.size or 0, context)
        written = _commit(writer, existing, request, context)
    down |= writer.failed
    if lost := [output.chunk for output in outputs if output.place in writer.failed]:
        more = _plan_outputs(tail, lost, listings, down, request)
        written += _make_up_for(tail, promise, written, more, context)
    report = _report(tail, written, len(listings), survive)
    return _with_failures(report, down, len(listings), context)


def _describe(label: Label, request: EncodeRequest, places: int) -> Description:
    """Return the new set's description, with the shape of a full stripe."""
    facts = InputFacts(label.record_size, request.size, request.advisor)

    def describe(options: EncodeOptions) -> Description:
        code = code_for_places(options, facts, places)
        full = chunk_shape(options, code, label.record_size)
        return Description(request.set_id, full, label, (code.m,), inner_code(options, full.block))

    options, limit = request.options, request.options.chunk_size
    if limit is None:
        return describe(options)
    if request.size is None:
        raise UsageError("{option} needs an input of known length", option=Option("chunk_size"))
    k = max(1, -(-request.size // limit))
    for _ in range(_MOST_TRIES):
        if k > MAX_K:
            break
        head = describe(options._replace(k=k))
        chunk_size = ChunkLayout(_tail_for(head, request.size), 0).size
        if chunk_size <= limit:
            return head
        # A chunk shrinks no faster than k grows, so this passes over no k that fits.
        k = max(k + 1, int(0.999 * k * chunk_size / limit))
    raise UsageError(
        "{size} does not fit in {most:,} data chunks of {limit}; raise {option}",
        size=amount(request.size),
        most=MAX_K,
        limit=amount(limit),
        option=Option("chunk_size"),
    )


def _tail_for(head: Description, size: int) -> Description:
    """Return the description that an input of this size would get, without its digest."""
    first_shape, _ = StripeSizer(head.shape).shapes(size)[0]
    return head._replace(shape=first_shape._replace(flags=0), size=size, digest=b"")


def _require_chunk_size(tail: Description, options: EncodeOptions) -> None:
    if options.chunk_size is not None and ChunkLayout(tail, 0).size > options.chunk_size:
        raise InputChangedError(
            "{name} grew while it was read, so its chunks would be larger than {option}",
            name=show(tail.label.name),
            option=Option("chunk_size"),
        )


def _plan_outputs(
    head: Description,
    chunks: Sequence[int],
    listings: Sequence[FolderListing],
    down: Mapping[Place, StorageError],
    request: EncodeRequest,
) -> list[ChunkOutput]:
    """Deal some chunks over the places that are not down."""
    ranking = [position for position in request.ranking if listings[position].place not in down]
    outputs = []
    for chunk, position in zip(chunks, assign_chunks(len(chunks), ranking), strict=True):
        listing = listings[position]
        if request.options.dry_run:
            name = chunk_name(head.label.name, chunk)
        else:
            name = name_for_chunk(listing, head.label.name, chunk, head.set_id)
        outputs.append(ChunkOutput(chunk, listing.place, name))
    return outputs


def _prepare_places(
    listings: Sequence[FolderListing], down: dict[Place, StorageError], context: Context
) -> None:
    """Make the places that do not exist yet, and add to `down` those where that fails."""
    for place in (listing.place for listing in listings if listing.place not in down):
        try:
            place.prepare(context.sync)
        except StorageError as error:
            down[place] = error


def _make_up_for(
    tail: Description,
    promise: Promise,
    written: Sequence[ChunkOutput],
    more: list[ChunkOutput],
    context: Context,
) -> list[ChunkOutput]:
    """Write the chunks of the places that failed midway, from the others. Return those written."""
    from fountain.sets.finding.source_places import SourcePlaces  # start-up time
    from fountain.sets.finding.stored_sets import ChunkSet
    from fountain.sets.writing.regenerate import add_chunks, with_new_chunks

    try:
        chunks = with_new_chunks(ChunkSet(tail.set_id), written)
        add_chunks(chunks, tail, more, promise, SourcePlaces(), context)
    except FountainError as error:
        context.alert(f"{show(tail.label.name)} lacks {counted(len(more), 'chunk')}: {error}")
        return []
    return more


def _write(
    source: Input, expected: int | None, head: Description, writer: ChunkWriter, context: Context
) -> Description:
    """Write every stripe and both ends of each chunk. Return the description in the tails."""
    full = head.shape
    splitter = StripeSplitter(source, StripeSizer(full), head.set_id)
    scratch: dict[int, Scratch] = defaultdict(Scratch)
    indices = range(full.code.k + full.code.m)

    def read(slot: int) -> InputStripe | None:
        nonlocal head
        stripe = splitter.take(slot)
        if stripe is not None and stripe.record.stripe == 0:
            head = head._replace(shape=stripe.shape._replace(flags=0))
            writer.begin(head, expected)
        context.progress(splitter.size, source.size)
        return stripe

    def encode(stripe: InputStripe) -> ChunkPackets:
        stripe.seal()
        header = stripe.header()
        batches = encode_blocks(full.code, header, stripe.blocks, indices, scratch[stripe.slot])
        return frame_for_chunks(batches, head.inner)

    is_one_stripe = source.size is not None and source.size <= full.capacity
    threads = 1 if is_one_stripe else context.threads_for(full.coded_size)
    run_ordered(read, encode, writer.stages, threads)
    writer.end(splitter.size, splitter.digest)
    return head._replace(size=splitter.size, digest=splitter.digest)


def _commit(
    writer: ChunkWriter,
    existing: ExistingSets,
    request: EncodeRequest,
    context: Context,
) -> list[ChunkOutput]:
    """Publish the chunks and remove the old sets. Return the chunks under their final names."""
    places = list(dict.fromkeys(output.place for output in writer.remaining))
    # A cluster's workers take no lock: one that has stalled would hold up all the others.
    locked = [] if request.is_retry else [*places, *existing.places]
    is_whole = False

    def left_part_of_set() -> bool:
        return writer.has_commits and not is_whole

    with commit_lock(locked, context):
        existing.require_unchanged()
        with marked_unfinished(request.set_id, places, left_part_of_set):
            with writer.all_or_nothing():
                writer.commit()
            is_whole = True
            return existing.remove(writer.remaining, context)


def _report(
    tail: Description, outputs: Sequence[ChunkOutput], places: int, survive: int
) -> Encoded:
    code = tail.shape.code
    size = ChunkLayout(tail, 0).size
    held: dict[Place, list[int]] = defaultdict(list)
    for output in outputs:
        held[output.place].append(output.chunk)
    return Encoded(
        **set_facts(tail.set_id, code, tail.label, tail.size, tail.digest),
        kind="chunks",
        paths=[output.path for output in outputs],
        sizes=[size] * len(outputs),
        total_size=size * len(outputs),
        promise=_promise(code, len(outputs)),
        spare_places=spare_places(code, held.values()) if places > 1 else None,
        survive=survive,
    )


def _with_failures(
    report: Encoded, down: Mapping[Place, StorageError], places: int, context: Context
) -> Encoded:
    """Return the report with the places that are down, and warn of what the set cannot lose."""
    for place, failure in down.items():
        context.warn_once(
            Alert("finished without {path}: {cause}", path=show(place.path), cause=failure.message)
        )
    if (report.spare_places or 0) < report.survive:
        context.warn(
            Alert(
                "{name} cannot lose {places}; {command} spreads it",
                name=show(report.name or report.id),
                places=counted(report.survive, "place"),
                command=Command("repair", "PLACE...", survive=report.survive),
            )
        )
    elif report.spare_places == 0:
        problem = f"none of the {places - len(down)} places may be lost"
        advice = Option("survive", 1)
        context.warn_once(
            Message("{problem}; {advice} would allow one", problem=problem, advice=advice)
        )
    return replace(report, failed_places=[place.path for place in down])


def _promise(code: Code, chunks: int) -> str:
    if chunks >= code.k + code.m:
        return code.promise()
    return f"{chunks} of {code.k + code.m} chunks exist; a repair adds the rest"


def _report_stored(
    old: "OldChunks", listings: Sequence[FolderListing], options: EncodeOptions, survive: int
) -> Encoded:
    """Return the report on a set that was there already, held to its own promise too."""
    from fountain.sets.finding.source_places import SourcePlaces  # start-up time
    from fountain.sets.reading.health import spare_by_ends

    tail = old.metadata.description
    assert tail is not None
    if options.survive is None:
        survive = max(survive, old.chunks.promise.survive)
    copies = sorted(old.chunks.copies, key=lambda copy: copy.chunk)
    outputs = [ChunkOutput(copy.chunk, *home_of(copy.source)) for copy in copies]
    report = replace(
        _report(tail, outputs, 1, survive), already_there=True, dry_run=options.dry_run
    )
    if len(listings) == 1:
        return report
    places = SourcePlaces(listing.place for listing in listings)
    return replace(report, spare_places=spare_by_ends(old.chunks, places))
