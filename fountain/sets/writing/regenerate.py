"""Writes more chunks of a set that exists. Repair, extend and recode all go through here."""

from collections.abc import Callable, Container, Sequence
from contextlib import nullcontext
from functools import partial

from fountain.context import Context
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.engine.stripe_encoder import BlockBatch, ChunkPackets, encode_blocks, frame_for_chunks
from fountain.errors import LimitError, UnsupportedFormatError
from fountain.format.description import Description, Promise
from fountain.format.inner import Checks, Inner
from fountain.format.limits import MAX_CHUNKS, MAX_EXTENSIONS, MAX_STRIPE
from fountain.format.packet import LAST, Header, parse_packet
from fountain.format.shape import Shape
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet
from fountain.sets.reading.faults import loss_error
from fountain.sets.reading.file_reader import ReadResult, StripeOutput, examine, read_file
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.reading.stripe_read import StripeRead
from fountain.sets.writing.chunk_writer import ChunkOutput, ChunkWriter
from fountain.sets.writing.commit_lock import commit_lock, require_any_unchanged, require_unchanged
from fountain.storage.places import home_of
from fountain.storage.sources import Source, cannot_read, reading

EncodeStripe = Callable[[StripeRead, StripeDecoder, Header], Sequence[BlockBatch]]
"""Returns one stripe's blocks in the order of the outputs, or none if it cannot make them."""


def describe(chunks: ChunkSet, metadata: SetMetadata, context: Context) -> Description:
    """Return the set's description. If no chunk has one left, put it together from the stripes.

    `metadata` is what `load_metadata` or a pass over the set has given.
    """
    if described := metadata.corrected_description():
        return described
    shape = metadata.full_shape or metadata.first_shape
    if metadata.label is None or shape is None or metadata.m is None:
        raise loss_error(chunks, examine(SetReader(chunks, context)))
    m_history = tuple(sorted({shape.code.m, metadata.m}))
    inner = _inner_code_of(chunks)
    return Description(chunks.id, shape._replace(flags=0), metadata.label, m_history, inner)


def _inner_code_of(chunks: ChunkSet) -> Inner | None:
    for number in chunks.stripes():
        for source, offset, size in chunks.check_extents(number):
            with reading(source.path):
                run = parse_packet(source.read(offset, size))
            if run and (checks := Checks.read(run)):
                return checks.inner
    return None


