"""Repairs a set of chunks: writes the missing and damaged ones anew, as they were."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import xxhash

from fountain.codes.base import Code
from fountain.context import Context
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.engine.stripe_encoder import BlockBatch, RecodeInputs, encode_blocks, recode_blocks
from fountain.errors import StorageError
from fountain.format.description import NO_PROMISE, is_recoded
from fountain.format.packet import Header
from fountain.reports import Verified
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet
from fountain.sets.naming import chunk_name
from fountain.sets.reading.faults import loss_error
from fountain.sets.reading.file_reader import ReadResult, examine
from fountain.sets.reading.health import ChunkStatus, build_report, guaranteed_losses, judged
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.reading.stripe_read import StripeRead
from fountain.sets.verify import warn_if_no_place_is_spare, with_report
from fountain.sets.writing.chunk_placer import ChunkPlacer, usable_listing
from fountain.sets.writing.chunk_writer import ChunkOutput
from fountain.sets.writing.commit_lock import require_unchanged
from fountain.sets.writing.regenerate import describe, regenerate_chunks, with_new_chunks
from fountain.sets.writing.spreading import ChunkFile, spread_for_survival
from fountain.storage.places import home_of
from fountain.storage.sources import Source, Withheld, reading
from fountain.text import counted


def repair_chunk_set(
    chunks: ChunkSet,
    places: SourcePlaces,
    context: Context,
    *,
    dest: Sequence[str] = (),
    dry_run: bool = False,
    survive: int | None = None,
) -> Verified:
    """Repair a set, and return where it then stands. Raises the error for its loss if it is lost.

    A damaged chunk that has a file to itself is replaced there. Any other goes to `dest`, or to
    the place that holds fewest. Chunks are then moved or added until the set keeps its promise.
    `survive` changes that promise; `prepare_places` must have been called.
    A chunk that is throttled or archived is not written again: that raises StorageError at the end.
    """
    repair = _Repair(places, dest, context)
    written: list[ChunkOutput] = []
    metadata = chunks.metadata()
    if not dry_run and _can_write_at_once(chunks, metadata):
        written = repair.plan(chunks, metadata, ChunkStatus(chunks, metadata), [])

    # What is known to be bad is rewritten while the rest is checked. More takes a second pass.
    if written:
        result, written = repair.rewrite(chunks, metadata, written)
    else:
        result = repair.check(chunks)
    metadata = result.metadata
    before = build_report(chunks, result, places, survive)
    has_promise = chunks.promise.changed_to(survive) != NO_PROMISE
    if before.status == "intact" and not (written or has_promise or repair.passed_over):
        if survive is None and not dry_run:
            warn_if_no_place_is_spare(chunks, before, context)
        return before
    status = ChunkStatus(chunks, metadata, result)
    withheld = {source for source, error in result.unreadable if isinstance(error, Withheld)}
    more = repair.plan(chunks, metadata, status, written, withheld)
    if more and not dry_run:
        _, more = repair.rewrite(with_new_chunks(chunks, written), metadata, more)
    written += more

    files = _files_after(chunks, status, written, places)
    removed: list[str] = []
    new_paths = [output.path for output in written]
    unchecked = repair.passed_over.difference(file.chunk for file in files)
    if has_promise and not unchecked:
        spread = spread_for_survival(
            chunks, metadata, written, files, survive, places, dest, dry_run, context
        )
        files, removed = spread.files, spread.removed
        new_paths = list(dict.fromkeys([*new_paths, *spread.written]))
        if not dry_run:
            before = replace(before, m=(before.m or 0) + spread.added)
    if dry_run:
        return replace(before, written=new_paths, removed=removed)

    if any(is_recoded(output.chunk) for output in written):
        # Recoded chunks may depend on one another, so only reading them gives the margin.
        reader = SetReader(
            with_new_chunks(chunks, written), Context.quiet(context.threads), read_all=True
        )
        before = replace(before, margin=examine(reader).file.margin)
    report = _report_after(before, chunks, metadata, files, status, places)
    if survive is None:
        warn_if_no_place_is_spare(chunks, report, context)
    gone = set(removed)
    paths = [path for path in dict.fromkeys([*before.paths, *new_paths]) if path not in gone]
    report = replace(report, paths=paths, written=new_paths, removed=removed)
    if unchecked:
        raise _unchecked_error(report, metadata, unchecked)
    return report


def _unchecked_error(report: Verified, metadata: SetMetadata, chunks: set[int]) -> StorageError:
    """Return the error for a repair that left throttled or archived chunks alone."""
    error = StorageError(
        "{name}: {count} could not be checked, and may be sound; "
        "repair it again once the server gives out what is throttled or archived",
        name=metadata.display_name,
        count=counted(len(chunks), "chunk"),
    )
    missing = [chunk_name(metadata.name, chunk) for chunk in sorted(chunks)]
    error.results = [replace(report, status="degraded", missing=missing)]
    return error


def _can_write_at_once(chunks: ChunkSet, metadata: SetMetadata) -> bool:
    """Return False if it takes a full pass to learn what a chunk should be, or that it is lost."""
    if metadata.size is None or metadata.code is None:
        return False
    return len(chunks.chunks) >= metadata.code.k


class _Repair:
    """The steps of a repair, with the arguments that they share."""

    def __init__(self, places: SourcePlaces, dest: Sequence[str], context: Context) -> None:
        self._places = places
        self._dest = dest
        self._context = context
        self.passed_over: set[int] = set()
        """The chunks that were not planned, because a server withholds them."""

    def plan(
        self,
        chunks: ChunkSet,
        metadata: SetMetadata,
        status: ChunkStatus,
        done: Sequence[ChunkOutput],
        withheld: Collection[Source] = (),
    ) -> list[ChunkOutput]:
        """Return an output for each missing or damaged chunk that is not among those `done`."""
        outputs = []
        done_paths = {output.path for output in done}
        absent = set(status.missing())
        may_withhold = self._places.may_withhold
        self.passed_over = {c for c in absent if may_withhold(metadata.name, c, metadata.id)}
        absent -= self.passed_over
        for copy in status.damaged:
            folder, name = home_of(copy.source)
            if copy.source in withheld:
                self.passed_over.add(copy.chunk)
            elif copy.source not in status.replaceable or not folder.writable():
                absent.add(copy.chunk)
            elif copy.source.path not in done_paths:
                done_paths.add(copy.source.path)
                folder = usable_listing(self._places, folder).place
                counts = status.recoded_counts(copy.chunk)
                optional = _optional_packets(chunks, copy.source)
                outputs.append(ChunkOutput(copy.chunk, folder, name, copy.source, counts, optional))
        absent.difference_update(status.intact, (output.chunk for output in (*done, *outputs)))
        if absent:
            placer = ChunkPlacer(
                metadata, status.replaceable, self._places, self._dest, self._context
            )
            for chunk in sorted(absent):
                outputs.append(placer.output(chunk, status.recoded_counts(chunk)))
        return sorted(outputs, key=lambda output: output.chunk)

    def check(self, chunks: ChunkSet) -> ReadResult:
        """Check every packet of the set."""
        result = examine(self._reader(chunks))
        self._refuse_if_lost(chunks, result)
        return result

    def rewrite(
        self, chunks: ChunkSet, metadata: SetMetadata, outputs: Sequence[ChunkOutput]
    ) -> tuple[ReadResult, list[ChunkOutput]]:
        """Check every packet of the set, and write the outputs in the same pass.

        Returns the outputs that were committed. The pass may show that a damaged file holds
        another file's data, and it is then not replaced.
        """
        keeping: set[Source] = set()

        def check(result: ReadResult) -> set[Source]:
            self._refuse_if_lost(chunks, result)
            if result.wrong:
                replaceable = ChunkStatus(chunks, result.metadata, result).replaceable
                keeping.update(result.wrong_sources.difference(replaceable))
            return keeping

        described = describe(chunks, metadata, self._context)
        wanted = [output.chunk for output in outputs]
        # Every chunk that is committed is sound, and another repair may be counting on it.
        result = regenerate_chunks(
            self._reader(chunks),
            metadata,
            described,
            outputs,
            partial(_encode_stripe, described.shape.code, wanted),
            check,
            all_or_nothing=False,
        )
        return result, [output for output in outputs if output.replaces not in keeping]

    def _reader(self, chunks: ChunkSet) -> SetReader:
        return SetReader(chunks, self._context, deep=True, place_of=self._places.place_of)

    def _refuse_if_lost(self, chunks: ChunkSet, result: ReadResult) -> None:
        if result.file.lost:
            require_unchanged(chunks.sources)  # it may only have been replaced meanwhile
            error = loss_error(chunks, result, self._places)
            raise with_report(error, chunks, build_report(chunks, result, self._places))


def _optional_packets(chunks: ChunkSet, source: Source) -> bytes:
    with reading(source.path):
        return b"".join(source.read(*extent) for extent in chunks.optional_packets(source))


def _files_after(
    chunks: ChunkSet, status: ChunkStatus, written: Sequence[ChunkOutput], places: SourcePlaces
) -> list[ChunkFile]:
    """Return the intact chunks once the outputs are written."""
    promises = {copy.source: copy.promise for copy in chunks.copies}
    files = []
    for chunk, sources in status.intact.items():
        for source in sources:
            place, is_alone = places.place_of(source), source in status.replaceable
            files.append(
                ChunkFile(chunk, place, *home_of(source), is_alone, promises[source], source)
            )
    promise = chunks.promise
    for output in written:
        place = places.place_of_folder(output.place)
        files.append(ChunkFile(output.chunk, place, output.place, output.name, True, promise))
    return files


def _report_after(
    before: Verified,
    chunks: ChunkSet,
    metadata: SetMetadata,
    files: Sequence[ChunkFile],
    status: ChunkStatus,
    places: SourcePlaces,
) -> Verified:
    """Return the report once every chunk exists."""
    held: dict[str, set[int]] = {place: set() for place in status.by_place(places)}
    for file in files:
        held.setdefault(file.place, set()).add(file.chunk)
    intact = {file.chunk for file in files}
    spare_ordinary = sum(not is_recoded(chunk) for chunk in intact) - (before.k or 0)
    report = replace(
        before,
        margin=max(before.margin or 0, spare_ordinary),
        guaranteed_margin=guaranteed_losses(metadata, intact),
        missing=(),
        damaged=(),
    )
    return judged(report, chunks, metadata, places, held)


def _encode_stripe(
    code: Code, wanted: Sequence[int], stripe: StripeRead, decoder: StripeDecoder, header: Header
) -> list[BlockBatch]:
    """Return a solved stripe's block for each of the ascending chunks, which may repeat."""
    if stripe.record is None:
        return []
    ordinary = sorted({chunk for chunk in wanted if not is_recoded(chunk)})
    recoded = sorted({chunk for chunk in wanted if is_recoded(chunk)})
    batches = encode_blocks(code, header, decoder.data, ordinary, stripe.scratch)
    if recoded:
        inputs = RecodeInputs.of_data(code, decoder.data)
        # The seed is unlike that of any run of `recode`, whose mixes must not come again.
        seed = xxhash.xxh32_intdigest(repr(recoded).encode())
        mixes = recode_blocks(code, header, inputs, recoded, seed, stripe.recode_scratch)
        _keep_sound_mixes(mixes, decoder)
        batches.append(mixes)
    if len(ordinary) + len(recoded) == len(wanted):
        return batches
    # Some chunk has two damaged copies.
    singles = [batch.slice(at, at + 1) for batch in batches for at in range(len(batch.keys))]
    by_chunk = dict(zip(ordinary + recoded, singles, strict=True))
    return [by_chunk[chunk] for chunk in wanted]


def _keep_sound_mixes(mixes: BlockBatch, decoder: StripeDecoder) -> None:
    """Put back each mix that has survived, since a new one might depend on the others."""
    held = decoder.held()
    for position, chunk in enumerate(mixes.keys):
        coefficients = decoder.mix_of.get(chunk)
        if coefficients is not None and decoder.mixes[coefficients] not in decoder.wrong:
            payload = mixes.slice(position, position + 1).blocks
            payload[: decoder.block] = held.slot(decoder.mixes[coefficients])
            payload[decoder.block :] = coefficients
