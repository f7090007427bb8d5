"""Sends files as numbered sets.

A file that is sent again unchanged keeps its number, and so its set's id, and gets other repair
packets. So the tries add up at a receiver.

Stripes are sent in *groups*. A full stripe is a group by itself. Short ones, such as small files,
are gathered into a group and their packets interleaved, so that a burst takes few of each.
"""

import os
import time
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, cycle

from fountain.codes.base import Code
from fountain.context import Context
from fountain.engine.relay import first_new_index
from fountain.engine.splitter import InputStripe, StripeSplitter
from fountain.engine.stream_encoder import round_indices
from fountain.engine.stripe_encoder import BlockBatch, encode_blocks
from fountain.errors import FountainError, InputChangedError
from fountain.format.packet import ENDLESS, HEADER_SIZE
from fountain.format.record import DIGEST_SIZE, Record
from fountain.format.shape import Shape
from fountain.format.status import LONGEST_RANGE, MAX_SETS, new_sender, ranges_that_fit
from fountain.kernels.memory import Scratch
from fountain.links.ledger import Ledger, Numbered
from fountain.links.outputs import Datagrams
from fountain.links.reports import Sent, set_facts
from fountain.links.send_options import LinkSizer, SendOptions, stream_code
from fountain.links.senders import Ranges
from fountain.links.transmitter import Transmitter
from fountain.storage.inputs import Input
from fountain.text import show

_GROUP_STRIPES = 128
_QUEUED_AT_ONCE = 1 << 20
_STATUS_SPREAD = 0.05
_BETWEEN_TRIES = 2.0
"""The fewest seconds between the repeats of a file, so that one outage does not take them all."""
_SHORTEST_ROUND = 0.02
_HALF_ROUNDS_UP_TO = 1 << 30
"""Up to so many bytes, later rounds send half of k, so a receiver gets few packets that it cannot
use. Past it they send k + m, so that a receiver need not spool all of a round."""


@dataclass
class Outgoing:
    """An input to send, and what has become of it."""

    name: bytes
    version: bytes | None
    """Changes whenever the input does. None if that cannot be told."""
    open: Callable[[int], Input]
    """Opens it for the set with this id. It is called again for each round."""
    number: int = 0
    is_known: bool = False
    """Whether an earlier run gave it its number."""
    has_failed: bool = False
    first_shape: Shape | None = None
    packets: int = 0
    total_size: int = 0
    skipped: Sequence[str] = ()
    stripe_digests: list[bytes] = field(default_factory=list)


