"""Several runs of a sender: their numbers go on, every gap is named, and tries add up."""

import io
import os
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fountain as library
from fountain.context import Context
from fountain.format.packet import BLOCK, Header
from fountain.format.status import STATUS, Status
from fountain.links import file_receiver, file_sender, senders
from fountain.links import ledger as ledgers
from fountain.links.senders import Ranges
from support.command import ROOT, fountain, make_file, snapshot
from support.lossy_link import (
    Channel,
    Listening,
    LossyLink,
    Sink,
    packets_of,
    send_datagrams,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def sent():
    """A function that sends to one address, and returns the datagrams that came there."""
    with Sink() as sink:

        def send(*sources, **options):
            stats = library.Stats()
            library.send(sink.address, sources, rate=1e8, stats=stats, **options)
            wait_until(lambda: len(sink.datagrams) == stats.packets)
            datagrams, sink.datagrams = sink.datagrams, []
            return [datagram for _, datagram in datagrams]

        yield send


def received(*runs, folder="out", **options):
    link = io.BytesIO(b"".join(packet for run in runs for packet in run))
    receiver = library.receive(link, folder, sync=False, warn=lambda _: None, **options)
    return sorted((report.number, report.status) for report in receiver), receiver.exit_code


def lossy(packets, loss, seed=0):
    channel = Channel(loss, seed=seed)
    return [packet for packet in packets if not channel.loses()]


def three_runs(sent):
    for name in "abc":
        make_file(name, 100, seed=ord(name))
    return sent("a"), sent("b"), sent("c")


def test_a_run_that_falls_into_an_outage_is_reported_until_its_file_is_sent_again(sent):
    first, second, third = three_runs(sent)
    assert received(first, third) == ([(1, "arrived"), (2, "lost"), (3, "arrived")], 3)
    assert received(second, third) == ([(2, "arrived"), (3, "arrived")], 0)
    assert received(first, third, sent("b"))[1] == 0


def test_files_that_are_sent_again_are_owed_and_those_between_them_are_not(sent):
    three_runs(sent)
    again = sent("c", "a")
    assert received(again) == ([(1, "arrived"), (3, "arrived")], 0)
    statuses = [packet for packet in again if packet[5] == STATUS]
    assert received(statuses[-1:]) == ([(1, "lost"), (3, "lost")], 3)


def test_a_status_fits_the_smallest_packet_however_many_files_are_sent_again(sent):
    options = {"packet_size": 128, "key": bytes(range(40, 60))}
    for name in "abcde":
        make_file(name, 10)
    sent(*"abcde", **options)
    again = sent(*"ace", **options)
    assert max(map(len, again)) <= 128
    assert received(again, key=options["key"]) == ([(n, "arrived") for n in (1, 6, 7)], 0)


def test_a_receiver_names_what_was_sent_while_it_was_down_and_only_once(sent):
    first, _, third = three_runs(sent)
    with library.receive("udp://127.0.0.1:0", "out") as free:
        address = free.address

    def listen(datagrams):
        with library.receive(address, "out", timeout=0.1) as receiver:
            send_datagrams(address, datagrams)
            return sorted((report.number, report.status) for report in receiver)

    assert listen(first) == [(1, "arrived")]
    assert listen(third) == [(2, "lost"), (3, "arrived")]
    assert listen(third[-1:]) == []


def test_tries_add_up_whatever_repair_each_has(sent):
    data = make_file("f", 200_000)
    make_file("other", 10)
    tries = [sent("f"), sent("other", "f", redundancy=30), sent("f", redundancy=10)]
    tries = [lossy(packets, 0.5, seed) for seed, packets in enumerate(tries)]
    assert all((1, "lost") in received(one, folder="alone")[0] for one in tries)
    assert received(*tries)[1] == 0 and Path("out/f").read_bytes() == data


def test_a_try_completes_a_file_that_was_reported_as_lost(sent):
    make_file("f", 50_000)
    with library.receive("udp://127.0.0.1:0", "out", give_up=0.01, timeout=5) as receiver:
        send_datagrams(
            receiver.address, [p for p in sent("f") if p[5] != BLOCK or Header.read(p).key < 20]
        )
        assert next(receiver).status == "lost"
        send_datagrams(
            receiver.address,
            [p for p in sent("f") if p[5] != BLOCK or 20 <= Header.read(p).key < 37],
        )
        assert next(receiver).status == "arrived"
        receiver.stop()
        assert not list(receiver) and receiver.exit_code == 0


def test_a_file_that_is_sent_again_is_delivered_again_and_counts_once(sent):
    make_file("a", 10)
    make_file("b", 10)
    first, again, other = sent("a"), sent("a"), sent("b")
    reports, code = received(first, first, again, other, count=2)
    assert [number for number, _ in reports] == [1, 1, 2] and code == 0
    assert received(first, again, count=2)[1] == 3


def test_a_changed_file_or_folder_gets_a_new_number(sent):
    os.makedirs("album/inner")
    make_file("album/inner/f", 10)
    runs = [sent("album", "album/inner/f")]
    before = os.stat("album/inner/f")
    make_file("album/inner/f", 10, seed=1)
    os.utime("album/inner/f", ns=(before.st_atime_ns, before.st_mtime_ns))
    runs += sent("album", "album/inner/f"), sent("album")
    assert [number for number, _ in received(*runs)[0]] == [1, 2, 3, 3, 4]


def test_repeats_are_apart_add_up_and_are_delivered_once(sent, monkeypatch):
    monkeypatch.setattr(file_sender, "_BETWEEN_TRIES", 0.2)
    make_file("f", 100_000)
    start = time.monotonic()
    packets = sent("f", repeat=3)
    assert time.monotonic() - start > 0.4
    assert received(lossy(packets, 0.5)) == received(packets) == ([(1, "arrived")], 0)


def test_a_relay_carries_a_file_that_is_sent_again():
    make_file("f", 5000)
    with (
        library.receive("udp://127.0.0.1:0", "out", timeout=10) as receiver,
        Listening("-o", receiver.address, verb="recode") as relay,
    ):
        for _ in range(2):
            library.send(relay.address, "f")
            os.remove(next(receiver).output)


def test_state_that_is_damaged_or_cannot_be_kept_stops_nothing(sent, monkeypatch):
    make_file("f", 10)
    sent("f")
    (ledger,) = Path(os.environ["XDG_STATE_HOME"]).glob("fountain/links/*.sqlite")
    ledger.write_bytes(b"not a database" * 100)
    warnings = []
    assert received(sent("f", warn=warnings.append))[1] == 0
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("f"))
    assert received(sent("f", warn=warnings.append))[1] == 0
    assert "damaged" in warnings[0] and "cannot keep state" in warnings[1]


