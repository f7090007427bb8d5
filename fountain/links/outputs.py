"""Where datagrams go: a UDP socket or a pipe."""

import errno
import math
import time
from abc import ABC, abstractmethod
from array import array
from collections.abc import Sequence
from typing import NamedTuple

from fountain.context import Warn
from fountain.errors import StorageError
from fountain.format.packet import Buffer
from fountain.kernels.datagrams import Outbox
from fountain.links.address import Address, network_error, sending_socket
from fountain.messages import Message
from fountain.storage.pipes import Pipe

_OUTAGES = {
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTUNREACH,
    errno.EADDRNOTAVAIL,
    errno.ENODEV,
    errno.EHOSTDOWN,  # BSD and macOS, when ARP gets no answer
    errno.EPERM,  # a firewall of this machine
}
_STUCK = 2.0
"""Seconds in which some datagram must leave. Linux drops what waits for ARP after three."""
_DRAIN_POLL = 0.002
_ONE_OUTAGE = 30.0
"""Failures that are fewer seconds apart are reported once."""


class Datagrams(NamedTuple):
    """Datagrams that lie end to end."""

    data: Buffer
    sizes: "array[int]"

    @classmethod
    def of(cls, packets: Sequence[Buffer]) -> "Datagrams":
        return cls(b"".join(packets), array("I", map(len, packets)))

    @classmethod
    def of_one_size(cls, data: Buffer, size: int) -> "Datagrams":
        return cls(data, array("I", [size]) * (len(data) // size))


class Output(ABC):
    """The sending end of a link."""

    header_size = 0
    """The bytes that the link adds to each datagram, which count toward the rate."""
    failures = 0
    """How often datagrams are known not to have left the machine."""

    @abstractmethod
    def send(self, datagrams: Datagrams, delay: float, duration: float) -> None:
        """Send evenly over `duration` seconds, from `delay` seconds on, which may be negative."""

    def drain(self) -> None:  # noqa: B027
        """Wait until what was sent has left the machine, or is found to be stuck."""

    def close(self) -> None:  # noqa: B027
        """Release what was opened here."""


class PipeOutput(Output):
    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe

    def send(self, datagrams: Datagrams, delay: float, duration: float) -> None:
        if delay > 0:
            time.sleep(delay)
        self._pipe.write([datagrams.data])


class UdpOutput(Output):
    """With `on_outage`, a network that goes down after the first datagram is no error.

    Datagrams are then dropped until it is back, and each outage is reported once.
    """

    def __init__(
        self, address: Address, interface: str | None, ttl: int | None, on_outage: Warn | None
    ) -> None:
        self.header_size = address.header_size
        self._address = address
        self._on_outage = on_outage
        self._has_sent = False
        self._last_failure = -math.inf
        self._socket = sending_socket(address, interface, ttl)
        self._outbox = Outbox(self._socket, address.sockaddr)

    def send(self, datagrams: Datagrams, delay: float, duration: float) -> None:
        try:
            self._outbox.send(datagrams.data, datagrams.sizes, delay, duration)
        except OSError as error:
            failure = network_error(self._address, "send to", error)
            if not self._has_sent or error.errno not in _OUTAGES:
                raise failure from error
            self._fail(failure)
        else:
            self._has_sent = True

    def drain(self) -> None:
        least, since = self._outbox.unsent(), time.monotonic()
        while unsent := self._outbox.unsent():
            if unsent < least:
                least, since = unsent, time.monotonic()
            if time.monotonic() - since > _STUCK:
                advice = "behind a diode, give the next hop a static entry with `ip neigh add`"
                error = OSError(0, f"nothing leaves this machine, as when ARP fails; {advice}")
                self._fail(network_error(self._address, "send to", error))
                return
            time.sleep(_DRAIN_POLL)

    def _fail(self, failure: StorageError) -> None:
        if self._on_outage is None:
            raise failure
        if time.monotonic() - self._last_failure > _ONE_OUTAGE:
            self._on_outage(Message("{failure}; still trying", failure=failure.message))
        self._last_failure = time.monotonic()
        self.failures += 1

    def close(self) -> None:
        self._socket.close()


def open_output(
    target: Address | Pipe, interface: str | None, ttl: int | None, on_outage: Warn | None
) -> Output:
    """Return the output for an address or a pipe."""
    if isinstance(target, Pipe):
        return PipeOutput(target)
    return UdpOutput(target, interface, ttl, on_outage)
