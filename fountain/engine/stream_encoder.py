"""The stream encoder: an input's packets, stripe after stripe and round after round.

A round is one pass over the input. The first gives each stripe its k + m packets, and each later
one gives it as many new ones.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import count

from fountain.codes.base import Code
from fountain.engine.splitter import DataSource, InputStripe, StripeSplitter
from fountain.engine.stripe_encoder import BlockBatch, encode_blocks
from fountain.engine.stripe_sizes import StreamSizer
from fountain.format.packet import ENDLESS
from fountain.format.shape import Shape
from fountain.kernels.memory import Scratch
from fountain.pipeline import run_ordered

_SMALLEST_ROUND = 64
"""A later round gives a stripe at least this many packets, if the code has them."""
_FEW = 4


class StreamEncoder:
    """Turns a source into a stream, holding only the stripes that are being worked on.

    With `flush`, a stripe is closed early rather than keep a byte waiting for that many seconds.
    An `endless` stream reads the source again for each round.
    """

    def __init__(
        self,
        source: DataSource,
        sizer: StreamSizer,
        set_id: int,
        *,
        flush: float | None = None,
        endless: bool = False,
    ) -> None:
        self._source = source
        self._endless = endless
        self._splitter = StripeSplitter(source, sizer, set_id, flush)
        self._scratch: dict[int, Scratch] = defaultdict(Scratch)
        self._round = 0
        self.first_shape: Shape = sizer.full
        """The shape of the first stripe, once that has been read."""
        if endless:
            source.rewind()  # refuses a pipe before anything is sent

    @property
    def size(self) -> int:
        """Bytes of the source that this round has read."""
        return self._splitter.size

    @property
    def digest(self) -> bytes | None:
        """The source's digest, once this round has read all of it."""
        return self._splitter.digest

    def run(self, emit: Callable[[list[BlockBatch]], object], threads: int = 1) -> None:
        """Pass each stripe's blocks to `emit`, in order. They are valid only during the call."""
        run_ordered(self._read, self._encode, [emit], threads)

    def _read(self, slot: int) -> tuple[InputStripe, int] | None:
        """Return the next stripe and its round."""
        if self._endless and self.digest is not None:
            self._splitter.rewind()
            self._round += 1
        stripe = self._splitter.take(slot)
        # A file that grows as fast as it is read would never reach the check at its end.
        has_grown = self._source.size is not None and self.size > self._source.size
        if self._endless or has_grown:
            self._source.check()
        if stripe is None:
            return None
        if stripe.record.stripe == 0:
            self.first_shape = stripe.shape
        return stripe, self._round

    def _encode(self, item: tuple[InputStripe, int]) -> list[BlockBatch]:
        stripe, number = item
        stripe.seal()
        flags = ENDLESS if self._endless else 0
        return encode_round(stripe, number, self._scratch[stripe.slot], flags)


def encode_round(
    stripe: InputStripe, number: int, scratch: Scratch, flags: int = 0
) -> list[BlockBatch]:
    """Return the blocks that a sealed stripe gets in a round. `flags` are added to its header."""
    code = stripe.shape.code
    header = stripe.header()
    if flags:
        header = header._replace(flags=header.flags | flags)
    return encode_blocks(code, header, stripe.blocks, round_indices(code, number), scratch)


def packet_lists(stripes: Sequence[InputStripe]) -> Iterator[list[bytes]]:
    """Yield the packets of sealed stripes that stay in memory, several at a time.

    A rateless code goes on without end. Any other stops after the first round.
    """
    scratch = Scratch()
    for number in count() if stripes[0].shape.code.is_rateless else range(1):
        for stripe in stripes:
            for batch in encode_round(stripe, number, scratch):
                if number == 1:  # most callers want only a few packets more than the first round
                    yield batch.slice(0, _FEW).packets()
                    batch = batch.slice(_FEW, len(batch.keys))
                for part in batch.parts():
                    yield part.packets()


def round_indices(code: Code, number: int, later: int | None = None) -> Sequence[int]:
    """Return the ascending indices of the packets that a stripe gets in a round.

    `later` is the number of new packets in each round but the first, if not as many as in that.
    A code that runs out of new packets starts again. Systematic LT repeats its data packets, since
    repair packets of one degree need not reach full rank by themselves.
    """
    first_round = code.k + code.m
    if number == 0:
        return range(first_round)
    repeated = code.k if code.repeats_data else 0
    available = code.max_packets - repeated
    per_round = min(later or max(first_round - repeated, _SMALLEST_ROUND), available)
    already_sent = first_round - repeated + (number - 1) * per_round
    start = already_sent % available
    if not repeated and start + per_round <= available:
        return range(start, start + per_round)
    new = sorted(repeated + (start + step) % available for step in range(per_round))
    return [*range(repeated), *new]