def unused_indices(described: Description) -> range:
    """Return the indices that an extension could give to further repair chunks."""
    code = described.shape.code
    first = code.k + described.counts[-1]
    if not code.extendable or len(described.counts) == MAX_EXTENSIONS:
        return range(first, first)
    return range(first, min(code.max_packets, MAX_CHUNKS, MAX_STRIPE // described.shape.block))


def ordinary_blocks(described: Description, indices: Sequence[int]) -> EncodeStripe:
    """Return the function that makes the ordinary chunks with these ascending indices."""

    def encode(stripe: StripeRead, decoder: StripeDecoder, header: Header) -> list[BlockBatch]:
        if stripe.record is None:
            return []
        return encode_blocks(described.shape.code, header, decoder.data, indices, stripe.scratch)

    return encode


def regenerate_chunks(
    reader: SetReader,
    metadata: SetMetadata,
    described: Description,
    outputs: Sequence[ChunkOutput],
    encode_stripe: EncodeStripe,
    check: Callable[[ReadResult], Container[Source] | None],
    *,
    all_or_nothing: bool = True,
    promise: Promise | None = None,
) -> ReadResult:
    """Write the outputs in one pass over the set, commit them, and return what the pass showed.

    `check` runs before the commit, and raises to prevent it. It may return files that are not to
    be replaced after all. Without `all_or_nothing`, chunks committed before an error stay.
    The chunks carry `promise`, or else the set's own.
    """
    chunks, context = reader.stored, reader.context
    assert isinstance(chunks, ChunkSet)
    work_bytes = len(outputs) * described.shape.block
    if work_bytes > MAX_STRIPE:
        raise LimitError(
            f"{metadata.display_name}: a stripe of {len(outputs):,} new chunks would be past the "
            f"limit of {MAX_STRIPE:,} bytes"
        )
    folders = list(dict.fromkeys(output.place for output in outputs))
    for folder in folders:
        folder.prepare(context.sync)

    def work(stripe: StripeRead) -> ChunkPackets:
        decoder = stripe.decoder
        if decoder is None:
            return []
        if _belongs_to(decoder.shape, described.shape):
            header = decoder.shape.header(chunks.id, stripe.number)
            return frame_for_chunks(encode_stripe(stripe, decoder, header), described.inner)
        if stripe.record is None:
            return []
        raise UnsupportedFormatError(
            f"{metadata.display_name}: its packets contradict its chunks' descriptions; "
            "decode it and encode it again"
        )

    mode = _chunk_mode(chunks, described)
    with ChunkWriter(outputs, mode, promise or chunks.promise, context) as writer:
        writer.begin(described, described.size)
        stages = [partial(_write_stage, stage) for stage in writer.stages]
        result = read_file(reader, metadata, work, stages, work_bytes=work_bytes)
        keeping = check(result) or ()
        writer.end(*result.metadata.size_and_digest)
        homes = [home_of(source)[0] for source in chunks.sources if source.replaceable]
        with commit_lock([*folders, *homes], context):
            require_unchanged(output.replaces for output in outputs if output.replaces)
            require_any_unchanged(chunks.sources)
            with writer.all_or_nothing() if all_or_nothing else nullcontext():
                writer.commit(keeping)
    return result


def add_chunks(
    chunks: ChunkSet,
    described: Description,
    outputs: Sequence[ChunkOutput],
    promise: Promise,
    places: SourcePlaces,
    context: Context,
) -> None:
    """Write ordinary chunks, in ascending order, from the set. Raises if it is not whole."""
    regenerate_chunks(
        SetReader(chunks, context, place_of=places.place_of),
        chunks.metadata(),
        described,
        outputs,
        ordinary_blocks(described, [output.chunk for output in outputs]),
        partial(require_whole, chunks, places),
        promise=promise,
    )


def _write_stage(
    stage: Callable[[ChunkPackets], object], output: StripeOutput[ChunkPackets]
) -> None:
    stage(output.made)


def _chunk_mode(chunks: ChunkSet, described: Description) -> int:
    """Return a mode that allows no more than the file did, or than any of the old chunks does."""
    mode = described.label.mode & 0o666
    for source in chunks.sources:
        mode &= source.mode
    return mode


def _belongs_to(shape: Shape, first: Shape) -> bool:
    """Return True if a stripe can belong to a set whose first stripe has the other shape."""
    if shape.flags == LAST and shape.block == shape.length <= first.length:
        first = first._replace(flags=LAST, length=shape.length)
    return shape.header(0, 0) == first.header(0, 0)


def with_new_chunks(chunks: ChunkSet, written: Sequence[ChunkOutput]) -> ChunkSet:
    """Return the set as it is after some chunks were written, found anew."""
    if not written:
        return chunks
    paths = {output.path for output in written}
    sources = [source for source in chunks.sources if source.path not in paths]
    for output in written:
        with reading(output.path):
            sources.append(output.place.source(output.name))
    catalog = Catalog()
    for source, error in catalog.add_all(sources):
        if source.path in paths:
            raise cannot_read(source.path, error)
    top_level, embedded = catalog.sets()
    for stored in (*top_level, *embedded):
        if isinstance(stored, ChunkSet) and stored.id == chunks.id:
            return stored
    raise cannot_read(written[0].path, OSError("it no longer holds what was written"))


def require_whole(chunks: ChunkSet, places: SourcePlaces, result: ReadResult) -> None:
    """Raise the error for a set whose file did not come out whole. It serves as a `check`."""
    if result.file.lost:
        raise loss_error(chunks, result, places)
