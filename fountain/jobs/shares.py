"""Shares in memory: the chunks of a set as `bytes`, with no I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import lru_cache

from fountain.arguments import as_bytes, wrong_type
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
from fountain.kernels.memory import Scratch
from fountain.sets.writing.options import EncodeOptions, chosen_id
from fountain.sets.writing.parameters import InputFacts, chunk_code, chunk_shape
from fountain.text import counted


def split(data: Buffer, k: int, m: int, *, set_id: int | None = None) -> list[bytes]:
    """Return k + m shares of `data`. Each is a chunk, which `decode` reads if it is saved.

    Any k of them give the data back, up to 256 shares and wherever `encode` promises that.
    """
    view = as_bytes(data, "data")
    options = EncodeOptions(k=k, m=m).checked(stream=False)
    shape = _full_shape(options.k, options.m)
    code = shape.code
    indices = range(code.k + code.m)
    head = Description(chosen_id(set_id), shape, Label(), (code.m,))
    stripes = split_bytes(view, StripeSizer(shape), head.set_id, head.label)
    tail = head._replace(size=len(view), digest=stripes[-1].record.file_digest)

    shares: list[list[Buffer]] = [[packed] for packed in head.pack_each(indices)]
    for stripe in stripes:
        batches = encode_blocks(code, stripe.header(), stripe.blocks, indices, Scratch())
        for share, packets in zip(shares, frame_for_chunks(batches), strict=True):
            share += packets
    for share, packed in zip(shares, tail.pack_each(indices), strict=True):
        share.append(packed)
    return [b"".join(share) for share in shares]


@lru_cache(maxsize=16)
def _full_shape(k: int | None, m: int | None) -> Shape:
    options = EncodeOptions(k=k, m=m)
    return chunk_shape(options, chunk_code(options, InputFacts(MIN_RECORD, None)), MIN_RECORD)


def join(shares: Iterable[Buffer | None]) -> bytes:
    """Return the data from enough of its shares, in any order, checked against its digest.

    Damaged shares give what they still have, and None stands for a lost one. Raises
    NotEnoughDataError if that is too little, and UsageError if the shares are of several sets.
    """
    if isinstance(shares, bytes | bytearray | memoryview | str) or not isinstance(shares, Iterable):
        raise wrong_type("shares", "a list of shares", type(shares).__name__)
    views = [as_bytes(share, "shares") for share in shares if share is not None]
    runs_by_share = [runs for view in views if (runs := packet.find_runs(view)[0])]
    if not runs_by_share:
        raise NotEnoughDataError("no share has a packet left")
    file = MemoryDecoder(_choose_set(runs_by_share))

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


def _choose_set(runs_by_share: list[list[Run]]) -> int:
    """Return the id that most shares have. Raises UsageError if another set has enough too."""
    firsts = [runs[0].header for runs in runs_by_share]
    counts = Counter(header.set_id for header in firsts)
    whole = {header.set_id for header in firsts if counts[header.set_id] >= header.k}
    if len(whole) > 1:
        raise UsageError(f"the shares are of {len(whole)} different sets; pass those of one")
    return whole.pop() if whole else counts.most_common(1)[0][0]
