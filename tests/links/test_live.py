"""Live feeds of lines and of datagrams: gaps, late receivers, restarts, and their cost."""

import io
import os
import random
import signal
import subprocess
import threading
import time
from itertools import zip_longest

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fountain as library
from fountain.format.packet import Header, parse_packet
from fountain.format.pieces import PIECE, REPAIR, first_piece
from fountain.format.status import STATUS, Status
from support.command import ROOT, fountain, sample, shell
from support.lossy_link import (
    Channel,
    Listening,
    LossyLink,
    Running,
    Sink,
    junk,
    output_of,
    packets_of,
    send_datagrams,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("here")

TEXT = b"".join(b"%d %s\n" % (number, b"x" * (number % 300)) for number in range(3000))


def capture(data, **options):
    link = io.BytesIO()
    library.send(link, io.BytesIO(data), live=True, delay=0.01, **options)
    return packets_of(link.getvalue())


def without(packets, numbers):
    """Return a capture less some pieces, and the repair that could bring them back."""

    def is_lost(header):
        if header.kind == REPAIR:
            return any(0 <= number - first_piece(header) < header.k for number in numbers)
        return header.kind == PIECE and header.key in numbers

    return [packet for packet in packets if not is_lost(Header.read(packet))]


def received(packets, **options):
    out = io.BytesIO()
    receiver = library.receive(io.BytesIO(b"".join(packets)), out, live=True, **options)
    reports = list(receiver)
    return out.getvalue(), reports, receiver.exit_code


def less_holes(data, reports):
    for start, end in sorted((hole for report in reports for hole in report.holes), reverse=True):
        data = data[:start] + (data[end:] if end is not None else b"")
    return data


def carried(packets, **channel):
    link = Channel(**channel)
    return [out for packet in packets for out in link.carry(packet)] + link.flush()


@pytest.mark.parametrize("data", [TEXT, sample(300_000), bytes(300_000), b""], ids=len)
def test_bytes_come_out_in_order_and_once_whatever_the_link_does(data):
    packets = capture(data)
    heard = carried(packets, loss=0.08, duplicate=0.3, reorder=0.3)
    output, (report,), code = received([*heard, *heard])
    assert output == data and code == 0 and report.size == len(data)


@settings(max_examples=25)
@given(st.sets(st.integers(0, 60), min_size=1), st.sampled_from([128, 1452]))
def test_only_whole_lines_come_out_and_the_rest_is_reported(lost, packet_size):
    text = TEXT[: TEXT.index(b"\n", 62 * (packet_size - 67)) + 1]
    output, reports, code = received(without(capture(text, packet_size=packet_size), lost))
    assert set(output.splitlines(keepends=True)) <= set(text.splitlines(keepends=True))
    assert output == less_holes(text, reports) and code == 3
    assert len(text) - len(output) <= len(lost) * (packet_size + 2 * 306)


def test_input_without_line_ends_goes_on_after_a_gap_with_nothing_added():
    data = sample(500_000).replace(b"\n", b" ")
    output, reports, code = received(without(capture(data), {120}))
    assert output == less_holes(data, reports) and len(output) > 300_000 and code == 3


def test_a_lost_start_or_end_is_not_success():
    packets = capture(TEXT)
    output, (gap, _), code = received(packets[len(packets) // 2 :])
    assert gap.holes[0][0] == 0 and output == TEXT[gap.holes[0][1] :] and code == 3
    output, (gap,), code = received(packets[: len(packets) // 2])
    assert gap.holes == [(len(output), None)] and output.endswith(b"\n") and code == 3


@pytest.mark.parametrize("give_up", [0.1, 30])
def test_a_feed_of_which_only_a_status_came_is_a_gap_beside_a_live_one(give_up):
    status = capture(b"lost\n")[0]
    piece = next(packet for packet in capture(b"next\n") if Header.read(packet).kind == PIECE)
    out = io.BytesIO()
    with library.receive("udp://127.0.0.1:0", out, live=True, give_up=give_up) as receiver:
        send_datagrams(receiver.address, [status, piece])
        threading.Timer(
            1, lambda: (send_datagrams(receiver.address, [piece]), receiver.stop())
        ).start()
        assert f"{Header.read(status).set_id:016x}" in [report.id for report in receiver]
    assert out.getvalue() == b"next\n" and receiver.exit_code == 3


def test_bytes_that_do_not_match_the_digest_are_not_success():
    packets = capture(b"right\n", redundancy=0)
    forged = [Header.read(p).pack(p[56:].replace(b"right", b"wrong")) for p in packets]
    _, (gap, _), code = received(forged)
    assert "digest" in gap.reason and code == 3


@pytest.mark.parametrize(("age", "code"), [(3600, 0), (0, 3)])
def test_joining_late_is_no_loss_but_a_start_that_is_lost_on_the_way_is(age, code):
    packets, warnings, out = capture(TEXT[:50_000]), [], io.BytesIO()
    late = [
        Status.read(parse_packet(p))._replace(age=age).pack() if p[5] == STATUS else p
        for p in without(packets, range(10))
        if p[5] != STATUS or Status.read(parse_packet(p)).finished
    ]
    options = {"live": True, "count": 1, "timeout": 5, "warn": warnings.append}
    with library.receive("udp://127.0.0.1:0", out, **options) as receiver:
        send_datagrams(receiver.address, late)
        list(receiver)
    skipped = 50_000 - len(out.getvalue())
    assert out.getvalue() == TEXT[skipped:50_000] and receiver.exit_code == code
    assert warnings == ([] if code else [f"joined a live feed at byte {skipped:,}"])


def test_a_whole_feed_that_falls_into_an_outage_is_reported():
    send = "fountain send -q - --live --delay 1ms"
    feeds = f"echo 1 | {send}; echo 2 | {send} >/dev/null; echo 3 | {send}"
    done = shell(f"({feeds}) | fountain receive - --live", code=3)
    assert done.out == "1\n3\n" and "1 earlier feed" in done.err


def test_a_restarted_receiver_names_what_it_missed_of_a_feed():
    packets = [p for p in capture(TEXT[:50_000], redundancy=0) if p[5] == PIECE]
    with library.receive("udp://127.0.0.1:0", "out") as free:
        address = free.address
    outputs = []
    for part in packets[:10], packets[20:]:
        outputs.append(io.BytesIO())
        with library.receive(address, outputs[-1], live=True, count=1, timeout=0.2) as receiver:
            send_datagrams(address, part)
            reports = list(receiver)
    first, second = (output.getvalue() for output in outputs)
    assert reports[0].holes == [(len(first), 50_000 - len(second))]


@pytest.mark.parametrize(
    ("feeds", "output"),
    [
        ([b"one\ntw", b"three\n"], b"one\ntw\nthree\n"),
        ([b"one", b"", b"two"], b"one\ntwo"),
        ([b"one\n", b"two"], b"one\ntwo"),
        ([b"\0\nbin", b"ary\n"], b"\0\nbinary\n"),
    ],
)
def test_the_last_line_of_a_feed_of_text_is_not_joined_to_the_next_feed(feeds, output):
    assert received([packet for feed in feeds for packet in capture(feed)])[::2] == (output, 0)


def test_two_feeds_at_once_are_not_mixed():
    first, second = sample(100_000, seed=1), sample(100_000, seed=2)
    pairs = zip_longest(capture(first), capture(second), fillvalue=b"")
    assert received([packet for pair in pairs for packet in pair])[0] == first + second


def test_no_part_is_written_of_a_second_feed_that_could_not_be_held():
    first, second = sample(1_000_000, seed=1), sample(1_500_000, seed=2)
    pairs = zip_longest(capture(first), capture(second), fillvalue=b"")
    output, _, code = received([p for pair in pairs for p in pair], max_memory=1 << 20)
    assert output == first and code == 3


def test_junk_does_not_take_the_place_of_the_feed():
    data, flood = sample(100_000), junk()
    mixed = [part for packet in capture(data) for part in (packet, next(flood), next(flood))]
    assert received(mixed, max_sets=8)[::2] == (data, 0)


def test_a_feed_that_only_claims_to_exist_does_not_hold_up_a_real_one():
    claim = Status(1 << 16, 1, live=True, finished=5, position=500, age=3600, interval=60).pack()
    out = io.BytesIO()
    with library.receive("udp://127.0.0.1:0", out, live=True, count=1, timeout=5) as receiver:
        send_datagrams(receiver.address, [claim, *capture(b"real")])
        assert "ended" in [report.status for report in receiver]
    assert out.getvalue() == b"real"


def test_each_kind_of_receiver_says_what_it_passes_over():
    warnings, files = [], io.BytesIO()
    library.send(files, io.BytesIO(b"file"), name="f")
    assert received([files.getvalue()], warn=warnings.append)[::2] == (b"", 3)
    feed = io.BytesIO(b"".join(capture(b"x")))
    assert not list(library.receive(feed, "out", warn=warnings.append))
    assert "passing over files" in warnings[0] and "passing over a live feed" in warnings[-2]


@pytest.mark.parametrize("mistake", ["files", "feed", "key", None])
def test_a_receiver_that_could_use_nothing_that_came_fails_even_when_stopped(mistake):
    live, key = mistake == "files", b"k" * 16 if mistake == "key" else None
    out = io.BytesIO() if live else "out"
    with library.receive("udp://127.0.0.1:0", out, live=live, key=key, warn=print) as receiver:
        if mistake:
            library.send(receiver.address, io.BytesIO(b"x\n"), live=mistake == "feed")
        receiver.stop()
        assert not list(receiver)
    assert receiver.exit_code == (3 if mistake else 0)
    assert bool(receiver.stats.last_alert) == bool(mistake)


def test_a_feed_of_release_1_0_still_decodes_and_in_whole_lines():
    text = b"".join(b"%d\n" % number for number in range(1, 1001))
    path = ROOT / "fixtures/links/feed.capture"
    assert fountain("decode", path, "-o", "-").stdout == text
    packets = packets_of(path.read_bytes())
    assert received(packets)[::2] == (text, 0)
    output, reports, code = received([p for p in packets if Header.read(p).stripe != 2])
    assert output == less_holes(text, reports) and 800 < len(text) - len(output) < 900
    assert set(output.split()) < set(text.split()) and code == 3


@pytest.mark.parametrize("options", [(), ("--key", "key", "--packet-size", 256)], ids=len)
def test_datagrams_of_any_size_keep_their_bounds_through_loss(options):
    with open("key", "wb") as key:
        key.write(sample(32))
    draw = random.Random(0)
    sizes = [0, 0, 1, 1381, 1382, 9000, 65_507, *(draw.randrange(1400) for _ in range(200))]
    datagrams = [draw.randbytes(size) for size in sizes]
    with (
        Sink() as sink,
        Listening("--to", sink.address, "--count", 1, *options[:2]) as receiver,
        LossyLink(receiver.address, loss=0.1, duplicate=0.1) as link,
        Listening(*FROM, *options, verb="send", address=link.address) as sender,
    ):
        send_datagrams(sender.address, datagrams)
        wait_until(lambda: len(sink.datagrams) >= len(datagrams))
        sender.stop(code=0)
        receiver.finish()
    assert sorted(datagram for _, datagram in sink.datagrams) == sorted(datagrams)
    assert link.largest <= (256 if options else 1452)


FROM = ("--from", "udp://127.0.0.1:0")


def test_a_datagram_waits_neither_for_repair_nor_for_a_lost_one():
    with (
        Sink() as sink,
        Listening("--to", sink.address, "--count", 1) as receiver,
        LossyLink(receiver.address, lambda one: (one.kind, one.key) == (PIECE, 0)) as link,
        Listening(*FROM, "--delay", 600, verb="send", address=link.address) as sender,
    ):
        send_datagrams(sender.address, [b"lost", b"prompt"])
        wait_until(lambda: sink.datagrams)
        sender.stop(code=0)
        receiver.finish()
    assert [datagram for _, datagram in sink.datagrams] == [b"prompt", b"lost"]


def test_lines_are_sent_on_as_a_datagram_each():
    with Sink() as sink:
        (report,) = library.receive(io.BytesIO(b"".join(capture(b"a\nb\rc\nd"))), sink.address)
        wait_until(lambda: len(sink.datagrams) == 3)
    assert [datagram for _, datagram in sink.datagrams] == [b"a\n", b"b\rc\n", b"d"]
    assert report.status == "ended"


def test_an_end_that_would_hear_itself_is_refused():
    with library.receive("udp://127.0.0.1:0", "out") as free:
        own = free.address
    assert "its own packets" in fountain("receive", own, "--to", own, code=2).err
    assert "its own packets" in fountain("send", own, "--from", own, code=2).err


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
def test_output_resumes_after_a_cut_and_after_a_restart_and_no_line_is_joined_to_another():
    with Listening("--live") as receiver, LossyLink(receiver.address) as link:
        output = output_of(receiver)
        with Running("send", link.address, "--live", stdin=subprocess.PIPE) as sender:
            sender.process.stdin.write(b"first\nprompt")
            output.wait_for(b"first\n")
            time.sleep(1.5)
            link.is_cut = True
            sender.process.stdin.write(b" lost\n")
            time.sleep(1)
            link.is_cut = False
            sender.process.stdin.write(b"second\n")
            output.wait_for(b"second\n")
        library.send(link.address, io.BytesIO(b"third\n"), live=True)
        output.wait_for(b"third\n")
        err = receiver.stop(code=3).err
    assert output.join() == [b"first\n", b"prompt\n", b"second\n", b"third\n"]
    assert "bytes 12-17 of the live feed are lost" in err and "no end mark" in err


@pytest.mark.slow
def test_heartbeats_outlast_the_timeout_and_a_signal_still_sends_what_was_read():
    out = io.BytesIO()
    with (
        library.receive("udp://127.0.0.1:0", out, live=True, count=1, timeout=0.8) as receiver,
        LossyLink(receiver.address) as link,
        Running("send", link.address, "--live", "--delay", 30, stdin=subprocess.PIPE) as sender,
    ):
        wait_until(lambda: link.datagrams)
        sender.process.stdin.write(b"last words")
        threading.Timer(1.2, sender.process.terminate).start()
        assert [report.status for report in receiver] == ["ended"]
        sender.finish(code=128 + signal.SIGTERM)
    assert out.getvalue() == b"last words" and receiver.exit_code == 0


def test_input_without_line_ends_flows_before_it_ends():
    with (
        Listening("--live") as receiver,
        Running("send", receiver.address, "--live", stdin=subprocess.PIPE) as sender,
    ):
        sender.process.stdin.write(b"...")
        assert receiver.process.stdout.read(3) == b"..."
