"""Checks one large chunk set in parts, on several workers at once.

Each stripe is proved by its own digest, and bound to its place and to the file's label by its
record. The digest of the whole file cannot be taken in parts, so it is only compared between the
last stripe and the chunks' tails. A part that meets any fault leaves the verdict to a whole pass.
"""

from contextlib import closing
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.engine.file_assembler import AssembledFile
from fountain.format.record import Record
from fountain.sets.executor import PARTS_PER_WORKER, Executor, Task
from fountain.sets.finding.stored_sets import ChunkSet
from fountain.sets.reading.file_reader import ReadResult
from fountain.sets.reading.set_reader import SetReader

_SMALLEST_PART = 64 << 20


class _SoundPart(NamedTuple):
    margin: int
    last_record: Record


def check_in_parts(chunks: ChunkSet, executor: Executor) -> ReadResult | None:
    """Return the result of a pass over an undamaged set; None if it must be read as a whole."""
    metadata = chunks.metadata()
    is_undisturbed = chunks.descriptions_agree and all(copy.unscanned for copy in chunks.copies)
    if not is_undisturbed or metadata.size is None or metadata.code is None:
        return None
    stripes = sum(1 for _ in chunks.stripes())
    count = min(PARTS_PER_WORKER * executor.parallelism(), metadata.size // _SMALLEST_PART, stripes)
    if count < 2:
        return None
    ranges = [range(stripes * n // count, stripes * (n + 1) // count) for n in range(count)]
    tasks = (Task(metadata.display_name, partial(_check_part, chunks, part)) for part in ranges)
    parts = list(executor.map(tasks))
    if not all(isinstance(part, _SoundPart) for part in parts):
        return None
    record = parts[-1].last_record
    if (record.end, record.file_digest) != metadata.size_and_digest:
        return None
    file = AssembledFile(
        lost=False,
        holes=[],
        record=record,
        margin=min(part.margin for part in parts),
        rank=metadata.code.k,
        mismatch=False,
        stripe_absent=False,
        any_stripe=True,
        any_data=True,
    )
    return ReadResult(metadata.with_record(record), file)


def _check_part(chunks: ChunkSet, numbers: range, context: Context) -> _SoundPart | None:
    """Read every packet of some stripes. Returns None unless all are sound and in their place."""
    description = chunks.metadata().description
    assert description is not None and description.size is not None
    capacity = description.shape.capacity
    reader = SetReader(chunks, Context.quiet(), read_all=True)
    stripe = reader.new_stripe()
    part = None
    with closing(chunks):
        for source in chunks.sources:
            source.drop_cache()
        for number in numbers:
            reader.read_stripe(number, stripe)
            record, decoder = stripe.record, stripe.decoder
            if record is None or decoder is None or stripe.damaged or stripe.wrong_chunks():
                return None
            start = number * capacity
            end = min(start + capacity, description.size)
            if (record.label, record.offset, record.end) != (description.label, start, end):
                return None
            if record.file_digest is not None and end < description.size:
                return None
            margin = decoder.margin()
            part = _SoundPart(min(margin, part.margin) if part else margin, record)
    return None if any(source.unreadable for source in chunks.sources) else part
