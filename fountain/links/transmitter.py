"""Sends datagrams at an even pace from a thread of its own, with heartbeats between them."""

import threading
import time
from array import array
from collections import deque
from collections.abc import Sequence
from types import TracebackType
from typing import NamedTuple

from fountain.engine.pacer import Pacer
from fountain.engine.stripe_encoder import BlockBatch
from fountain.format.status import Status
from fountain.kernels.datagrams.tags import TAG_SIZE, Key
from fountain.links.outputs import Datagrams, Output
from fountain.links.reports import Stats

DEFAULT_RATE = 50_000_000 // 8
"""Bytes a second: half of what the slowest Ethernet in common use carries."""

_QUEUE_BYTES = 16 << 20
"""Enough to go on sending while the next stripe is read and encoded."""
_QUEUE_ITEMS = 1024
_SLICE = 0.004
"""The most seconds' worth of datagrams that the output is given at once."""
_PARTING_TIME = 1.0
"""After a failure or a signal, the seconds that the end mark may still take."""


class _Item(NamedTuple):
    """What to send over at least `spread` seconds. A status is sent as several `copies`."""

    content: Datagrams | BlockBatch | Status
    spread: float
    copies: int = 1

    @property
    def size(self) -> int:
        return len(self.content.data) if isinstance(self.content, Datagrams) else 0


