"""Runs the engine's relay between two links, at the pace of the senders that it hears."""

from array import array
from collections import OrderedDict
from collections.abc import Iterator

from fountain.engine.demultiplexer import Limits
from fountain.engine.piece_decoder import PieceDecoder, PieceStripe, solve_blocks
from fountain.engine.relay import Relay
from fountain.format.packet import Buffer, Run
from fountain.format.pieces import PIECE, first_piece, frame_pieces, frame_repair
from fountain.format.status import Status
from fountain.links.listener import Ending, Handler
from fountain.links.outputs import Datagrams
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Received
from fountain.links.senders import Senders
from fountain.links.transmitter import DEFAULT_RATE, Transmitter

_LARGEST_PACKET = 65_507 - 16
_QUEUED_AT_ONCE = 1 << 20
_HEADROOM = 1.1
_SLOWEST_RATE = 1_000_000 // 8
_REVIEW_INTERVAL = 0.25
_SENDER_MEMORY = 5.0
_MOST_FEEDS = 64
_KEPT_PIECES = 2048
_QUIET = 0.25
"""After so many seconds without a packet, nothing is held back any longer."""


class LinkRelay(Handler):
    """With `follows_rate`, the transmitter's rate is kept a little above that of all senders."""

    def __init__(
        self,
        transmitter: Transmitter,
        options: ReceiveOptions,
        seed: int | None,
        follows_rate: bool,
    ) -> None:
        limits = Limits(options.max_sets, options.max_memory, remembered=4096)
        self.relay = Relay(self._emit, limits, seed, on_link=True)
        self._transmitter = transmitter
        self._give_up = options.give_up
        self._follows_rate = follows_rate
        self._most_held = options.max_memory // 2
        self._senders = Senders()
        self._feeds: OrderedDict[int, PieceDecoder] = OrderedDict()
        self._data = bytearray()
        self._sizes = array("I")
        self._last_heard = self._next_review = 0.0

    def _emit(self, packets: Buffer, size: int) -> None:
        if size > _LARGEST_PACKET:
            return
        self._data += packets
        self._sizes += array("I", [size]) * (len(packets) // size)
        if len(self._data) >= _QUEUED_AT_ONCE:
            self._transmit()

    def _transmit(self) -> None:
        self._transmitter.check()
        self._transmitter.put(Datagrams(self._data, self._sizes))
        self._data = bytearray()
        self._sizes = array("I")

    def add_blocks(self, run: Run, now: float) -> None:
        self._last_heard = now
        self.relay.add(run, now)
        if self._senders.of(run.header.set_id):
            self.relay.announce(run.header.set_id)

    def add_pieces(self, run: Run, now: float) -> None:
        """Forward a feed's packets. Once a stripe is whole, send all that it lacks."""
        self._last_heard = now
        header = run.header
        feed = self._feeds.setdefault(header.set_id, PieceDecoder())
        self._feeds.move_to_end(header.set_id)
        if header.kind == PIECE:
            self.add_other(run)
            unsolved = [stripe for stripe in feed.stripes.values() if stripe.repair]
            newest = max(feed.add(run), default=0)
            for stripe in unsolved:
                self._top_up(header.set_id, feed, stripe)
            feed.forget_before(newest - _KEPT_PIECES)
        elif (first := first_piece(header)) is not None:
            for packet in run.each():
                if first not in feed.stripes or not feed.stripes[first].is_whole:
                    self.add_other(packet)
                    feed.add(packet)
                    self._top_up(header.set_id, feed, feed.stripes.get(first))
        while len(self._feeds) > _MOST_FEEDS or self._held_bytes() > self._most_held:
            self._feeds.popitem(last=False)

    def _held_bytes(self) -> int:
        return sum(feed.size for feed in self._feeds.values())

    def _top_up(self, set_id: int, feed: PieceDecoder, stripe: PieceStripe | None) -> None:
        """If a stripe has become whole, send the packets of it that have not been forwarded."""
        if stripe is None or not stripe.is_whole:
            return
        for number in stripe.rebuilt:
            packet = frame_pieces(set_id, number, [feed.pieces[number]])
            self._emit(packet, len(packet))
        code, pieces = stripe.code, [feed.pieces[number] for number in stripe.numbers]
        indices = range(code.k, code.k + code.m)
        blocks = solve_blocks(code, range(code.k), pieces, indices, stripe.size)
        packets = frame_repair(set_id, stripe.numbers.start, code, blocks)
        for index, packet in zip(indices, packets, strict=True):
            if index not in stripe.heard:
                self._emit(packet, len(packet))

    def add_status(self, status: Status, packet: Run, now: float) -> None:
        self._last_heard = now
        is_first = not self._senders.by_id
        self._senders.make_room()
        sender = self._senders.enter(status, now)
        before = sender.status
        sender.hear(status, now)
        if is_first:
            self._follow_rate(now)
        own, latest = range(sender.id, sender.id + sender.sets), sender.status
        is_new_pass = not status.live and (before.run, before.position) != (
            latest.run,
            latest.position,
        )
        unfinished = sender.still_sending(now, 0)

        def is_finished(set_id: int, stripe: int) -> bool:
            if status.live:
                return set_id == sender.id and stripe < status.finished
            return set_id in own and (is_new_pass or set_id not in unfinished)

        self.relay.flush(is_finished)
        if is_new_pass:
            self.relay.forget(own)
        self.add_other(packet)

    def add_other(self, run: Run) -> None:
        self._emit(run.data, run.header.size)

    def poll(self, now: float) -> Iterator[Received]:
        if now - self._last_heard > _QUIET:
            self.relay.flush()
        if now >= self._next_review:
            self._next_review = now + _REVIEW_INTERVAL
            self.relay.forget_idle(now - self._give_up)
            self._follow_rate(now)
        self._transmit()
        return iter(())

    def _follow_rate(self, now: float) -> None:
        if self._follows_rate:
            senders = [
                s for s in self._senders.by_id.values() if not s.is_silent(now, _SENDER_MEMORY)
            ]
            rates = [sender.status.rate or DEFAULT_RATE for sender in senders]
            going = [
                sender.status.rate or DEFAULT_RATE for sender in senders if not sender.status.ended
            ]
            total = sum(going) or max(rates, default=DEFAULT_RATE)
            self._transmitter.rate = max(total * _HEADROOM, _SLOWEST_RATE)

    def finish(self, ending: Ending, now: float) -> Iterator[Received]:
        self.relay.flush()
        self._transmit()
        return iter(())
