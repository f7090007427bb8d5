"""Where packets come from: a UDP socket or a pipe. Only intact, authentic packets get past here."""

import struct
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable
from contextlib import closing
from itertools import accumulate

from fountain.context import Context
from fountain.format.limits import MAX_PAYLOAD
from fountain.format.packet import HEADER_SIZE, Run, find_runs
from fountain.kernels.datagrams import Inbox
from fountain.kernels.datagrams.tags import TAG_SIZE, Key
from fountain.kernels.framing import packets as framing
from fountain.kernels.memory import allocate
from fountain.links.address import Address, listening_socket, network_error
from fountain.links.reports import Stats, note_alert
from fountain.messages import Message, Option
from fountain.storage.pipes import Pipe
from fountain.storage.platforms.sockets import enlarge_buffer
from fountain.text import amount

_SOCKET_BUFFER = 16 << 20
_QUEUE_BYTES = 48 << 20
_BATCH_BYTES = 1 << 20
_BATCH_DATAGRAMS = 4096
_WARNING_INTERVAL = 10.0
_OVERFLOW_CHECK_INTERVAL = 0.25
_LARGEST_PIPED_PACKET = 1 << 18
_LENGTH = struct.Struct("<44xI")


class DatagramInput:
    """A socket that is listened on. An overflow of its buffer is counted, and gives a warning."""

    def __init__(
        self, address: Address, interface: str | None, stats: Stats, context: Context
    ) -> None:
        self.listened = address
        self.is_behind = False
        """Whether more had arrived than the last `take` could return."""
        self._stats = stats
        self._context = context
        self._socket = listening_socket(address, interface)
        self.address = address.with_port(self._socket.getsockname()[1])
        """With the port that the system chose for port 0."""
        self._buffer_size = enlarge_buffer(self._socket, _SOCKET_BUFFER)
        self._batch = allocate(_BATCH_BYTES)
        self._sizes = array("I", [0]) * _BATCH_DATAGRAMS
        self._next_check = 0.0
        try:
            self._inbox = Inbox(self._socket, _QUEUE_BYTES)
        except OSError as error:
            self._socket.close()
            raise network_error(address, "listen on", error) from error

    def take(self, timeout: float) -> tuple[memoryview, "array[int]"]:
        """Return the datagrams that come in time, end to end, and their sizes."""
        try:
            count, size = self._inbox.take(self._batch, self._sizes, timeout)
        except OSError as error:
            raise network_error(self.listened, "receive on", error) from error
        self.is_behind = size > _BATCH_BYTES * 7 // 8 or count > _BATCH_DATAGRAMS * 7 // 8
        if time.monotonic() >= self._next_check:
            self.check_overflows()
        return self._batch[:size], self._sizes[:count]

    def check_overflows(self) -> None:
        """Count and report the datagrams that the socket has dropped since the last check."""
        new = self._inbox.overflows() - self._stats.overflows
        if new <= 0:
            self._next_check = time.monotonic() + _OVERFLOW_CHECK_INTERVAL
            return
        self._stats.overflows += new
        note_alert(self._stats)
        self._next_check = time.monotonic() + _WARNING_INTERVAL
        advice = Message("lower the sender's {rate}", rate=Option("rate"))
        if self._buffer_size < _SOCKET_BUFFER:
            advice = Message(
                "raise the system's limit (net.core.rmem_max on Linux) to {size}, or {advice}",
                size=_SOCKET_BUFFER,
                advice=advice,
            )
        self._context.alert(
            Message(
                "the socket's buffer of {size} overflowed, and at least {count:,} datagrams "
                "were lost on this machine; {advice}",
                size=amount(self._buffer_size),
                count=new,
                advice=advice,
            )
        )

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            with closing(self._socket), closing(self._inbox):
                self.check_overflows()


