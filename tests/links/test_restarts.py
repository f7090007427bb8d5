"""What a receiver that stops or fails leaves for its successor: its alert, and whole lines."""

import errno
import io
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import BLOCK, Header
from fountain.format.pieces import PIECE
from fountain.links.inputs import UdpInput
from support.command import sample, snapshot
from support.lossy_link import packets_of, send_datagrams, wait_until

pytestmark = pytest.mark.usefixtures("here")

ANY_PORT = "udp://127.0.0.1:0"


class Filling(io.FileIO):
    """A log on a disk that has room for a few more bytes."""

    def __init__(self, room, from_another=b""):
        super().__init__("log", "ab")
        self.room, self.from_another = room, from_another

    def write(self, data):
        if not self.room:
            with open("log", "ab") as log:
                log.write(self.from_another)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        count = super().write(data[: self.room])
        self.room -= count
        return count


def capture(data, **options):
    link = io.BytesIO()
    library.send(link, io.BytesIO(data), **options)
    return packets_of(link.getvalue())


def run(address, output, packets, **options):
    """Receive some packets and stop. Return the receiver."""
    with library.receive(address, output, warn=print, **options) as receiver:
        send_datagrams(receiver.address, packets)
        receiver.stop()
        list(receiver)
    return receiver


def free_address():
    return run(ANY_PORT, "out", []).address


@pytest.mark.parametrize("kept", [5, None], ids=["lost", "arrived"])
def test_a_loss_that_is_reported_at_the_stop_is_an_alert_in_the_next_run(kept):
    address = free_address()
    first = run(address, "out", capture(sample(20_000), name="f")[:kept])
    assert bool(first.stats.last_alert) == bool(first.exit_code) == bool(kept)
    assert run(address, "out", []).stats.last_alert == first.stats.last_alert


@pytest.mark.parametrize(("room", "other"), [(0, b""), (8, b""), (8, b"another's\n")])
def test_a_full_disk_leaves_an_alert_and_no_part_of_a_line(room, other):
    address = free_address()
    Path("log").write_bytes(b"earlier\n")
    with Filling(room, other) as log, pytest.raises(library.StorageError):
        run(address, log, capture(b"wind 12.75\n", live=True), live=True)
    assert Path("log").read_bytes() == b"earlier\n" + (b"wind 12." + other if other else b"")
    assert run(address, io.BytesIO(), [], live=True).stats.last_alert


@pytest.mark.parametrize(("start", "joint"), [(b"a\nwind 1", b"\n"), (b"a\n", b""), (b"\0", b"")])
def test_an_unfinished_line_is_not_joined_to_what_the_next_run_writes(start, joint):
    address, log = free_address(), io.BytesIO()
    for data in start, b"rain 3\n":
        run(address, log, capture(data, live=True), live=True)
    assert log.getvalue() == start + joint + b"rain 3\n"


@pytest.mark.parametrize("is_missed", [False, True])
def test_a_line_that_a_restart_interrupts_is_continued_or_else_ended(is_missed):
    address, log, link = free_address(), io.BytesIO(), io.BytesIO()
    reading, writing = os.pipe()
    with open(reading, "rb", 0) as source, ThreadPoolExecutor() as pool:
        pool.submit(library.send, link, source, live=True, delay=0.01)
        with open(writing, "wb", 0) as sink:
            for part in b"wind 1", b"2.75\n", b"rain 3\n":
                sink.write(part)
                wait_until(lambda part=part: part in link.getvalue())
    pieces = [each for each in packets_of(link.getvalue()) if Header.read(each).kind == PIECE]
    run(address, log, pieces[:1], live=True)
    run(address, log, pieces[1 + is_missed :], live=True)
    assert log.getvalue() == (b"wind 1\nrain 3\n" if is_missed else b"wind 12.75\nrain 3\n")


def test_what_had_come_before_the_stop_is_taken_though_it_is_handed_over_late(monkeypatch):
    read, late = UdpInput.read, [[]]
    monkeypatch.setattr(UdpInput, "read", lambda *given: late.pop() if late else read(*given))
    assert run(ANY_PORT, "out", capture(b"data", name="f")).exit_code == 0
    assert Path("out/f").read_bytes() == b"data"


@pytest.mark.parametrize(("count", "exit_code"), [(1, 0), (2, 3)])
def test_fewer_feeds_than_the_count_are_no_success(count, exit_code):
    packets = capture(b"wind 12.75\n", live=True)
    assert run(ANY_PORT, io.BytesIO(), packets, live=True, count=count).exit_code == exit_code


def test_a_stop_before_the_counted_feed_has_ended_is_no_success():
    packets = capture(b"wind 12.75\n" * 1000, live=True)
    first = next(each for each in packets if Header.read(each).kind == PIECE)
    assert run(ANY_PORT, io.BytesIO(), [first], live=True, count=1).exit_code == 3


def test_a_version_from_a_sender_that_has_not_been_heard_deletes_no_other():
    """The sender may remove its files, and only its status would tell."""
    for data in b"part 1", b"part 2":
        blocks = [each for each in capture(data, name="a") if Header.read(each).kind == BLOCK]
        assert run(ANY_PORT, "out", blocks, replace=True).exit_code == 0
    assert snapshot("out") == {"a": b"part 2", "a.1": b"part 1"}
