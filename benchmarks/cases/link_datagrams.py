"""Datagrams in real time, on loopback: through 10% of random loss, and at the highest rate."""

import socket
import struct
import time
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, closing
from statistics import median
from typing import NamedTuple

from fountain.kernels.datagrams import Inbox, Outbox
from fountain.links.address import parse_address
from fountain.storage.platforms.sockets import enlarge_buffer

from ..harness import Bench
from ..rows import Row, figure
from .link_loss import link_tools

_STAMP = struct.Struct("<Qd")
"""What a datagram starts with: its number, and when it was sent."""
_SECONDS = 40
_RATES, _RATE_SECONDS = (150_000, 100_000, 75_000, 50_000, 25_000), 3
_SHORTEST_TURN = 0.001
_MOST_AT_ONCE = 512


class Outcome(NamedTuple):
    lost: float
    delays: list[float]
    on_wire: float


def run(bench: Bench) -> Iterator[Row]:
    for size, rate, delay, lost, on_wire in (1316, 1000, 60, 0.01, 1.5), (40, 50, 200, 0.1, 5):
        outcome = carry(size, rate, _SECONDS, f"{delay}ms", 0.1)
        what = f"{size:,}-byte datagrams, {rate:,} a second, --delay {delay}ms, 10% loss"
        in_time = sum(seconds <= delay / 1000 for seconds in outcome.delays) / (rate * _SECONDS)
        yield figure(f"{what}: lost", 100 * outcome.lost, "%", at_most=lost)
        yield figure(f"{what}: bytes on the wire", outcome.on_wire, "times", at_most=on_wire)
        yield figure(f"{what}: median delay", 1000 * median(outcome.delays), "ms", at_most=2)
        yield figure(f"{what}: within the delay", 100 * in_time, "%", at_least=99)
    highest = next((rate for rate in _RATES if keeps_up(rate)), 0)
    yield figure("1,316-byte datagrams, the highest rate", highest, "a second", at_least=50_000)


def keeps_up(rate: int) -> bool:
    """Return True if no datagram is lost, and 99% take less than the default delay."""
    outcome = carry(1316, rate, _RATE_SECONDS, "200ms", None)
    return not outcome.lost and sorted(outcome.delays)[len(outcome.delays) * 99 // 100] < 0.2


def carry(size: int, rate: int, seconds: float, delay: str, loss: float | None) -> Outcome:
    """Send datagrams at an even rate through both commands, with a lossy link between if asked."""
    links = link_tools()
    with ExitStack() as stack:
        own = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        own.bind(("127.0.0.1", 0))
        enlarge_buffer(own, 16 << 20)
        inbox = stack.enter_context(closing(Inbox(own, 64 << 20)))
        sink = f"udp://127.0.0.1:{own.getsockname()[1]}"
        link = stack.enter_context(links.Listening("--to", sink, "--json"))
        if loss is not None:
            link = stack.enter_context(links.LossyLink(link.address, loss=loss))
        options = ("--from", "udp://127.0.0.1:0", "--loss", "10%", "--delay", delay)
        sender = stack.enter_context(links.Listening(*options, verb="send", address=link.address))
        outbox = Outbox(own, parse_address(sender.address).sockaddr)
        delays = _exchange(outbox, inbox, size, rate, round(rate * seconds))
        on_wire = link.bytes if loss is not None else 0
    count = rate * seconds
    return Outcome(1 - len(delays) / count, delays, on_wire / count / (size + links.IP_AND_UDP))


def _exchange(outbox: Outbox, inbox: Inbox, size: int, rate: int, count: int) -> list[float]:
    """Send the datagrams, each when it is due, and return the delay of each that comes back."""
    padding = bytes(size - _STAMP.size)
    delays: dict[int, float] = {}
    batch, sizes = memoryview(bytearray(1 << 20)), array("I", [0]) * 4096
    time.sleep(0.5)
    start, sent = time.monotonic(), 0
    while len(delays) < count and (now := time.monotonic()) < start + count / rate + 1:
        due = min(count, int((now - start) * rate) + 1, sent + _MOST_AT_ONCE)
        data = b"".join([_STAMP.pack(n, start + n / rate) + padding for n in range(sent, due)])
        outbox.send(data, array("I", [size]) * (due - sent), 0, 0)
        sent = due
        wait = start + sent / rate - time.monotonic() if sent < count else 0.1
        came, _ = inbox.take(batch, sizes, max(wait, _SHORTEST_TURN if rate > 1000 else 0))
        now = time.monotonic()
        for offset in range(0, came * size, size):
            number, stamp = _STAMP.unpack_from(batch, offset)
            delays[number] = now - stamp
    return list(delays.values())
