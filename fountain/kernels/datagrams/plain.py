"""The classes of udp.pyx for any system, with one call of Python's socket for each datagram."""

import errno
import select
import socket
import threading
import time
from array import array
from collections import deque
from typing import Any

_LARGEST_DATAGRAM = 1 << 16
_OVERHEAD = 64
"""The memory that a queued datagram takes besides its bytes."""
_SHORTEST_SLEEP = 0.0005
_CLOSING_TIME = 0.05


class Outbox:
    """Sends through a socket to a numeric address."""

    def __init__(self, sock: socket.socket, address: tuple[Any, ...]) -> None:
        self._socket = sock
        self._address = address

    def unsent(self) -> int:
        """Return the bytes that are known to wait in the system."""
        return 0

    def send(
        self,
        data: bytes | bytearray | memoryview,
        sizes: "array[int]",
        delay: float,
        duration: float,
    ) -> None:
        """Send the datagrams that lie end to end, over `duration` seconds from `delay` on."""
        view, offset, start = memoryview(data), 0, time.monotonic() + delay
        for size in sizes:
            early = start + duration * offset / (len(view) or 1) - time.monotonic()
            if early > _SHORTEST_SLEEP:
                time.sleep(early)
            try:
                self._socket.sendto(view[offset : offset + size], self._address)
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # a full queue drops it, as any router might
                    raise
            offset += size


class Inbox:
    """A queue of `capacity` bytes, which a thread of its own fills from a socket."""

    def __init__(self, sock: socket.socket, capacity: int) -> None:
        sock.setblocking(False)
        self._socket = sock
        self._room = max(capacity, 32 * _LARGEST_DATAGRAM)
        self._queue: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._overflows = 0
        self._error: OSError | None = None
        self._is_closed = False
        self._thread = threading.Thread(target=self._fill, name="fountain-inbox", daemon=True)
        self._thread.start()

    def _fill(self) -> None:
        while not self._is_closed and self._error is None:
            try:
                self._put(self._socket.recv(_LARGEST_DATAGRAM))
            except BlockingIOError:
                select.select([self._socket], [], [], _CLOSING_TIME)
            except OSError as error:
                self._error = error

    def _put(self, datagram: bytes) -> None:
        with self._changed:
            if len(datagram) + _OVERHEAD > self._room:
                self._overflows += 1
                return
            self._room -= len(datagram) + _OVERHEAD
            self._queue.append(datagram)
            self._changed.notify()

    def take(self, data: memoryview, sizes: "array[int]", timeout: float) -> tuple[int, int]:
        """Wait up to `timeout` seconds, fill `data` and `sizes`, and return how much of each."""
        count = used = 0
        with self._changed:
            if not self._changed.wait_for(lambda: self._queue, timeout) and self._error:
                raise self._error
            while self._queue and count < len(sizes) and used + len(self._queue[0]) <= len(data):
                datagram = self._queue.popleft()
                data[used : used + len(datagram)] = datagram
                sizes[count] = len(datagram)
                count += 1
                used += len(datagram)
            self._room += used + count * _OVERHEAD
        return count, used

    def overflows(self) -> int:
        """Return how many datagrams are known to have been dropped for want of room."""
        return self._overflows

    def close(self) -> None:
        """Stop the thread."""
        self._is_closed = True
        self._thread.join()