class Transmitter:
    """A queue in front of an output. As a context manager, it sends all that is queued on leaving.

    Once a status has been sent, it is repeated as a heartbeat at its `interval`. An error of the
    output is raised by the next call.
    """

    def __init__(self, output: Output, rate: float | None, key: Key | None, stats: Stats) -> None:
        self.rate = rate
        """Bytes a second, or None for no limit. It may be changed at any time."""
        self.stats = stats
        self._output = output
        self._key = key
        self._changed = threading.Condition()
        self._queue: deque[_Item] = deque()
        self._queued_bytes = 0
        self._closing = False
        self._error: BaseException | None = None
        self._started = time.monotonic()
        self._pacer = Pacer()
        self._status: Status | None = None
        self._next_heartbeat = 0.0
        self._thread = threading.Thread(target=self._run, name="fountain-transmitter", daemon=True)
        self._thread.start()

    def put(self, packets: Datagrams, spread: float = 0.0) -> None:
        """Queue packets to send over at least `spread` seconds. Waits while the queue is full."""
        if packets.sizes:
            self._enqueue(_Item(self._signed(packets), spread))

    def put_blocks(self, batches: Sequence[BlockBatch]) -> None:
        """Queue blocks, and return when all that was queued before them has been sent.

        They are framed only as they leave, which saves a trip through memory. So their buffers
        must not change until the next such call has returned.
        """
        for batch in batches:
            self._enqueue(_Item(batch, 0.0))
        self.wait_until_sent(leave=len(batches))

    def put_status(self, status: Status, copies: int = 1, spread: float = 0.0) -> None:
        """Queue a status, which takes effect when all before it has been sent.

        With no copies, it only waits for the next heartbeat.
        """
        self._enqueue(_Item(status, spread, copies))

    def confirm(self) -> bool:
        """Wait for the queue to empty. Return True if datagrams then leave the machine.

        The system drops from time to time what waits for ARP, so a heartbeat is tried as well.
        """
        self.wait_until_sent()
        assert self._status is not None
        failures = self._output.failures
        self._output.drain()
        if self._output.failures == failures:
            self.put_status(self._status)
            self.wait_until_sent()
            self._output.drain()
        self.stats.send_failures = self._output.failures
        return self._output.failures == failures

    def check(self) -> None:
        """Raise the output's error, if there was one."""
        if self._error is not None:
            raise self._error

    def wait_until_sent(self, leave: int = 0) -> None:
        """Wait until only the last `leave` items are in the queue."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._queue) <= leave or self._error)
        self.check()

    def _signed(self, packets: Datagrams) -> Datagrams:
        if self._key is None:
            return packets
        sizes = array("I", [size + TAG_SIZE for size in packets.sizes])
        return Datagrams(self._key.sign(packets.data, packets.sizes), sizes)

    def _enqueue(self, item: _Item) -> None:
        def has_room() -> bool:
            return self._queued_bytes < _QUEUE_BYTES and len(self._queue) < _QUEUE_ITEMS

        with self._changed:
            self._changed.wait_for(lambda: has_room() or self._error)
            self.check()
            self._queue.append(item)
            self._queued_bytes += item.size
            self._changed.notify_all()

    def __enter__(self) -> "Transmitter":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        try:
            if kind is None:
                self.wait_until_sent()
        finally:
            self._stop()

    def _stop(self) -> None:
        """Drop what is queued, tell the receivers if that cuts the sender short, and close."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(_PARTING_TIME)

    def _run(self) -> None:
        try:
            while item := self._next_item():
                self._send_item(item)
                with self._changed:
                    self._queue.popleft()
                    self._queued_bytes -= item.size
                    self._changed.notify_all()
            # A live feed that is cut short gets no end mark, which would say that it is whole.
            if self._status is not None and not self._status.ended and not self._status.live:
                self._output.send(
                    self._status_datagrams(self._status._replace(ended=True), 3), 0, 0
                )
        except BaseException as error:
            with self._changed:
                self._error = error
                self._changed.notify_all()
        finally:
            self._output.close()

    def _send_item(self, item: _Item) -> None:
        if isinstance(item.content, Status):
            self._send_status(item.content, item.copies, item.spread)
        elif isinstance(item.content, Datagrams):
            self._send(item.content, item.spread)
        else:
            for part in item.content.parts():
                if not self._closing:
                    packets = Datagrams.of_one_size(part.framed(), part.header.size)
                    self._send(self._signed(packets), 0.0)

    def _next_item(self) -> _Item | None:
        """Return the first item of the queue, or None on closing. Sends heartbeats meanwhile."""
        while True:
            with self._changed:
                timeout = self._next_heartbeat - time.monotonic() if self._status else None
                self._changed.wait_for(lambda: self._queue or self._closing, timeout)
                if self._closing:
                    return None
                if self._queue:
                    return self._queue[0]
            self._heartbeat_if_due()

    def _heartbeat_if_due(self) -> None:
        if self._status is not None and time.monotonic() >= self._next_heartbeat:
            self._send_status(self._status, 1, 0.0)

    def _send_status(self, status: Status, copies: int, spread: float) -> None:
        self._status = status
        if copies:
            self._send(self._status_datagrams(status, copies), spread, heartbeats=False)
            self._next_heartbeat = time.monotonic() + status.interval
            self.stats.last_heartbeat = time.time()

    def _status_datagrams(self, status: Status, copies: int) -> Datagrams:
        packet = status._replace(age=time.monotonic() - self._started).pack()
        return self._signed(Datagrams.of([packet] * copies))

    def _send(self, datagrams: Datagrams, spread: float, heartbeats: bool = True) -> None:
        """Give the datagrams to the output a slice at a time, each when it is due."""
        data, sizes = memoryview(datagrams.data), datagrams.sizes
        count = len(sizes)
        on_wire = len(data) + count * self._output.header_size
        duration = max(spread, on_wire / self.rate if self.rate else 0.0)
        step = max(1, int(count * _SLICE / duration)) if duration > _SLICE else count
        offset = 0
        for first in range(0, count, step):
            if heartbeats:
                self._heartbeat_if_due()
            part_sizes = sizes[first : first + step]
            size = len(data) if step == count else sum(part_sizes)
            share = duration * (size + len(part_sizes) * self._output.header_size) / on_wire
            due = self._pacer.book(share)
            if due - time.monotonic() > _SLICE:
                with self._changed:
                    self._changed.wait_for(lambda: self._closing, due - time.monotonic())
            if self._closing:
                return
            part = Datagrams(data[offset : offset + size], part_sizes)
            self._output.send(part, due - time.monotonic(), share)
            self.stats.packets += len(part_sizes)
            self.stats.bytes += size
            self.stats.send_failures = self._output.failures
            offset += size