class PacketInput(ABC):
    """The receiving end of a link."""

    address: str | None = None
    """The address that is listened on, with the port that the system chose for port 0."""
    is_behind = False
    """Whether more had arrived than the last `read` could return."""

    def __init__(self, key: Key | None, stats: Stats, context: Context) -> None:
        self.stats = stats
        self._key = key
        self._context = context

    @abstractmethod
    def read(self, timeout: float) -> list[Run] | None:
        """Return what arrives within `timeout` seconds, or None at the end of a pipe.

        The runs are valid until the next call.
        """

    def close(self) -> None:  # noqa: B027
        """Release what was opened here."""

    def _authentic(self, data: memoryview, starts: Iterable[int], ends: Iterable[int]) -> list[Run]:
        """Return the packets that end in a right tag. Without the tags they form long runs."""
        assert self._key is not None
        packets, rejected = self._key.authentic(data, starts, ends)
        if rejected:
            self.stats.rejected += rejected
            self._context.warn_once(
                Message(
                    "dropping datagrams that the key does not vouch for; "
                    "if they are the sender's, give it the same {key}",
                    key=Option("key"),
                )
            )
        return _intact(find_runs(packets)[0])


class UdpInput(PacketInput):
    def __init__(
        self, datagrams: DatagramInput, key: Key | None, stats: Stats, context: Context
    ) -> None:
        super().__init__(key, stats, context)
        self._datagrams = datagrams
        self.address = datagrams.address

    def read(self, timeout: float) -> list[Run]:
        data, sizes = self._datagrams.take(timeout)
        self.is_behind = self._datagrams.is_behind
        if self._key is None:
            return _intact(find_runs(data)[0])
        return self._authentic(data, accumulate(sizes, initial=0), accumulate(sizes))

    def close(self) -> None:
        self._datagrams.close()


class PipeInput(PacketInput):
    """A pipe has no datagrams, so packets are found by their markers. A tag follows each."""

    def __init__(self, pipe: Pipe, key: Key | None, stats: Stats, context: Context) -> None:
        super().__init__(key, stats, context)
        self._pipe = pipe
        self._window = allocate(_BATCH_BYTES)
        self._start = self._end = 0
        self._ended = False

    def read(self, timeout: float) -> list[Run] | None:
        if self._ended:
            return None
        if not self._pipe.wait(timeout):
            return []
        left = self._end - self._start
        self._window[:left] = self._window[self._start : self._end]
        count = self._pipe.read(self._window[left:])
        self._ended = count == 0
        self._end = left + count
        data = self._window[: self._end]
        if self._key is None:
            runs, self._start, wanted = find_runs(data, final=self._ended)
        else:
            runs, self._start, wanted = self._find_signed_runs(data)
        if wanted > HEADER_SIZE + _LARGEST_PIPED_PACKET and not self._ended:
            self._start += 1
            self._context.warn_once(
                f"passing over packets of more than {amount(_LARGEST_PIPED_PACKET)}"
            )
        return _intact(runs)

    def _find_signed_runs(self, data: memoryview) -> tuple[list[Run], int, int]:
        """Return what `find_runs` does, for authentic packets. The last bytes may be a tag."""
        found, consumed, wanted = framing.scan(data[:-TAG_SIZE], MAX_PAYLOAD, self._ended)
        starts, ends = [], []
        for at, count, state in found:
            if state == framing.INTACT:  # of packets that touch, only the last can have a tag
                size = HEADER_SIZE + _LENGTH.unpack_from(data, at)[0]
                starts.append(at + (count - 1) * size)
                ends.append(at + count * size + TAG_SIZE)
        return self._authentic(data, starts, ends), consumed, wanted


def _intact(runs: list[Run]) -> list[Run]:
    return [run for run in runs if run.intact]


def open_packet_input(
    source: Address | Pipe, interface: str | None, key: Key | None, stats: Stats, context: Context
) -> PacketInput:
    """Return the input for an address or a pipe."""
    if isinstance(source, Pipe):
        return PipeInput(source, key, stats, context)
    return UdpInput(DatagramInput(source, interface, stats, context), key, stats, context)
