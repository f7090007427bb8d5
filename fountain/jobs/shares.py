"""Shares in memory: the chunks of a set as `bytes`, with no I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain

from fountain.arguments import BufferArg, as_bytes, usage_error, whole_number, wrong_type
from fountain.engine.memory_decoder import MemoryDecoder
from fountain.engine.splitter import split_bytes
from fountain.engine.stripe_encoder import encode_blocks, frame_for_chunks
from fountain.engine.stripe_sizes import StripeSizer
from fountain.errors import NotEnoughDataError, UsageError
from fountain.format import packet
from fountain.format.description import Description
from fountain.format.packet import Buffer, Run
from fountain.format.record import MIN_RECORD, Label
from fountain.format.shape import Shape
from fountain.kernels.memory import CACHED_BYTES, Scratch
from fountain.sets.writing.options import EncodeOptions, chosen_id
from fountain.sets.writing.parameters import InputFacts, chunk_code, chunk_shape
from fountain.text import counted


def split(data: BufferArg, k: int, m: int, *, set_id: int | None = None) -> list[bytes]:
    """Return k + m shares of `data`. Each is a chunk, which `decode` reads if it is saved.

    Any `k` of them give the data back, so `m` may be lost. A size that no such code has is refused.
    `set_id` is a 64-bit number, and random by default.
    """
    view = as_bytes(data, "data")
    shape = _full_shape(whole_number(k, "k", 1), whole_number(m, "m"))
    code = shape.code
    indices = range(code.k + code.m)
    head = Description(chosen_id(set_id), shape, Label(), (code.m,))
    stripes = split_bytes(view, StripeSizer(shape), head.set_id, head.label)
    tail = head._replace(size=len(view), digest=stripes[-1].record.file_digest)

    heads, tails = head.pack_each(indices), tail.pack_each(indices)
    if len(stripes) == 1 and len(view) <= CACHED_BYTES:  # copies cost less than views of each part
        batches = encode_blocks(code, stripes[0].header(), stripes[0].blocks, indices, Scratch())
        blocks = chain.from_iterable(batch.packets() for batch in batches)
        return list(map(b"".join, zip(heads, blocks, tails, strict=True)))
    shares: list[list[Buffer]] = [[packed] for packed in heads]
    for stripe in stripes:
        batches = encode_blocks(code, stripe.header(), stripe.blocks, indices, Scratch())
        for share, packets in zip(shares, frame_for_chunks(batches), strict=True):
            share += packets
    return [b"".join([*share, end]) for share, end in zip(shares, tails, strict=True)]


@lru_cache(maxsize=16)
def _full_shape(k: int, m: int) -> Shape:
    options = EncodeOptions(k=k, m=m, code="derivative").checked(stream=False)
    try:
        code = chunk_code(options, InputFacts(MIN_RECORD, None))
    except UsageError:
        raise usage_error(
            "no code gives the data back from any {data:,} of {all:,} shares; lower {k} or {m}, "
            "or use an Encoder, which needs a few packets more",
            data=k,
            all=k + m,
        ) from None
    return chunk_shape(options, code, MIN_RECORD)


def join(shares: Iterable[BufferArg | None]) -> bytes:
    """Return the data from enough of its `shares`, in any order, checked against its digest.

    Damaged shares give what they still have, and None stands for a lost one. Raises
    NotEnoughDataError if that is too little, and UsageError if the shares are of several sets.
    """
    if isinstance(shares, bytes | bytearray | memoryview | str) or not isinstance(shares, Iterable):
        raise wrong_type("shares", "a list of shares", type(shares).__name__)
    views = [as_bytes(share, "shares") for share in shares if share is not None]
    if views and (data := _join_one_stripe(views)) is not None:
        return data
    runs_by_share = [packet.find_runs(view)[0] for view in views]
    if not any(runs_by_share):
        raise NotEnoughDataError("no share has a packet left")
    file = MemoryDecoder(_choose_set(views, runs_by_share))

    runs_by_stripe: dict[int, list[Run]] = defaultdict(list)
    for runs in runs_by_share:
        for run in runs:
            if run.header.kind not in (packet.HEAD, packet.TAIL):
                runs_by_stripe[run.header.stripe].append(run)
    for number in sorted(runs_by_stripe):
        file.add_stripe(runs_by_stripe[number])
    if file.data is None:
        needed = file.packets_needed()
        lacking = counted(needed, "more share") if needed else "more shares"
        raise file.failure(f"not enough data: {lacking} needed")
    return file.data


def _join_one_stripe(views: list[memoryview]) -> bytes | None:
    """Return the data if each share has one sound block just where the first has it."""
    runs = packet.find_runs(views[0])[0] if len(views[0]) <= CACHED_BYTES else []
    if [run.header.kind for run in runs] != [packet.HEAD, packet.BLOCK, packet.TAIL]:
        return None
    file, block = MemoryDecoder(runs[0].header.set_id), runs[1]
    file.add(block)
    stripe = file.stream.open.get(0)
    if stripe is None or stripe.decoder is None:
        return None
    add, place = stripe.decoder.blocks.add_if_same_header, slice(block.offset, block.end)
    if any(add(bytes(view[place])) < 0 for view in views[1:]):
        return None
    file.solve(0)
    return file.data


def _choose_set(views: list[memoryview], runs_by_share: list[list[Run]]) -> int:
    """Return the id that most shares have. Raises UsageError if another set has enough too.

    The data may itself hold shares, which show inside a damaged one. So a share's id is that of
    the packets at its ends, if any share has an end left.
    """
    firsts = []
    for view, runs in zip(views, runs_by_share, strict=True):
        ends = [run.header for run in runs if run.offset == 0 or run.end == len(view)]
        if len({header.set_id for header in ends}) == 1:
            firsts.append(ends[0])
    firsts = firsts or [runs[0].header for runs in runs_by_share if runs]
    counts = Counter(header.set_id for header in firsts)
    whole = {header.set_id for header in firsts if counts[header.set_id] >= header.k}
    if len(whole) > 1:
        raise UsageError(f"the shares are of {len(whole)} different sets; pass those of one")
    return whole.pop() if whole else counts.most_common(1)[0][0]
