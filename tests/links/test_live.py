"""Live feeds: gaps, late receivers, restarted senders, and what they cost on the wire."""

import io
import os
import signal
import subprocess
import threading
import time
from itertools import zip_longest
from statistics import median

import pytest

import fountain as library
from fountain.format.packet import BLOCK, Header, parse_packet
from fountain.format.status import STATUS, Status
from support.command import fountain, sample, shell
from support.lossy_link import (
    Channel,
    LineReader,
    Listening,
    LossyLink,
    Running,
    junk,
    packets_of,
    send_datagrams,
)

pytestmark = pytest.mark.usefixtures("here")


def line(number):
    return f"{number:099}\n".encode()


def capture(data, **options):
    """Return the packets of a feed whose stripes have about 24 KB."""
    link = io.BytesIO()
    library.send(link, io.BytesIO(data), live=True, rate=1e8, delay=0.001, loss=0.1, **options)
    return packets_of(link.getvalue())


def without(packets, *stripes):
    return [p for p in packets if p[5] != BLOCK or Header.read(p).stripe not in stripes]


def received(packets, **options):
    out = io.BytesIO()
    receiver = library.receive(io.BytesIO(b"".join(packets)), out, live=True, **options)
    reports = list(receiver)
    return out.getvalue(), reports, receiver.exit_code


def output_of(receiver):
    pipe, receiver.process.stdout = receiver.process.stdout, None
    return LineReader(io.BufferedReader(pipe))


@pytest.mark.slow
def test_a_slow_feed_is_timely_cheap_and_whole_through_loss():
    count, written = 25, []
    with (
        Listening("--live", "--count", 1) as receiver,
        LossyLink(receiver.address, loss=0.1) as link,
    ):
        output = output_of(receiver)
        with Running(
            "send", link.address, "--live", "--loss", "10%", stdin=subprocess.PIPE
        ) as sender:
            while not link.datagrams:
                time.sleep(0.01)
            for number in range(count):
                sender.process.stdin.write(line(number))
                written.append(time.monotonic())
                time.sleep(0.1)
            sender.finish()
        receiver.finish()
    assert output.join() == [line(number) for number in range(count)]
    delays = [came - sent for (came, _), sent in zip(output.lines, written, strict=True)]
    assert median(delays) < 0.2
    assert link.bytes <= 20 * 100 * count


@pytest.mark.slow
def test_a_feed_of_a_megabyte_a_second_costs_at_most_1_6_times_its_bytes():
    data, out = sample(1_500_000), io.BytesIO()
    reader, writer = os.pipe()

    def write():
        start = time.monotonic()
        with open(writer, "wb", buffering=0) as pipe:
            for offset in range(0, len(data), 10_000):
                time.sleep(max(0, start + offset / 1e6 - time.monotonic()))
                pipe.write(data[offset : offset + 10_000])

    with library.receive("udp://127.0.0.1:0", out, live=True, count=1, timeout=5) as receiver:
        with LossyLink(receiver.address, loss=0.1) as link, open(reader, "rb") as pipe:
            threading.Thread(target=write).start()
            library.send(link.address, pipe, live=True, loss=0.1)
        (report,) = receiver
    assert out.getvalue() == data and 0.07 < report.loss < 0.13
    assert link.bytes <= 1.6 * len(data)


@pytest.mark.slow
def test_output_resumes_after_a_cut_and_after_a_restart():
    with Listening("--live") as receiver, LossyLink(receiver.address) as link:
        output = output_of(receiver)
        with Running("send", link.address, "--live", stdin=subprocess.PIPE) as sender:
            sender.process.stdin.write(b"first\n")
            output.wait_for(b"first\n")
            link.is_cut = True
            sender.process.stdin.write(b"lost\n")
            time.sleep(1)
            link.is_cut = False
            mended = time.monotonic()
            sender.process.stdin.write(b"second\n")
            assert output.wait_for(b"second\n") - mended < 1
        restarted = time.monotonic()
        library.send(link.address, io.BytesIO(b"third\n"), live=True)
        assert output.wait_for(b"third\n") - restarted < 1
        err = receiver.stop(code=3).err
    assert output.join() == [b"first\n", b"second\n", b"third\n"]
    assert "bytes 6-10 of the live feed are lost" in err and "no end mark" in err


