"""Decodes many interleaved sets at once, in bounded memory, whatever their headers claim.

Each set has a `StreamDecoder`. A decoder takes memory for the whole stripe that a header claims,
so a stripe first *waits* as plain packets, which cost only their own bytes, and is *opened* once
enough have come to solve it. Only a set that has solved a stripe opens new ones at once.

When open stripes take too much memory, the least recently used goes back to waiting. When waiting
ones do, they go to the spool, and what does not fit there is dropped, weakest set first.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from fountain.codes.hybrid import Hybrid
from fountain.engine.stream_decoder import StreamDecoder
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.engine.stripe_decoder import StripeDecoder
from fountain.engine.stripe_encoder import BlockBatch
from fountain.errors import FountainError, LimitError
from fountain.format.packet import Buffer, Header, Run, find_runs
from fountain.format.shape import shape_of
from fountain.messages import Option

_WAITING_OVERHEAD = 512
_OPEN_OVERHEAD = 1 << 14
_SLOT_OVERHEAD = 200
"""Bytes charged for the bookkeeping of a waiting stripe, an open one, and each block of that."""
_WORTH_SPOOLING = 1 << 15
_FRAMED_AT_ONCE = 256
_HEAD_START = 64
"""A set that its sender has announced counts as having so many more packets."""


class PacketSpool(Protocol):
    """Room outside memory. A `key` is any value that the spool chooses."""

    def store(self, data: Buffer) -> int | None:
        """Keep the bytes and return their key, or None if there is no room."""

    def load(self, key: int) -> Buffer:
        """Return the bytes of a key, and forget them."""

    def discard(self, key: int) -> None:
        """Forget the bytes of a key."""


class Limits(NamedTuple):
    """`memory` is shared equally by open and waiting stripes. A stripe must fit in its half."""

    sets: int
    memory: int
    remembered: int | None = None
    """How many stripes of a set that were closed out of order are known to be closed."""
    any_stripe: bool = False
    """For a trusted source: `memory` grows to suit a stripe that would not fit."""


class _Waiting:
    """The packets of a stripe that has no decoder. Duplicates are not told apart."""

    __slots__ = ("count", "data", "header", "needed", "spooled")

    def __init__(self, header: Header) -> None:
        self.header = header
        self.data = bytearray()
        self.spooled: list[int] = []
        self.count = 0
        self.needed = header.k

    @property
    def charge(self) -> int:
        return len(self.data) + _WAITING_OVERHEAD if self.data else 0


class SetProgress:
    """What has come of one set."""

    def __init__(self, set_id: int, remembered: int | None) -> None:
        self.set_id = set_id
        self.decoder = StreamDecoder(set_id, remembered=remembered)
        self.waiting: dict[int, _Waiting] = {}
        self.packets = 0
        """Every usable packet, with duplicates and those that came after their stripe."""
        self.solved = 0
        self.newest = -1
        """The highest stripe number seen."""
        self.announced = False
        """For the caller to set, if a sender has said that this set exists."""
        self.is_given_up = False
        """For the caller to set, if the set is held only in case that it is sent again."""
        self.last_heard = 0.0
        """For the caller to set."""

    @property
    def strength(self) -> int:
        """Orders the sets when some must be dropped."""
        return 0 if self.is_given_up else self.packets + (_HEAD_START if self.announced else 0)

    def unsolved(self) -> list[tuple[int, int]]:
        """Return the packets held, and the packets sent, of each stripe that has too few."""
        counts = [(w.count, w.header.k + w.header.m) for w in self.waiting.values()]
        for stripe in self.decoder.open.values():
            if decoder := stripe.decoder:
                counts.append((decoder.count, decoder.code.k + decoder.code.m))
        return counts


class _Open:
    """The memory that an open stripe is charged: at least that of the buffers that it inherits."""

    __slots__ = ("_by_decoder", "_first", "charge")

    def __init__(self, inherited: int) -> None:
        self.charge = max(inherited, _OPEN_OVERHEAD)
        self._by_decoder: dict[StripeDecoder, int] = {}
        self._first: Header | None = None

    def with_first_m(self, run: Run) -> Run:
        """Return a run as if it had the m of the stripe's first, where that changes no row.

        Each try of a file may have another amount of repair, and their packets must add up.
        """
        first = self._first = self._first or run.header
        if run.header.m == first.m or run.header.code != Hybrid.number:
            return run
        is_alike = shape_of(first)[1:] == shape_of(run.header)[1:] and first.k == run.header.k
        return run._replace(header=run.header._replace(m=first.m)) if is_alike else run

    def update(self, decoder: StripeDecoder | None) -> int:
        """Take note of what one of the stripe's decoders now holds. Returns the charge's growth."""
        before = self.charge
        if decoder is not None:
            self._by_decoder[decoder] = decoder.blocks.used * (decoder.block + _SLOT_OVERHEAD)
            self.charge = max(before, _OPEN_OVERHEAD + sum(self._by_decoder.values()))
        return self.charge - before


class Demultiplexer:
    """Takes packets of any sets, and returns each stripe when it is solved.

    `on_drop` is called with each set that is dropped to make room for others.
    """

    def __init__(
        self,
        limits: Limits,
        spool: PacketSpool | None = None,
        on_drop: Callable[[SetProgress], object] = lambda progress: None,
    ) -> None:
        self.sets: dict[int, SetProgress] = {}
        self.dropped_stripes = 0
        """How often a stripe's packets were dropped for want of room."""
        self._limits = limits
        self._share = limits.memory // 2
        self._spool = spool
        self._on_drop = on_drop
        self._open: OrderedDict[tuple[int, int], _Open] = OrderedDict()
        self._open_bytes = 0
        self._waiting_bytes = 0
        self._spare: tuple[StripeCandidates, int] | None = None

    def admit(self, header: Header) -> SetProgress:
        """Return the set of a block's header, which is entered if it is new.

        Raises FountainError if the format is not known, or the stripe is past a limit.
        """
        if error := header.unsupported():
            raise error
        shape_of(header)
        needed = header.k * (header.length + _SLOT_OVERHEAD) * 5 // 4
        if self._limits.any_stripe:
            self._share = max(self._share, 2 * needed)
        if needed > self._share:
            raise LimitError(
                "a stripe of {size:,} bytes is too large for the memory allowed; raise {option}",
                size=header.k * header.length,
                option=Option("max_memory"),
            )
        progress = self.sets.get(header.set_id)
        if progress is None:
            if len(self.sets) >= self._limits.sets:
                self._drop_weaker_half()
            progress = SetProgress(header.set_id, self._limits.remembered)
            self.sets[header.set_id] = progress
        return progress

    def lacking(self, progress: SetProgress, header: Header) -> int:
        """Return a number of packets, at least 1, with fewer than which a stripe stays unsolved."""
        if waiting := progress.waiting.get(header.stripe):
            return max(1, waiting.needed - waiting.count)
        stripe = progress.decoder.open.get(header.stripe)
        decoder = stripe.decoder_for(header) if stripe else None
        return max(1, header.k - (decoder.count if decoder else 0))

    def add(self, progress: SetProgress, run: Run) -> StripeCandidates | None:
        """Take intact blocks whose header `admit` passed. Returns their stripe if that solved it.

        The stripe is valid until the next call.
        """
        number = run.header.stripe
        progress.packets += run.packets
        if progress.decoder.is_closed(number):
            return None
        is_new = number > progress.newest
        if is_new:
            progress.newest = number
        if number in progress.decoder.open or (is_new and progress.solved):
            return self._decode(progress, [run])

        waiting = progress.waiting.get(number)
        if waiting is None:
            waiting = progress.waiting[number] = _Waiting(run.header)
        if waiting.count + run.packets >= waiting.needed:
            return self._open_waiting(progress, run)
        self._append(waiting, run.data, run.packets)
        self._limit_waiting()
        return None

    def skip_to(self, set_id: int, number: int) -> None:
        """Give up every stripe of a set before `number`."""
        progress = self.sets.get(set_id)
        if progress is None:
            return
        for stripe in progress.decoder.skip_to(number):
            self._uncharge(set_id, stripe.number)
        for earlier in [waiting for waiting in progress.waiting if waiting < number]:
            self._discard_waiting(progress, earlier)

    def remove(self, set_id: int) -> None:
        """Forget a set, if it is there."""
        progress = self.sets.pop(set_id, None)
        if progress is None:
            return
        for number in progress.decoder.open:
            self._uncharge(set_id, number)
        for number in list(progress.waiting):
            self._discard_waiting(progress, number)

    def _drop_weaker_half(self) -> None:
        """Make room for many sets at once, so that a flood of them costs little for each."""
        ranked = sorted(self.sets.values(), key=lambda progress: progress.strength)
        for progress in ranked[: max(1, len(ranked) // 2)]:
            self._on_drop(progress)
            self.remove(progress.set_id)

    def _open_waiting(self, progress: SetProgress, run: Run) -> StripeCandidates | None:
        """Give a stripe's waiting packets, and then `run`, to a decoder."""
        number = run.header.stripe
        waiting = progress.waiting[number]
        solved = None
        while waiting.spooled and self._spool is not None and solved is None:
            solved = self._decode(progress, _runs(self._spool.load(waiting.spooled.pop())))
        self._discard_waiting(progress, number)
        return solved or self._decode(progress, [*_runs(waiting.data), run])

    def _decode(self, progress: SetProgress, runs: Sequence[Run]) -> StripeCandidates | None:
        """Add runs of one stripe to its decoder, until they solve it."""
        for run in runs:
            key = (progress.set_id, run.header.stripe)
            entry = self._open.get(key) or self._begin(progress, key)
            self._open.move_to_end(key)
            run = entry.with_first_m(run)
            try:
                solved = progress.decoder.add(run)
            except FountainError:  # the packets were forged to be past the solver's limits
                self._evict(progress, run.header.stripe)
                return None
            stripe = solved or progress.decoder.open[run.header.stripe]
            self._open_bytes += entry.update(stripe.decoder_for(run.header))
            if solved is not None:
                progress.solved += 1
                self._uncharge(*key)
                self._spare = (solved, entry.charge)
                return solved
        self._limit_open()
        return None

    def _begin(self, progress: SetProgress, key: tuple[int, int]) -> _Open:
        """Start to account for a stripe that is about to be opened, with the spare buffers."""
        inherited = 0
        if self._spare is not None:
            stripe, inherited = self._spare
            progress.decoder.recycle(stripe)
            self._spare = None
        entry = self._open[key] = _Open(inherited)
        self._open_bytes += entry.charge
        return entry

    def _uncharge(self, set_id: int, number: int) -> None:
        self._open_bytes -= self._open.pop((set_id, number)).charge

    def _evict(self, progress: SetProgress, number: int) -> StripeCandidates | None:
        self._uncharge(progress.set_id, number)
        return progress.decoder.evict(number)

    def _limit_open(self) -> None:
        """Send the least recently used stripes back to waiting, until the others fit."""
        while self._open_bytes > self._share and len(self._open) > 1:
            set_id, number = next(iter(self._open))
            progress = self.sets[set_id]
            stripe = self._evict(progress, number)
            if stripe is not None and stripe.decoder is not None:
                self._make_wait(progress, number, stripe.decoder)
        if self._open_bytes > 2 * self._share:
            # It has twice the packets that it needs and no solution, so some of them are wrong.
            set_id, number = next(iter(self._open))
            self._evict(self.sets[set_id], number)
            self.dropped_stripes += 1

    def _make_wait(self, progress: SetProgress, number: int, decoder: StripeDecoder) -> None:
        header = decoder.shape.header(progress.set_id, number)
        waiting = progress.waiting[number] = _Waiting(header)
        held = decoder.held()
        for start in range(0, len(held.keys), _FRAMED_AT_ONCE):
            keys = held.keys[start : start + _FRAMED_AT_ONCE]
            blocks = b"".join(map(held.slot, held.slots[start : start + _FRAMED_AT_ONCE]))
            batch = BlockBatch(header, keys, memoryview(blocks), held.block)
            self._append(waiting, batch.framed(), len(keys))
        waiting.needed = max(header.k, waiting.count + 1)
        self._limit_waiting()

    def _append(self, waiting: _Waiting, packets: Buffer, count: int) -> None:
        self._waiting_bytes -= waiting.charge
        waiting.data += packets
        waiting.count += count
        self._waiting_bytes += waiting.charge

    def _discard_waiting(self, progress: SetProgress, number: int) -> None:
        waiting = progress.waiting.pop(number, None)
        if waiting is None:
            return
        self._waiting_bytes -= waiting.charge
        while waiting.spooled and self._spool is not None:
            self._spool.discard(waiting.spooled.pop())

    def _limit_waiting(self) -> None:
        """If waiting stripes take too much memory, spool or drop a quarter of it."""
        if self._waiting_bytes <= self._share:
            return
        goal = self._share * 3 // 4
        ranked = sorted(self.sets.values(), key=lambda progress: progress.strength)
        in_memory = [
            (progress, number, waiting)
            for progress in ranked
            for number, waiting in progress.waiting.items()
            if waiting.data
        ]
        for _, _, waiting in in_memory:
            if self._waiting_bytes > goal:
                self._move_to_spool(waiting)
        # A stripe with packets in the spool goes last: an endless sender will complete it first.
        for progress, number, waiting in sorted(in_memory, key=lambda item: bool(item[2].spooled)):
            if self._waiting_bytes > goal and waiting.data:
                self._discard_waiting(progress, number)
                self.dropped_stripes += 1

    def _move_to_spool(self, waiting: _Waiting) -> None:
        if self._spool is None or len(waiting.data) < _WORTH_SPOOLING:
            return
        key = self._spool.store(waiting.data)
        if key is not None:
            self._waiting_bytes -= waiting.charge
            waiting.spooled.append(key)
            waiting.data = bytearray()


def _runs(packets: Buffer) -> list[Run]:
    runs, _, _ = find_runs(memoryview(packets))
    return [run for run in runs if run.intact]
