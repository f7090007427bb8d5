"""Sends a live feed: a sequence of messages, which are datagrams or lines.

A message leaves at once, in as many pieces as it needs. A stripe of pieces closes `_HOLD` of the
delay after its first, and its repair is spread over the next `_SPREAD`, so that a short outage does
not take it all. So only a message that is lost pays the delay.
"""

import math
import threading
import time
from array import array
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Protocol

import xxhash

from fountain.engine.piece_decoder import solve_blocks
from fountain.format import pieces
from fountain.format.packet import HEADER_SIZE
from fountain.format.pieces import DIGEST, ENDS, LINES, PREFIX, STARTS, SYMBOLS
from fountain.format.status import Status, new_sender
from fountain.links.inputs import DatagramInput
from fountain.links.ledger import Ledger
from fountain.links.outputs import Datagrams
from fountain.links.reports import Sent, set_facts
from fountain.links.send_options import SendOptions
from fountain.links.transmitter import Transmitter
from fountain.storage.pipes import Pipe

_HOLD, _SPREAD = 0.75, 0.15
_REPAIR_PARTS = 8
_POLL = 0.1
_QUEUED_ITEMS = 8
_READ_SIZE = 1 << 17
"""Reads are always large, or a buffered file would keep bytes that `wait` cannot see."""
LONGEST_LINE = 1 << 20
_LINE_PATIENCE = 1.0
"""Seconds that the start of a line waits for its end, in input that has had line ends."""

Message = tuple[bytes, int]
"""Bytes to send, and the flags that they would have as one piece."""


class Messages(Protocol):
    has_ended: bool

    def read(self, timeout: float) -> list[Message]:
        """Return what comes within so many seconds."""

    def rest(self) -> list[Message]:
        """Return what has been read and held back."""


class DatagramMessages:
    """The datagrams that come to a socket."""

    has_ended = False

    def __init__(self, source: DatagramInput) -> None:
        self._source = source

    def read(self, timeout: float) -> list[Message]:
        batch, sizes = self._source.take(timeout)
        data, offset, messages = bytes(batch), 0, []
        for size in sizes:
            messages.append((data[offset : offset + size], STARTS | ENDS))
            offset += size
        return messages

    def rest(self) -> list[Message]:
        return self.read(0)


class LineMessages:
    """The lines of a pipe. Bytes that no line end follows in time are a message of their own."""

    def __init__(self, pipe: Pipe, delay: float) -> None:
        self.has_ended = False
        self._pipe = pipe
        self._delay = delay
        self._buffer = memoryview(bytearray(_READ_SIZE))
        self._held = b""
        self._deadline = math.inf
        self._has_lines = False
        self._is_mid_line = False

    def read(self, timeout: float) -> list[Message]:
        messages = []
        if self._pipe.wait(min(timeout, self._deadline - time.monotonic())):
            data = self._buffer[: self._pipe.read(self._buffer)]
            self.has_ended = not data
            self._held += data
            if whole := self._held.rfind(b"\n", -len(data)) + 1:
                self._has_lines = True
                messages.append(self._take(whole))
        if self._held and self._deadline == math.inf:
            patience = max(_LINE_PATIENCE, self._delay) if self._has_lines else self._delay / 4
            self._deadline = time.monotonic() + patience
        if len(self._held) >= (LONGEST_LINE if self._has_lines else _READ_SIZE):
            self._has_lines = False
            messages += self.rest()
        return messages + (self.rest() if time.monotonic() >= self._deadline else [])

    def rest(self) -> list[Message]:
        return [self._take(len(self._held))] if self._held else []

    def _take(self, size: int) -> Message:
        data, self._held = self._held[:size], self._held[size:]
        flags = LINES | ENDS | (0 if self._is_mid_line else STARTS)
        self._is_mid_line = self._has_lines and not data.endswith(b"\n")
        self._deadline = math.inf
        return data, flags