@pytest.mark.slow
def test_heartbeats_outlast_the_timeout_and_a_signal_still_sends_what_was_read():
    out = io.BytesIO()
    with (
        library.receive("udp://127.0.0.1:0", out, live=True, count=1, timeout=0.8) as receiver,
        LossyLink(receiver.address) as link,
        Running("send", link.address, "--live", "--delay", 3, stdin=subprocess.PIPE) as sender,
    ):
        while not link.datagrams:
            time.sleep(0.01)
        sender.process.stdin.write(b"last words")
        threading.Timer(1.2, sender.process.terminate).start()
        assert [report.status for report in receiver] == ["ended"]
        sender.finish(code=128 + signal.SIGTERM)
    assert out.getvalue() == b"last words" and receiver.exit_code == 0


def test_bytes_come_out_in_order_and_once_whatever_the_link_does():
    data = sample(300_000)
    packets = capture(data)
    channel = Channel(loss=0.05, duplicate=0.3, reorder=0.3)
    carried = [out for packet in packets for out in channel.carry(packet)] + channel.flush()
    output, (report,), code = received([*carried, *packets])
    assert output == data and code == 0 and report.size == len(data)


def test_a_lost_stripe_is_skipped_with_no_zeros_and_reported():
    data = sample(200_000)
    packets = capture(data)
    output, (gap, _), code = received(without(packets, 2, 3))
    ((start, end),) = gap.holes
    assert 0 < start < end < len(data) and code == 3
    assert output == data[:start] + data[end:]


def test_a_lost_beginning_or_end_is_a_gap():
    data = sample(200_000)
    packets = capture(data)
    last = max(Header.read(packet).stripe for packet in packets)
    output, (first_gap, last_gap, _), code = received(without(packets, 0, last))
    assert first_gap.holes[0][0] == 0 and last_gap.holes[0][1] == len(data) and code == 3
    assert output == data[first_gap.holes[0][1] : last_gap.holes[0][0]]


def test_a_feed_that_is_cut_short_is_not_success():
    packets = capture(sample(200_000))
    _, (gap,), code = received(packets[: len(packets) // 2])
    assert gap.holes[0][1] is None and code == 3


def test_joining_late_is_no_loss():
    data, warnings = sample(200_000), []
    packets = capture(data)
    late = [
        Status.read(parse_packet(packet))._replace(age=3600).pack()
        if packet[5] == STATUS
        else packet
        for packet in packets[len(packets) // 2 :]
    ]
    output, _, code = received(late, warn=warnings.append)
    assert output and data.endswith(output) and code == 0
    assert warnings == [f"joined a live feed at byte {len(data) - len(output):,}"]


def test_two_feeds_at_once_are_not_mixed():
    first, second = sample(100_000, seed=1), sample(100_000, seed=2)
    pairs = zip_longest(capture(first), capture(second), fillvalue=b"")
    assert received([packet for pair in pairs for packet in pair])[0] == first + second


def test_junk_does_not_take_the_place_of_the_feed():
    data, flood = sample(100_000), junk()
    mixed = [part for packet in capture(data) for part in (packet, next(flood), next(flood))]
    assert received(mixed, max_sets=8)[::2] == (data, 0)


def test_a_feed_that_only_claims_to_exist_does_not_hold_up_a_real_one():
    claim = Status(1 << 16, 1, live=True, finished=5, position=500, age=3600, interval=60).pack()
    out = io.BytesIO()
    with library.receive("udp://127.0.0.1:0", out, live=True, count=1, timeout=2) as receiver:
        send_datagrams(receiver.address, [claim, *capture(b"real")])
        start = time.monotonic()
        assert "ended" in [report.status for report in receiver]
    assert out.getvalue() == b"real" and time.monotonic() - start < 2


def test_the_commands_work_over_a_pipe_and_a_capture_is_a_stream():
    text = b"".join(map(line, range(50)))
    feed = "{ head -c 100; sleep 0.05; cat; } | fountain send - --live --delay 20ms"
    done = shell(f"{feed} | tee capture | fountain receive - --live", input=text)
    assert done.stdout == text
    assert fountain("decode", "capture", "-o", "-").stdout == text


def test_each_kind_of_receiver_says_what_it_passes_over():
    warnings, files = [], io.BytesIO()
    library.send(files, io.BytesIO(b"file"), name="f")
    assert received([files.getvalue()], warn=warnings.append)[::2] == (b"", 3)
    assert not list(
        library.receive(io.BytesIO(b"".join(capture(b"x"))), "out", warn=warnings.append)
    )
    assert "passing over files" in warnings[0] and "passing over a live feed" in warnings[-1]