class FileSender:
    """One run of a sender: any number of calls of `send`, and then `end`."""

    def __init__(
        self, options: SendOptions, transmitter: Transmitter, ledger: Ledger, context: Context
    ) -> None:
        self._options = options
        self._transmitter = transmitter
        self._ledger = ledger
        self._context = context
        self._coding = b"%d,%d" % (options.block, options.full_k)
        sender, sets = ledger.fact("sender", (new_sender(), 0))
        if sets > MAX_SETS // 2:
            sender, sets = new_sender(), 0
            ledger.forget(below=MAX_SETS)
        ledger.record(sender=(sender, sets))  # a receiver that hears it once must know it again
        run = int.from_bytes(os.urandom(4), "little")
        first = options.first_status(sender)
        self.status = first._replace(sets=sets, finished=sets, start=sets, run=run)
        self._files: dict[int, Outgoing] = {}
        self._group: list[InputStripe] = []
        self._round = self._round_bytes = 0
        self._is_last_round = False
        self._later_repair = 0
        """Where a later try's repair starts in this round: at random, below that of relays."""
        self._scratch = Scratch()
        # One stripe is read and encoded while the one before it is sent from its buffers.
        self._queued_scratch = cycle([Scratch(), Scratch()])

    def send(self, files: Sequence[Outgoing]) -> Iterator[Sent | FountainError]:
        """Send the files in as many rounds as the options say. Yield a report in the first.

        An input that fails yields its error, and the others are still sent. An endless sender
        raises it instead, since receivers would wait for that set for ever.
        """
        self._number(files)
        rounds = self._options.repeat or 1
        self._round_bytes = 0
        for number in count() if self._options.endless else range(rounds):
            self._round = number
            self._is_last_round = self._round == rounds - 1 and not self._options.endless
            began = self._begin_round()
            for file in files:
                try:
                    if not file.has_failed:
                        yield from self._send_input(file)
                except FountainError as error:
                    self._transmitter.check()
                    if self._options.endless:
                        raise
                    file.has_failed = True
                    yield error
            yield from self._send_group()
            if not self._is_last_round and not self._options.endless:
                self._transmitter.wait_until_sent()
                time.sleep(max(0, began + _BETWEEN_TRIES - time.monotonic()))
        self.status = self.status._replace(finished=self.status.sets)

    def rest(self) -> None:
        """Tell the receivers that nothing is on its way, for now."""
        self.status = self.status._replace(again=())
        self._transmitter.put_status(self.status)

    def end(self) -> None:
        """Send the end mark."""
        ended = self.status._replace(ended=True)
        self._transmitter.put_status(ended, self._options.end_marks, _STATUS_SPREAD)

    def record(self, file: Outgoing, is_sent: bool = False) -> Numbered:
        """Return what the ledger keeps of a file."""
        return Numbered(file.name, (file.version or b"") + self._coding, file.number, is_sent)

    def _number(self, files: Sequence[Outgoing]) -> None:
        """Give each file its old number or the next, and store that before any packet leaves."""
        names = Counter(file.name for file in files)
        known = Ranges()
        for file in files:
            may_keep = file.version and names[file.name] == 1
            before = self._ledger.file(file.name) if may_keep else None
            if before is not None and before.version == self.record(file).version:
                file.number, file.is_known = before.number, True
                known.add(file.number)
        room = ranges_that_fit(HEADER_SIZE + self._options.block)
        again = tuple(part[:LONGEST_RANGE] for part in known)[:room]
        known, sets = Ranges(again), self.status.sets
        for file in files:
            if not (file.is_known and file.number in known):
                file.number, file.is_known = sets, False
                sets += 1
        self._ledger.record(map(self.record, files), sender=(self.status.sender, sets))
        self._files = {self.status.sender + file.number: file for file in files}
        self.status = self.status._replace(sets=sets, again=again)

    def _begin_round(self) -> float:
        """Announce a round, and return the time."""
        self.status = self.status._replace(position=self.status.position + 1)
        self._later_repair = first_new_index(None) // 4
        if self._options.endless:
            self._transmitter.put_status(self.status, spread=_SHORTEST_ROUND)
        elif self.status.again or self._round:  # receivers and relays take a set again on this
            self._transmitter.put_status(self.status, self._options.end_marks, _STATUS_SPREAD)
        else:
            self._transmitter.put_status(self.status)
        if self.status.position == 1:
            self._transmitter.confirm()
        return time.monotonic()

    def _send_input(self, file: Outgoing) -> Iterator[Sent]:
        options = self._options
        set_id = self.status.sender + file.number
        with file.open(set_id) as source:
            # The group must not wait for a slow producer, nor be overtaken by a later version.
            is_slow = source.size is None and source.pipe.fd is not None
            if is_slow or (
                file.name and any(s.record.label.name == file.name for s in self._group)
            ):
                yield from self._send_group()
            sizer = LinkSizer(options.full_k, options.block, source.label.record_size)
            splitter = StripeSplitter(source, sizer, set_id)
            slots = cycle(range(2))
            while stripe := splitter.take(next(slots)):
                # A file that grows as fast as it is read would never reach the check at its end.
                if source.size is not None and splitter.size > source.size:
                    source.check()
                stripe.seal()
                if options.endless or options.repeat:
                    self._require_unchanged(file, stripe, source)
                file.skipped = getattr(source, "skipped", ())
                yield from self._add(stripe)

    def _require_unchanged(self, file: Outgoing, stripe: InputStripe, source: Input) -> None:
        """Packets of different bytes under one set id would spoil each other at the receiver."""
        digest = bytes(stripe.blocks[-DIGEST_SIZE:])
        if self._round == 0:
            file.stripe_digests.append(digest)
        elif digest != file.stripe_digests[stripe.record.stripe]:
            raise InputChangedError(
                "{path} changed while it was being sent, and must be sent again",
                path=show(source.pipe.path),
            )

    def _add(self, stripe: InputStripe) -> Iterator[Sent]:
        """Put a stripe in the group, and send the group when it is full."""
        full_k = self._options.full_k
        k = stripe.shape.code.k
        if self._round == 0:
            self._round_bytes += stripe.record.length
        if k + sum(member.shape.code.k for member in self._group) > full_k:
            yield from self._send_group()
        if k < full_k:  # the splitter will use its buffer again
            stripe = stripe._replace(blocks=memoryview(bytearray(stripe.blocks)))
        self._group.append(stripe)
        if k >= full_k or len(self._group) == _GROUP_STRIPES:
            yield from self._send_group()

    def _send_group(self) -> Iterator[Sent]:
        group, self._group = self._group, []
        if not group:
            return
        ks = [stripe.shape.code.k for stripe in group]
        totals = self._options.repair.interleaved(ks)
        group = [
            stripe._replace(shape=stripe.shape._replace(code=stream_code(k, total - k)))
            for stripe, k, total in zip(group, ks, totals, strict=True)
        ]
        if len(group) == 1:
            self._transmitter.put_blocks(self._encode(group[0], next(self._queued_scratch)))
        else:
            self._send_interleaved(group)
        self._context.progress(self._transmitter.stats.bytes, None)
        if self._is_last_round:
            done = max(s.record.set_id + (s.record.file_digest is not None) for s in group)
            finished = max(self.status.finished, done - self.status.sender)
            self.status = self.status._replace(finished=finished)
            self._transmitter.put_status(self.status)
        if self._round == 0:
            for stripe in group:
                yield from self._account(stripe.record, stripe.shape)

    def _send_interleaved(self, group: list[InputStripe]) -> None:
        """Spread each stripe's packets evenly over the time that the whole group takes."""
        packets: list[bytes] = []
        times = array("d")
        for place, stripe in enumerate(group):
            own = [
                packet
                for batch in self._encode(stripe, self._scratch)
                for packet in batch.packets()
            ]
            phase = (place + 0.5) / len(group)
            times.extend([(index + phase) / len(own) for index in range(len(own))])
            packets += own
        order = sorted(range(len(packets)), key=times.__getitem__)
        step = max(1, _QUEUED_AT_ONCE // (HEADER_SIZE + self._options.block))
        for start in range(0, len(order), step):
            self._transmitter.put(
                Datagrams.of([packets[index] for index in order[start : start + step]])
            )

    def _encode(self, stripe: InputStripe, scratch: Scratch) -> list[BlockBatch]:
        header = stripe.header()
        if self._options.endless:
            header = header._replace(flags=header.flags | ENDLESS)
        code = stripe.shape.code
        parts = self._indices(code, self._files[stripe.record.set_id])
        return [
            batch
            for indices in parts
            for batch in encode_blocks(code, header, stripe.blocks, indices, scratch)
        ]

    def _indices(self, code: Code, file: Outgoing) -> list[Sequence[int]]:
        """Return the packets that a stripe gets in this round: any data first, then any repair."""
        if self._options.endless:
            half = code.k // 2 + 2 if self._round_bytes <= _HALF_ROUNDS_UP_TO else None
            return [round_indices(code, self._round, half)]
        is_first_try = self._round == 0 and not file.is_known
        first = code.k if is_first_try else self._later_repair
        return [range(code.k), range(first, first + code.m)]

    def _account(self, record: Record, shape: Shape) -> Iterator[Sent]:
        """Count a stripe's packets, and yield its set's report if it is the last."""
        file = self._files[record.set_id]
        file.first_shape = file.first_shape or shape
        packets = shape.code.k + shape.code.m
        file.packets += packets
        file.total_size += packets * (HEADER_SIZE + shape.length)
        if record.file_digest is not None:
            self._transmitter.stats.files += 1
            yield Sent(
                **set_facts(record.set_id, record, file.first_shape),
                number=file.number + 1,
                packets=file.packets,
                total_size=file.total_size,
                skipped=file.skipped,
            )