class FeedSender:
    """Sends one feed, which is numbered on from those that the ledger knows of."""

    def __init__(self, options: SendOptions, transmitter: Transmitter, ledger: Ledger) -> None:
        series, serial = ledger.fact("feeds", (new_sender() >> 31 | 1, 0))
        ledger.record(feeds=(series, serial + 1))
        self._status = options.first_status(new_sender())._replace(series=series, serial=serial)
        self._options = options
        self._transmitter = transmitter
        self._room = options.block // SYMBOLS * SYMBOLS - PREFIX.size
        self._count = self._offset = self._packets = self._total_size = 0
        self._hasher = xxhash.xxh3_128()
        self._stripe: list[bytes] = []
        self._closes_at = math.inf
        self._scheduled: deque[tuple[float, Datagrams | Status]] = deque()

    def run(self, source: Messages, stop: threading.Event) -> Sent:
        """Send until the source ends, `stop` is set or an interruption comes, which is raised."""
        self._transmitter.put_status(self._status, self._options.end_marks)
        self._transmitter.confirm()
        while not source.has_ended and not stop.is_set():
            due = min(self._closes_at, self._scheduled[0][0] if self._scheduled else math.inf)
            try:
                messages = source.read(max(0, min(_POLL, due - time.monotonic())))
            except KeyboardInterrupt:
                self._end(source)
                raise
            self._send(list(self._cut(messages)))
            self._send_due(time.monotonic())
            self._transmitter.wait_until_sent(leave=_QUEUED_ITEMS)
        return self._end(source)

    def _end(self, source: Messages) -> Sent:
        last = list(self._cut(source.rest()))
        digest = self._hasher.digest()
        self._send([*last, PREFIX.pack(self._offset, len(digest), DIGEST) + digest])
        self._send_due(math.inf)
        spread = min(_SPREAD * self._status.delay, _POLL)
        self._transmitter.put_status(
            self._status._replace(ended=True), self._options.end_marks, spread
        )
        self._transmitter.confirm()
        facts = set_facts(self._status.sender)
        facts.update(size=self._offset, xxh128=digest.hex())
        number = self._status.serial + 1
        return Sent(**facts, number=number, packets=self._packets, total_size=self._total_size)

    def _cut(self, messages: Iterable[Message]) -> Iterator[bytes]:
        """Yield the pieces of messages."""
        room = self._room
        for data, flags in messages:
            if len(data) <= room:
                yield PREFIX.pack(self._offset, len(data), flags) + data
            else:
                for at in range(0, len(data), room):
                    part, own = data[at : at + room], flags & LINES
                    if flags & STARTS if at == 0 else own and data.endswith(b"\n", 0, at):
                        own |= STARTS
                    if at + room >= len(data):
                        own |= ENDS
                    yield PREFIX.pack(self._offset + at, len(part), own) + part
            self._hasher.update(data)
            self._offset += len(data)

    def _send(self, new: list[bytes]) -> None:
        """Send pieces. The repair of each stripe that they fill follows it at once."""
        done = 0
        while done < len(new):
            part = new[done : done + self._options.full_k - len(self._stripe)]
            framed = pieces.frame_pieces(self._status.sender, self._count, part)
            self._put(Datagrams(framed, array("I", [HEADER_SIZE + len(piece) for piece in part])))
            if not self._stripe:
                self._closes_at = time.monotonic() + _HOLD * self._status.delay
            self._stripe += part
            self._count += len(part)
            done += len(part)
            if len(self._stripe) == self._options.full_k:
                self._send_due(math.inf)

    def _close_stripe(self, now: float) -> None:
        """Schedule the stripe's repair, and after it the status that says so."""
        stripe, self._stripe, self._closes_at = self._stripe, [], math.inf
        k = len(stripe)
        m = min(self._options.repair.packets(k), pieces.MAX_PACKETS) - k
        if m:
            code, size = pieces.stripe_code(k, m), -(-max(map(len, stripe)) // SYMBOLS) * SYMBOLS
            blocks = solve_blocks(code, range(k), stripe, range(k, k + m), size)
            packets = pieces.frame_repair(self._status.sender, self._count - k, code, blocks)
            step = m if now == math.inf else -(-m // _REPAIR_PARTS)
            for first in range(0, m, step):
                due = now + _SPREAD * self._status.delay * first / m
                self._scheduled.append((due, Datagrams.of(packets[first : first + step])))
        offset, length, flags = PREFIX.unpack_from(stripe[-1])
        position = offset if flags & DIGEST else offset + length
        self._status = self._status._replace(finished=self._count, position=position)
        self._scheduled.append((now, self._status))

    def _send_due(self, now: float) -> None:
        if self._stripe and self._closes_at <= now:
            self._close_stripe(now)
        while self._scheduled and self._scheduled[0][0] <= now:
            _, item = self._scheduled.popleft()
            if isinstance(item, Status):
                self._transmitter.put_status(item, copies=0)
            else:
                self._put(item)

    def _put(self, packets: Datagrams) -> None:
        self._packets += len(packets.sizes)
        self._total_size += len(packets.data)
        self._transmitter.put(packets)
