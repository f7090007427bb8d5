"""send and receive of files, through the commands, real sockets and a lossy link."""

import os
import random
import signal
import socket
import subprocess
import threading
import time
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import BLOCK, Header
from fountain.format.status import STATUS, Status
from support.command import fountain, make_file, sample, shell, snapshot
from support.lossy_link import (
    STOP,
    Listening,
    LossyLink,
    Running,
    packets_of,
    port_of,
    send_datagrams,
)
from support.systems import IS_WINE, native

pytestmark = pytest.mark.usefixtures("here")

FAST = ("--rate", "20Mbit" if IS_WINE else "400Mbit")
RATE = 50_000_000


@pytest.fixture
def sink():
    """The address of a socket that nobody reads."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        yield f"udp://127.0.0.1:{sock.getsockname()[1]}"


def make_files(sizes):
    os.mkdir("in")
    for number, size in enumerate(sizes):
        make_file(f"in/{number:03}", size, seed=number)
    return sorted(map(str, Path("in").iterdir()))


def test_200_files_back_to_back_cross_bursts_duplicates_and_reordering():
    draw = random.Random(0)
    files = make_files([0, 1, 5_000_000, *(int(10 ** draw.uniform(0, 5.7)) for _ in range(197))])
    with Listening("-o", "out", "--count", 200, "--timeout", 20, "--json", "--no-sync") as receiver:
        channel = {"loss": 0.1, "burst": 20, "duplicate": 0.02, "reorder": 0.05}
        with LossyLink(receiver.address, **channel) as link:
            fountain("send", link.address, *files, "--loss", "10%", *FAST)
            reports = receiver.finish().reports
    assert snapshot("out") == snapshot("in")
    assert link.largest <= 1452
    assert sorted(report["name"] for report in reports) == sorted(os.listdir("in"))
    (largest,) = (report for report in reports if report["size"] == 5_000_000)
    assert 0.05 < largest["loss"] < 0.15 and largest["number"] == 3


def test_a_file_of_many_stripes_arrives():
    data = make_file("f", 7_200_000)
    with open("link", "w+b") as link:
        (sent,) = library.send(link, "f", packet_size=128, redundancy=6, rate=4 * RATE)
        link.seek(0)
        (report,) = library.receive(link, "out", sync=False)
    assert sent.k * 72 < len(data) / 3 and sent.m == pytest.approx(0.06 * sent.k, abs=1)
    assert report.xxh128 == sent.xxh128 and snapshot("out") == {"f": data}


@pytest.mark.parametrize("repair", [{}, {"loss": 0.01}], ids=str)
def test_one_small_file_alone_survives_a_burst(repair):
    data = make_file("note", 100)
    lost = iter(range(20))
    with library.receive("udp://127.0.0.1:0", "out", count=1, timeout=10) as receiver:
        drops = lambda header: header.kind == BLOCK and next(lost, None) is not None  # noqa: E731
        with LossyLink(receiver.address, drops) as link:
            library.send(link.address, "note", **repair)
            (report,) = receiver
    assert Path(report.output).read_bytes() == data and next(lost, None) is None


def test_lost_and_unseen_files_are_reported_while_the_receiver_stays_up():
    files = make_files([50_000] * 4)

    def drops(header):
        number = header.set_id % 65_536
        return header.kind == BLOCK and (number == 3 or (number == 1 and header.key > 10))

    with Listening("-o", "out", "--give-up", "200ms") as receiver:
        with LossyLink(receiver.address, drops) as link:
            fountain("send", link.address, *files, *FAST)
        lines = [receiver.process.stdout.readline().decode() for _ in range(4)]
        assert receiver.process.poll() is None
        receiver.stop(code=3)
    assert sorted(os.listdir("out")) == ["000", "002"]
    assert native("000: received as out/000") in lines[0] and "0.0% of the packets lost" in lines[0]
    assert "file 2 " in lines[2] and "too few packets came (11 packets came" in lines[2]
    assert "file 4 " in lines[3] and "LOST: no packet came" in lines[3]


def test_lost_files_make_up_the_count_only_when_nothing_else_is_on_its_way():
    make_file("slow", 100_000)
    gone = Status(sender=1 << 16, sets=2, ended=True, finished=2).pack()
    receiver = library.receive("udp://127.0.0.1:0", "out", count=2, give_up=0.05)
    with receiver, LossyLink(receiver.address) as link:
        sending = threading.Thread(target=lambda: library.send(link.address, "slow", rate=2e5))
        sending.start()
        while not link.datagrams:
            time.sleep(0.01)
        send_datagrams(receiver.address, [gone])
        assert sorted(report.status for report in receiver) == ["arrived", "lost", "lost"]
        sending.join()
    assert receiver.exit_code == 3


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_receiver_with_0_when_all_has_arrived(number):
    data = make_file("f", 100_000)
    with Listening("-o", "out") as receiver:
        library.send(receiver.address, "f")
        receiver.stop(code=0, number=number)
    assert snapshot("out") == {"f": data}


@pytest.mark.parametrize("number", [9, 15], ids=["SIGKILL", "SIGTERM"])
@pytest.mark.needs("signals")
def test_a_sender_that_dies_leaves_no_file_and_its_unsent_files_are_reported(number):
    files = make_files([17_000_000, 10])
    with library.receive("udp://127.0.0.1:0", "out", timeout=0.4) as receiver:
        with LossyLink(receiver.address) as link, Running("send", link.address, *files) as sender:
            while link.datagrams < 100:
                time.sleep(0.01)
            sender.stop(code=None, number=number)
        reports = list(receiver)
    assert [(report.status, report.number) for report in reports] == [("lost", 1), ("lost", 2)]
    assert receiver.exit_code == 3 and not os.listdir("out")


def test_silence_or_too_few_files_is_not_success():
    done = fountain("receive", "udp://127.0.0.1:0", "-o", "out", "--timeout", "50ms", code=3)
    assert "no sender of files was heard" in done.err and "rp_filter" in done.err
    make_file("f", 10)
    done = shell("fountain send - f | fountain receive - -o out --count 2 -q", code=3)
    assert "only 1 of 2 files" in done.err


def test_interleaved_senders_and_a_plain_stream_all_arrive():
    files = make_files([600_000] * 3)
    with Listening("-o", "out", "--count", 3, "--timeout", 20) as receiver:
        with (
            Running("send", receiver.address, files[0], "--rate", "20Mbit") as first,
            Running("send", receiver.address, files[1], "--rate", "20Mbit") as second,
        ):
            stream = fountain("encode", files[2], "-o", "-").stdout
            send_datagrams(receiver.address, packets_of(stream))
            first.finish()
            second.finish()
        receiver.finish()
    assert snapshot("out") == snapshot("in")


def test_late_receivers_of_an_endless_sender_finish_with_at_most_twice_the_packets(sink):
    files = make_files([700_000, 300_000, 20])
    data_packets = sum(-(-os.path.getsize(file) // 1396) for file in files)
    with (
        LossyLink(sink, keep=True) as tap,
        Running("send", tap.address, *files, "--endless", *FAST) as sender,
    ):
        while len(tap.capture) < 8 * data_packets:
            time.sleep(0.01)
        sender.stop(code=128 + STOP)
    datagrams = [datagram for _, datagram in tap.capture]
    blocks = [Header.read(datagram) for datagram in datagrams if datagram[5] == BLOCK]
    assert len(set(blocks)) == len(blocks)
    for seed, start in enumerate([0, 500, 1700]):
        draw = random.Random(seed)
        heard = [datagram for datagram in datagrams[start:] if draw.random() >= 0.2]
        Path("heard").write_bytes(b"".join(heard[: 2 * data_packets]))
        with open("heard", "rb") as pipe:
            assert len(list(library.receive(pipe, f"out{seed}", count=3))) == 3
        assert snapshot(f"out{seed}") == snapshot("in")


def test_an_endless_sender_does_not_deliver_again_a_file_that_was_taken_away():
    make_file("f", 5000)
    with (
        Listening("-o", "out") as receiver,
        LossyLink(receiver.address) as link,
        Running("send", link.address, "f", "--endless") as sender,
    ):
        assert b"received" in receiver.process.stdout.readline()
        os.remove("out/f")
        seen = link.datagrams
        while link.datagrams < seen + 60:
            time.sleep(0.01)
        assert receiver.stop().stdout == b"" and not os.listdir("out")
        make_file("f", 5000, seed=1)
        assert "f changed" in sender.finish(code=4).err


@pytest.mark.needs("links")
def test_nothing_is_replaced_and_an_identical_file_or_folder_counts_as_received():
    os.makedirs("album/inner")
    os.makedirs("out")
    os.mkdir("elsewhere")
    os.symlink("../elsewhere/a.txt", "out/a.txt")
    os.symlink("../elsewhere", "out/album")

    def send(text):
        Path("a.txt").write_text(text)
        Path("album/inner/b").write_text(text)
        with open("link", "w+b") as link:
            library.send(link, ["a.txt", "album"])
            link.seek(0)
            reports = sorted(library.receive(link, "out"), key=lambda report: report.number)
        return [(report.output, report.already_there) for report in reports]

    assert send("one") == [("out/a.1.txt", False), ("out/album.1", False)]
    assert send("two") == [("out/a.2.txt", False), ("out/album.2", False)]
    assert send("two") == [("out/a.2.txt", True), ("out/album.2", True)]
    assert send("one") == [("out/a.3.txt", False), ("out/album.3", False)]
    assert not os.listdir("elsewhere")
    assert Path("out/a.1.txt").read_text() == Path("out/album.1/inner/b").read_text() == "one"
    assert Path("out/a.2.txt").read_text() == Path("out/album.2/inner/b").read_text() == "two"
    assert len(os.listdir("out")) == 8


@pytest.mark.needs("any name")
def test_a_file_keeps_its_mode_time_and_any_name():
    name = os.fsdecode(b"caf\xe9 \x1b[31m\n" + b"x" * 240)
    make_file(name, 10)
    os.chmod(name, 0o640)
    os.utime(name, ns=(0, 1_500_000_000_123_456_789))
    os.mkdir("out")
    Path("out", name).write_text("another")
    done = shell('fountain send - "$NAME" | fountain receive - -o out', env={"NAME": name})
    assert "\x1b" not in done.out + done.err and done.out.count("\n") == 1
    (new,) = set(os.listdir("out")) - {name}
    status = os.stat(f"out/{new}")
    assert (status.st_mode & 0o777, status.st_mtime_ns) == (0o640, 1_500_000_000_123_456_789)


@pytest.mark.needs("special files")
def test_an_input_that_fails_does_not_stop_the_others_and_is_reported_at_both_ends():
    make_file("a", 10)
    make_file("c", 10)
    with socket.socket(socket.AF_UNIX) as unreadable:
        unreadable.bind("b")
        sent = fountain("send", "-", "a", "b", "c", code=4)
    assert "cannot open b" in sent.err
    received = fountain("receive", "-", "-o", "out", "-q", input=sent.stdout, code=3)
    assert "file 2 " in received.err and sorted(os.listdir("out")) == ["a", "c"]


def test_a_capture_is_a_stream_that_decode_reads(sink):
    data = make_file("f", 300_000)
    Path("key").write_bytes(sample(32))
    with LossyLink(sink, keep=True) as link:
        library.send(link.address, "f", key="key", rate=RATE)
    assert {datagram[5] for _, datagram in link.capture} == {BLOCK, STATUS}
    assert link.largest == 1452
    capture = b"".join(datagram for _, datagram in link.capture)
    assert fountain("decode", "-", "-o", "-", input=capture).stdout == data


def test_the_pace_is_even_and_keeps_to_the_rate(sink):
    make_file("f", 400_000)
    rate = 1_000_000
    with LossyLink(sink, keep=True) as link:
        start = time.monotonic()
        library.send(link.address, "f", rate=rate)
    sent = 0
    for moment, datagram in link.capture:  # a busy machine can make them late, but never early
        assert sent <= (moment - start + 0.005) * rate
        sent += len(datagram) + 28


def test_ipv6_and_an_interface():
    try:
        receiver = library.receive("udp://[::1]:0", "out", count=1, timeout=10, interface="lo")
    except library.FountainError as error:
        pytest.skip(str(error))
    data = make_file("f", 100_000)
    with receiver:
        library.send(receiver.address, "f", interface="lo", ttl=1, packet_size=9000)
        assert [report.status for report in receiver] == ["arrived"]
    assert snapshot("out") == {"f": data}


@pytest.mark.needs("special files")
def test_a_serial_line_must_be_in_raw_mode():
    import tty

    data = make_file("f", 2000)
    controller, line = os.openpty()
    assert "stty raw" in fountain("send", "-", "f", stdout=line, code=2).err
    tty.setraw(line)
    with Running("receive", "-", "-o", "out", "--count", 1, stdin=line) as receiver:
        os.write(controller, fountain("send", "-", "f", "-r", 0).stdout)
        receiver.finish()
    os.close(controller)
    os.close(line)
    assert snapshot("out") == {"f": data}


@pytest.mark.needs("signals")
def test_an_overflow_of_the_socket_buffer_is_named():
    with Listening("-o", "out", "-q") as receiver:
        receiver.process.send_signal(signal.SIGSTOP)
        send_datagrams(receiver.address, [bytes(60_000)] * 1000)
        receiver.process.send_signal(signal.SIGCONT)
        err = receiver.stop(code=3).err
    assert "buffer" in err and "overflowed" in err and "--rate" in err


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("send udp://127.0.0.1:PORT", 2, "name the files"),
        ("send udp://127.0.0.1:PORT f absent", 4, "absent"),
        ("send udp://127.0.0.1:PORT f -r 10 --loss 5%", 2, "-r and --loss"),
        ("send udp://127.0.0.1:PORT - --endless", 2, "--endless"),
        ("receive udp://127.0.0.1:0", 2, "-o DIR"),
        ("receive udp://127.0.0.1:0 -o f", 4, "f"),
        ("receive udp://127.0.0.1:0 -o out --live", 2, "standard output"),
    ],
)
def test_a_wrong_command_says_why(arguments, code, words, sink):
    arguments = arguments.replace("PORT", str(port_of(sink)))
    make_file("f", 1)
    assert words in fountain(*arguments.split(), code=code, stdin=subprocess.DEVNULL).err


@pytest.mark.parametrize(
    ("address", "options", "words"),
    [
        ("127.0.0.1:PORT", {}, "udp://10.0.0.2:9000"),
        ("udp://127.0.0.1", {}, "not an address"),
        ("udp://::1:PORT", {}, "not an address"),
        ("udp://127.0.0.1:70000", {}, "at most 65535"),
        ("udp://127.0.0.1:0", {}, "not sent to"),
        ("udp://127.0.0.1:PORT", {"interface": "no-such"}, "no network interface"),
        ("udp://127.0.0.1:PORT", {"ttl": 256}, "ttl takes"),
        ("udp://127.0.0.1:PORT", {"loss": 0.95}, "loss takes"),
        ("udp://127.0.0.1:PORT", {"rate": 0}, "rate takes"),
        ("udp://127.0.0.1:PORT", {"packet_size": 70_000}, "packet_size takes"),
        ("udp://127.0.0.1:PORT", {"delay": 1}, "delay does not apply"),
        ("udp://127.0.0.1:PORT", {"key": b"short"}, "a key has 16"),
    ],
)
def test_a_wrong_call_says_why(address, options, words, sink):
    address = address.replace("PORT", str(port_of(sink)))
    make_file("f", 1)
    with pytest.raises(library.UsageError, match=words):
        library.send(address, "f", **options)


def test_a_port_is_taken_once_and_given_back_on_closing():
    receiver = library.receive("udp://127.0.0.1:0", "out")
    with receiver, pytest.raises(library.StorageError, match="cannot listen on"):
        library.receive(receiver.address, "out")
    library.receive(receiver.address, "out").close()
