"""The relay: forwards the packets of streams, and restores each stripe's redundancy.

Packets go on at once until their stripe can be solved. The relay then makes as many new ones as
bring the stripe back to its k + m, and sends those in place of the rest.
"""

import os
from collections import OrderedDict, deque
from collections.abc import Callable

import xxhash

from fountain.codes.base import INDEX_MASK, RATELESS, Code
from fountain.engine.demultiplexer import Demultiplexer, Limits, SetProgress
from fountain.engine.stripe_candidates import StripeCandidates
from fountain.engine.stripe_encoder import encode_blocks
from fountain.errors import FountainError, UsageError
from fountain.format.packet import ENDLESS, Buffer, Header, Run
from fountain.format.record import Record

Emit = Callable[[Buffer, int], object]
"""Takes packets that lie end to end, and the size of each. They are valid only during the call."""

_FINISHED_SETS = 1 << 16
_MOST_HELD_STRIPES = 1024
_MOST_EXTRA_REPAIR = 4096
_MOST_REPAIR_PER_BLOCK = 16
"""A cautious relay tops up no stripe whose m is past 16 k + 4,096."""


class _TopUp:
    """New packets that have not been sent yet."""

    def __init__(self, size: int, parts: list[bytes]) -> None:
        self.size = size
        self.parts = deque(memoryview(part) for part in parts)