@pytest.mark.parametrize("gets_room", [True, False])
def test_a_full_disk_stops_no_sender_and_leaves_no_old_numbers(gets_room, monkeypatch):
    connect, warnings, is_full = ledgers._connect, [], True

    def on_small_disk(path, timeout):
        database = connect(path, timeout)
        if is_full and path != ":memory:":
            database.execute("PRAGMA max_page_count = 6")
        return database

    monkeypatch.setattr(ledgers, "_connect", on_small_disk)
    with closing(ledgers.Ledger("test", Context(warn=warnings.append))) as ledger:
        ledger.record(sets=1)
        ledger.record([ledgers.Numbered(b"%099d" % n, b"", n) for n in range(999)], sets=999)
        is_full = not gets_room
        ledger.record(sets=1000)
        assert len(ledger.files()) == 999 and len(warnings) == 1 and "full" in warnings[0]
    with closing(ledgers.Ledger("test", Context())) as ledger:
        assert ledger.fact("sets", None) == (1000 if gets_room else None)


def test_state_that_is_put_back_from_a_backup_hides_no_file(sent):
    make_file("a", 10)
    make_file("b", 10, seed=1)
    runs = [sent(io.BytesIO(b""))]
    (ledger,) = Path(os.environ["XDG_STATE_HOME"]).glob("fountain/links/*.sqlite")
    backup = ledger.read_bytes()
    runs.append(sent("a"))
    ledger.write_bytes(backup)
    received(*runs, sent("b"))
    assert {"a", "b"} < set(os.listdir("out"))


@pytest.fixture
def heard(monkeypatch):
    """A function that starts a receiver at one address, and gives it datagrams after pauses."""
    for module in file_receiver, senders:
        monkeypatch.setattr(module, "NOTABLE_SILENCE", 0.05)
    with library.receive("udp://127.0.0.1:0", "out") as free:
        address = free.address

    def hear(*bursts):
        def send():
            for burst in bursts:
                send_datagrams(address, [p.pack() if isinstance(p, Status) else p for p in burst])
                time.sleep(0.15)
            receiver.stop()

        warnings = []
        with library.receive(address, "out", give_up=0.01, warn=warnings.append) as receiver:
            threading.Thread(target=send).start()
            reports = [(report.number, report.status) for report in receiver]
        return reports, receiver.exit_code, "\n".join(warnings)

    return hear