class Relay:
    """Takes blocks of any sets. Its output does not depend on how they were divided into runs.

    A relay that is `on_link` does not send a stripe's new packets in one burst. It sends one for
    each packet of the stripe that still arrives, which keeps the sender's spacing, and the rest
    when the sender has moved on. It also refuses to make very many packets out of very few.
    """

    def __init__(self, emit: Emit, limits: Limits, seed: int | None, *, on_link: bool) -> None:
        self.record: Record | None = None
        """That of the latest stripe that was solved."""
        self.only_forwarded = 0
        """Solved stripes whose other rows only the sender knows, or that ask for too many."""
        self._emit = emit
        self._on_link = on_link
        self._most_held = limits.memory // 4
        self._first_new_index = first_new_index(seed)
        self._demultiplexer = Demultiplexer(limits, on_drop=self._count_unsolved)
        self._unsolved_in_forgotten_sets = 0
        self._finished_sets: OrderedDict[int, None] = OrderedDict()
        self._forwarding: OrderedDict[int, None] = OrderedDict()
        self._held: OrderedDict[tuple[int, int], _TopUp] = OrderedDict()
        self._held_bytes = 0

    @property
    def unsolved(self) -> int:
        """How many stripes have had too few packets to be topped up."""
        current = sum(len(progress.unsolved()) for progress in self._demultiplexer.sets.values())
        return current + self._unsolved_in_forgotten_sets + self._demultiplexer.dropped_stripes

    def add(self, run: Run, now: float = 0.0) -> None:
        """Take a run of intact blocks. `now` is the time that `forget_idle` goes by."""
        header = run.header
        # An endless sender makes up for loss by itself.
        if header.flags & ENDLESS or header.set_id in self._forwarding:
            self._emit(run.data, header.size)
            return
        if header.set_id in self._finished_sets:
            self._release((header.set_id, header.stripe), run.packets)
            return
        try:
            progress = self._demultiplexer.admit(header)
        except FountainError:
            self._emit(run.data, header.size)
            return
        progress.last_heard = now
        if header.stripe > progress.newest:
            self._release((header.set_id, progress.newest))

        done = 0
        while done < run.packets and not progress.decoder.is_closed(header.stripe):
            count = min(run.packets - done, self._demultiplexer.lacking(progress, header))
            data = run.data[done * header.size : (done + count) * header.size]
            done += count
            self._emit(data, header.size)
            stripe = self._demultiplexer.add(progress, run._replace(packets=count, data=data))
            if stripe is not None:
                self._top_up(stripe, header)
        if header.set_id in self._forwarding:
            self._emit(run.data[done * header.size :], header.size)
        else:
            self._release((header.set_id, header.stripe), run.packets - done)
        if progress.decoder.due == progress.decoder.stripe_count:
            self._demultiplexer.remove(header.set_id)
            _remember(self._finished_sets, header.set_id)

    def announce(self, set_id: int) -> None:
        """Note that a sender has said that a set exists, which protects it from junk."""
        if progress := self._demultiplexer.sets.get(set_id):
            progress.announced = True

    def flush(self, chosen: Callable[[int, int], bool] = lambda set_id, stripe: True) -> None:
        """Send the new packets that are still held for the chosen stripes."""
        for key in [key for key in self._held if chosen(*key)]:
            self._release(key)

    def forget_idle(self, since: float) -> None:
        """Forget the sets that have had no packet since this time."""
        for progress in list(self._demultiplexer.sets.values()):
            if progress.last_heard < since:
                self._count_unsolved(progress)
                self._demultiplexer.remove(progress.set_id)

    def forget(self, set_ids: range) -> None:
        """Forget some sets, so that they are relayed afresh if they are sent again."""
        for set_id in [set_id for set_id in self._finished_sets if set_id in set_ids]:
            del self._finished_sets[set_id]
        for progress in list(self._demultiplexer.sets.values()):
            if progress.set_id in set_ids:
                self._count_unsolved(progress)
                self._demultiplexer.remove(progress.set_id)

    def _count_unsolved(self, progress: SetProgress) -> None:
        self._unsolved_in_forgotten_sets += len(progress.unsolved())

    def _top_up(self, stripe: StripeCandidates, header: Header) -> None:
        self.record = stripe.record
        top_up = self._make_packets(stripe)
        if top_up is None:
            self.only_forwarded += 1
            _remember(self._forwarding, header.set_id)
            return
        key = (stripe.set_id, stripe.number)
        self._release(key)
        self._held[key] = top_up
        self._held_bytes += sum(map(len, top_up.parts))
        if not self._on_link:
            self._release(key)
        while self._held_bytes > self._most_held or len(self._held) > _MOST_HELD_STRIPES:
            self._release(next(iter(self._held)))

    def _make_packets(self, stripe: StripeCandidates) -> _TopUp | None:
        """Return the packets that bring a solved stripe to k + m, or None if there can be none."""
        decoder = stripe.decoder
        assert decoder is not None
        code = decoder.code
        too_many = code.m > _MOST_REPAIR_PER_BLOCK * code.k + _MOST_EXTRA_REPAIR
        if self._on_link and (too_many or code.m * decoder.block > self._most_held):
            return None
        header = decoder.shape.header(stripe.set_id, stripe.number)
        sent = {key & INDEX_MASK for key in decoder.sound_keys()}
        indices = unsent_indices(code, sent, self._first_new_index)
        try:
            batches = encode_blocks(code, header, decoder.data, indices, stripe.scratch)
        except UsageError:  # listed derivatives: only the sender knows the other rows
            return None
        return _TopUp(header.size, [part.framed() for batch in batches for part in batch.parts()])

    def _release(self, key: tuple[int, int], count: int | None = None) -> None:
        """Send `count` of the packets that are held for a stripe, or all of them."""
        top_up = self._held.get(key)
        if top_up is None:
            return
        room = self._held_bytes if count is None else count * top_up.size
        while top_up.parts and room:
            part = top_up.parts.popleft()
            if len(part) > room:
                top_up.parts.appendleft(part[room:])
                part = part[:room]
            room -= len(part)
            self._held_bytes -= len(part)
            self._emit(part, top_up.size)
        if not top_up.parts:
            del self._held[key]


def _remember(sets: OrderedDict[int, None], set_id: int) -> None:
    sets[set_id] = None
    if len(sets) > _FINISHED_SETS:
        sets.popitem(last=False)


def unsent_indices(code: Code, sent: set[int], first_new: int) -> list[int]:
    """Return new indices where any packet is as good as another, and otherwise the lost ones."""
    total = code.k + code.m
    count = max(0, total - len(sent))
    any_will_do = code.is_rateless and code.is_near_mds
    pool = range(first_new, RATELESS) if any_will_do else range(total)
    return [index for index in pool[: count + len(sent)] if index not in sent][:count]


def first_new_index(seed: int | None) -> int:
    """Return a random start, so that the packets of relays on parallel paths add up."""
    entropy = os.urandom(16) if seed is None else str(seed).encode()
    return RATELESS // 4 + xxhash.xxh32_intdigest(entropy) % (RATELESS // 2)