def test_a_number_that_is_used_again_after_a_restore_hides_no_loss(sent, heard):
    make_file("a", 10)
    make_file("b", 10, seed=1)
    first = sent(io.BytesIO(b""))
    (ledger,) = Path(os.environ["XDG_STATE_HOME"]).glob("fountain/links/*.sqlite")
    backup = ledger.read_bytes()
    second = sent("a")
    ledger.write_bytes(backup)
    reports, code, warnings = heard(first + second, sent("b")[-1:])
    assert reports == [(1, "arrived"), (2, "arrived"), (2, "lost")]
    assert code == 3 and "numbers twice" in warnings


def test_two_senders_with_copies_of_one_state_are_noticed(heard):
    one, other = (Status(1 << 16, 0, run=run) for run in (1, 2))
    assert heard([one, other, one], [other])[1] == 0
    _, code, warnings = heard([one, other], [one, other])
    assert code == 3 and "numbers twice" in warnings


def test_a_watcher_that_breaks_off_for_good_is_reported_once(heard):
    watcher = Status(1 << 16, 4, finished=4, start=4, run=1, watching=True)
    restarted = watcher._replace(run=2, ended=True)
    assert heard([watcher] * 2, [restarted])[1] == 0
    _, code, warnings = heard([watcher._replace(run=3)] * 2)
    assert code == 3 and "from number 5 on" in warnings
    assert heard([])[1] == 0


def test_a_watcher_that_vanishes_while_the_receiver_is_down_is_reported(heard):
    assert heard([Status(1 << 16, 0, run=1, interval=60, watching=True)] * 2)[1] == 0
    assert heard([])[1] == 3


def test_what_was_sent_before_the_receiver_began_does_not_point_to_the_packet_size(heard):
    reports, _, warnings = heard([Status(1 << 16, 1, finished=1, run=1)] * 5)
    assert reports == [(1, "lost")] and "packet_size" not in warnings


def test_a_run_beside_another_is_a_sender_of_its_own(sent):
    make_file("f", 10)
    first = Header.read(sent("f")[0]).set_id
    (ledger,) = Path(os.environ["XDG_STATE_HOME"]).glob("fountain/links/*.sqlite")
    holder = sqlite3.connect(ledger)
    holder.execute("BEGIN EXCLUSIVE")
    assert Header.read(sent("f")[0]).set_id != first
    holder.close()
    assert Header.read(sent("f")[0]).set_id == first


def test_a_path_that_takes_only_heartbeats_points_to_the_packet_size():
    make_file("f", 100_000)
    with Listening("-o", "out") as receiver:
        with LossyLink(receiver.address, lambda header: header.size > 1400) as link:
            library.send(link.address, "f")
        assert "--packet-size" in receiver.stop(code=3).err


def test_the_captures_of_release_1_0_still_decode():
    text = b"".join(b"%d\n" % number for number in range(1, 1001))
    captures = ROOT / "fixtures/links"
    fountain("receive", "-", "-o", "out", input=(captures / "files.capture").read_bytes())
    assert snapshot("out") == {"report.txt": text, "empty": b"", "album/inner/note": b"hello\n"}
    keyed = (captures / "keyed.capture").read_bytes()
    assert received([keyed], key=b"0123456789abcdef", folder="keyed") == ([(1, "arrived")], 0)
    assert snapshot("keyed") == {"report.txt": text}
    packets = packets_of((captures / "files.capture").read_bytes())
    without_last = [p for p in packets if Header.read(p).set_id % 65_536 != 2]
    assert received(without_last) == ([(1, "arrived"), (2, "arrived"), (3, "lost")], 3)


SPANS = st.lists(st.tuples(st.booleans(), st.builds(range, st.integers(0, 20), st.integers(0, 20))))


@given(SPANS, SPANS)
def test_ranges_behave_as_a_set(first, second):
    def built(steps):
        ranges, model = Ranges(), set()
        for is_added, part in steps:
            (ranges.add if is_added else ranges.discard)(part)
            model = model | set(part) if is_added else model - set(part)
        assert {number for number in range(21) if number in ranges} == model
        return ranges, model

    (ranges, model), (other, other_model) = built(first), built(second)
    rest = ranges - other
    assert [number for part in rest for number in part] == sorted(model - other_model)
    assert rest.edges == sorted(set(rest.edges))
