"""The ends of a link as services: a watched folder, counters, and signals."""

import errno
import io
import json
import os
import re
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import BLOCK, HEADER_SIZE, Header
from fountain.links import outputs, watcher
from support.command import fountain, make_file, sample, snapshot
from support.lossy_link import (
    Listening,
    LossyLink,
    Running,
    Sink,
    output_of,
    wait_until,
)
from support.systems import HAS_LINKS, native

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def box(monkeypatch):
    """The folder `box`, in which files come to rest quickly."""
    monkeypatch.setattr(watcher, "_AT_REST", 0.1)
    monkeypatch.setattr(watcher, "_SHORTEST_PAUSE", 0.02)
    monkeypatch.setattr(watcher, "_ABANDONED", 0)
    os.mkdir("box")


@contextmanager
def watching(address, **options):
    """Watch `box` from a thread. Yields its counters, its warnings and what it yields."""
    from fountain.jobs.send import send_each

    stop, stats, warnings, outcomes = threading.Event(), library.Stats(), [], []
    options |= {"watch": "box", "stop": stop, "stats": stats, "warn": warnings.append}
    thread = threading.Thread(target=lambda: outcomes.extend(send_each(address, **options)))
    thread.start()
    try:
        yield stats, warnings, outcomes
    finally:
        stop.set()
        thread.join()


@pytest.fixture
def sink():
    with Sink() as sink:
        yield sink.address


def names(outcomes):
    return [outcome.name for outcome in outcomes]


def test_a_watched_folder_is_mirrored_under_its_paths_and_goes_on_after_a_restart(box):
    os.makedirs("box/site/deep")
    make_file("box/site/deep/f", 10)
    make_file("box/skip.tmp", 10)
    if HAS_LINKS:
        os.symlink("skip.tmp", "box/link")
    with library.receive("udp://127.0.0.1:0", "out", replace=True, timeout=10) as receiver:
        with watching(receiver.address, exclude="*.tmp") as (_, warnings, _):
            assert next(receiver).output == native("out/site/deep/f")
            make_file("box/site/deep/f", 10, seed=1)
            assert next(receiver).number == 2
            wait_until(lambda: receiver.stats.last_heartbeat)
        make_file("box/later", 10)
        with watching(receiver.address, exclude="*.tmp") as (_, _, outcomes):
            assert next(receiver).number == 3
        receiver.stop()
        assert not list(receiver) and receiver.exit_code == 0
    assert snapshot("out") == {"site/deep/f": sample(10, seed=1), "later": sample(10)}
    assert names(outcomes) == ["later"] and len(warnings) == HAS_LINKS
    assert all(native("box/link") in warning for warning in warnings)


@pytest.mark.parametrize("replace", [False, True])
def test_every_part_of_a_file_that_is_removed_and_appended_to_is_kept(box, replace):
    parts = [b"one\n", b"tick\n", b"tick\n", b"last\n"]
    receiver = library.receive("udp://127.0.0.1:0", "out", replace=replace, timeout=10)
    with receiver, watching(receiver.address, remove=True):
        for part in parts:
            with open("box/log", "ab") as log:
                log.write(part)
            assert Path(next(receiver).output).read_bytes() == part
            wait_until(lambda: not os.listdir("box"))
    order = ["log.1", "log.2", "log.3"]
    order.insert(3 if replace else 0, "log")
    assert snapshot("out") == dict(zip(order, parts, strict=True))


@pytest.mark.needs("links")
def test_a_path_is_not_followed_through_a_link_or_a_file_at_the_receiver(box):
    for folder in "box/link", "box/file", "out", "elsewhere":
        os.mkdir(folder)
    os.symlink("../elsewhere", "out/link")
    for name in "box/link/f", "box/file/f", "out/file":
        make_file(name, 10)
    make_file("out/link_f", 5)
    receiver = library.receive("udp://127.0.0.1:0", "out", replace=True, count=2, timeout=10)
    with receiver, watching(receiver.address):
        assert sorted(report.output for report in receiver) == ["out/file_f", "out/link_f.1"]
    assert not os.listdir("elsewhere")


@pytest.mark.needs("known writers")
def test_a_file_is_neither_sent_nor_removed_while_it_is_open_for_writing(box, sink, monkeypatch):
    monkeypatch.setattr(watcher, "_ABANDONED", 30)
    with (
        open("box/slow", "wb", buffering=0) as slow,
        watching(sink, remove=True) as (_, _, outcomes),
    ):
        slow.write(b"first half")
        make_file("box/quick", 10)
        wait_until(lambda: os.listdir("box") == ["slow"])
        time.sleep(0.1)
        assert names(outcomes) == ["quick"]
        monkeypatch.setattr(watcher, "_ABANDONED", 0)
        wait_until(lambda: len(outcomes) == 2)
        time.sleep(0.1)
        slow.write(b", second half")
        slow.close()
        wait_until(lambda: not os.listdir("box"))
    assert outcomes[-1].size == 23


def test_removal_waits_where_a_writer_cannot_be_seen(box, sink, monkeypatch):
    monkeypatch.setattr(watcher, "_ABANDONED", 30)
    monkeypatch.setattr(watcher.system, "is_open_for_writing", lambda path: None)
    make_file("box/f", 10)
    with watching(sink, remove=True) as (_, _, outcomes):
        wait_until(lambda: outcomes)
        time.sleep(0.15)
        assert os.listdir("box") == ["f"]
        monkeypatch.setattr(watcher, "_ABANDONED", 0)
        wait_until(lambda: not os.listdir("box"))


@pytest.mark.parametrize("moment", ["before", "at the rename"])
def test_a_file_that_takes_the_name_of_a_sent_one_is_not_removed(moment, monkeypatch):
    make_file("f", 10)
    make_file("new", 10, seed=1)
    version, rename = watcher.version_of(watcher.system.status("f")), os.replace
    if moment == "before":
        rename("new", "f")
    else:
        monkeypatch.setattr(
            watcher.system, "replace", lambda *paths: (rename("new", "f"), rename(*paths))
        )
    watcher.remove_if_unchanged("f", version)
    watcher.remove_if_unchanged("absent", version)
    assert snapshot() == {"f": sample(10, seed=1)}


@pytest.mark.needs("Linux")
def test_a_file_that_is_opened_as_it_is_removed_stays():
    make_file("f", 10)
    version = watcher.version_of(os.stat("f"))
    with open("f", "ab") as late:
        watcher.remove_if_unchanged("f", version)
        late.write(b"more")
    assert snapshot() == {"f": sample(10) + b"more"}


def test_what_a_kill_leaves_of_a_removal_is_sent_only_if_it_has_changed(box, sink):
    for name in "same", "changed":
        make_file(name, 10)
        aside = Path("box", watcher._aside_name(os.stat(name)))
        os.rename(name, aside)
    aside.write_bytes(b"new")
    with watching(sink, remove=True) as (_, _, outcomes):
        wait_until(lambda: not os.listdir("box"))
    assert names(outcomes) == [aside.name]


@pytest.mark.needs("links")
@pytest.mark.parametrize("moment", ["_begin_round", "open_input"])
def test_what_takes_a_files_place_before_its_turn_is_not_sent(box, sink, moment, monkeypatch):
    owner = watcher if moment == "open_input" else watcher.FileSender
    original = getattr(owner, moment)

    def swapping(*arguments):
        if os.path.lexists("link"):
            os.replace("link", "box/f")
        return original(*arguments)

    make_file("secret", 20)
    make_file("box/f", watcher._COPIED_UP_TO + 1)
    os.symlink("../secret", "link")
    monkeypatch.setattr(owner, moment, swapping)
    with watching(sink) as (_, warnings, outcomes):
        wait_until(lambda: any("not an ordinary file" in warning for warning in warnings))
    assert not outcomes


@pytest.mark.parametrize("how", ["renamed", "in place", "growing"])
def test_a_file_that_never_rests_is_sent_whole_unless_it_only_grows(box, sink, how, monkeypatch):
    monkeypatch.setattr(watcher, "_AT_REST", 1000)
    monkeypatch.setattr(watcher, "_RESTLESS", 0.05)
    monkeypatch.setattr(watcher.system, "is_open_for_writing", lambda path: False)
    Path("box/growing").touch()
    make_file("box/f", 10)

    def change():
        with open("box/growing", "ab") as growing:
            growing.write(b"more")
        if how == "in place":
            with open("box/f", "r+b") as file:
                file.write(os.urandom(10))
        else:
            make_file("new", 10 + (os.path.getsize("box/f") if how == "growing" else 0))
            watcher.system.replace("new", "box/f")
        return len(outcomes) >= 3

    with watching(sink) as (_, _, outcomes):
        wait_until(change)
    assert set(names(outcomes)) == {"f"}


def test_a_file_that_only_grows_is_an_alert_until_it_rests_and_is_sent(box, sink, monkeypatch):
    monkeypatch.setattr(watcher, "_AT_REST", 1000)
    monkeypatch.setattr(watcher, "_OVERDUE", 0.05)
    make_file("box/quiet", 10)
    with watching(sink) as (stats, warnings, outcomes):
        with open("box/log", "ab", buffering=0) as log:
            wait_until(lambda: log.write(b"more") and warnings)
        first = stats.last_alert
        wait_until(lambda: stats.last_alert > first)
        monkeypatch.setattr(watcher, "_AT_REST", 0.1)
        wait_until(lambda: len(outcomes) == 2)
        wait_until(lambda: time.time() - stats.last_alert > 0.2)
    assert len(warnings) == 1 and "log is not sent" in warnings[0]


def test_a_small_file_that_changes_once_it_has_a_number_is_not_lost(box, monkeypatch):
    begin = watcher.FileSender._begin_round
    monkeypatch.setattr(
        watcher.FileSender, "_begin_round", lambda self: (make_file("box/f", 5), begin(self))[1]
    )
    make_file("box/f", 10)
    with library.receive("udp://127.0.0.1:0", "out", timeout=10) as receiver:
        with watching(receiver.address):
            assert [next(receiver).number for _ in range(2)] == [1, 2]
        receiver.stop()
        assert all(report.status == "arrived" for report in receiver)
    assert Path("out/f").read_bytes() == sample(10) and not receiver.stats.last_alert


@pytest.mark.parametrize("remove", [False, True])
def test_what_was_sent_with_a_wrong_key_is_sent_again_or_reported(box, remove):
    right, wrong = b"r" * 16, b"w" * 16
    with library.receive("udp://127.0.0.1:0", "out", key=right, warn=print) as receiver:
        for name, key in ("a", right), ("b", wrong), ("c", right):
            make_file(f"box/{name}", 10)
            with watching(receiver.address, key=key, remove=remove) as (_, _, outcomes):
                wait_until(lambda: name in names(outcomes))  # noqa: B023
                wait_until(lambda: not (remove and os.listdir("box")))
        receiver.stop()
        lost = [report.number for report in receiver if report.status == "lost"]
    assert (lost, sorted(os.listdir("out"))) == (([2], ["a", "c"]) if remove else ([], [*"abc"]))
    assert bool(receiver.stats.last_alert) == remove


def test_a_watcher_that_has_sent_nothing_is_the_same_sender_after_a_restart(box):
    with Sink() as sink:
        for _ in range(2):
            with watching(sink.address) as (stats, _, _):
                wait_until(lambda: stats.packets)
        wait_until(lambda: len(sink.datagrams) > stats.packets)
    assert len({Header.read(datagram).set_id for _, datagram in sink.datagrams}) == 1
    watching_flag = 4
    assert all(datagram[HEADER_SIZE] & watching_flag for _, datagram in sink.datagrams)


def test_neither_the_key_nor_the_state_is_sent(box, sink, monkeypatch):
    os.mkdir("box/etc")
    make_file("box/etc/key", 32)
    stop = threading.Event()
    stop.set()
    options = {"key": "box/etc/key", "stop": stop}
    for inputs in {"watch": "box"}, {"sources": "box"}, {"sources": "box/etc/key"}:
        with pytest.raises(library.UsageError, match="is the key"):
            library.send(sink, **inputs, **options, exclude="other")
    for pattern in "key", "etc/":
        assert not library.send(sink, watch="box", **options, exclude=pattern)
    monkeypatch.setenv("XDG_STATE_HOME", os.path.abspath("box/state"))
    with pytest.raises(library.UsageError, match="own state"):
        library.send(sink, watch="box", stop=stop)


@pytest.mark.needs("known writers")
def test_a_file_that_fails_is_kept_and_stops_no_other(box, sink, monkeypatch):
    deep = Path("box", *["x" * 250] * 5)
    deep.mkdir(parents=True)
    for path in deep / "f", "box/fine", "box/stuck":
        make_file(path, 10)
    remove = watcher.remove_if_unchanged

    def refusing(path, version):
        if path == native("box/stuck"):
            raise PermissionError(errno.EACCES, "Permission denied")
        remove(path, version)

    monkeypatch.setattr(watcher, "remove_if_unchanged", refusing)
    with watching(sink, remove=True) as (_, _, outcomes):
        wait_until(lambda: len(outcomes) == 4)
        time.sleep(0.1)
    errors = [str(outcome) for outcome in outcomes if isinstance(outcome, library.FountainError)]
    assert "at most 1,024 bytes" in errors[0] and native("cannot remove box/stuck") in errors[1]
    assert len(outcomes) == 4 and len(snapshot("box")) == 2


def test_what_a_firewall_drops_is_sent_again_and_not_removed(box, sink, monkeypatch):
    is_blocking = True

    class Filtered(outputs.Outbox):
        def send(self, data, *arguments):
            if is_blocking and data[5] == BLOCK:
                raise OSError(errno.EPERM, "Operation not permitted")
            super().send(data, *arguments)

    monkeypatch.setattr(outputs, "Outbox", Filtered)
    make_file("box/f", 10)
    with watching(sink, remove=True) as (stats, warnings, outcomes):
        wait_until(lambda: len(outcomes) >= 2)
        assert os.listdir("box") == ["f"] and stats.send_failures
        is_blocking = False
        wait_until(lambda: not os.listdir("box"))
    assert {outcome.number for outcome in outcomes} == {1}
    assert len(warnings) == 1 and "still trying" in warnings[0]


def test_a_folder_that_is_away_for_a_while_is_not_sent_again(box, sink):
    def take_away():
        with suppress(PermissionError):  # Windows refuses while the watcher lists it
            os.rename("box", "away")
        return os.path.isdir("away")

    make_file("box/f", 10)
    with watching(sink) as (stats, warnings, outcomes):
        wait_until(lambda: outcomes)
        assert not stats.last_alert
        wait_until(take_away)
        wait_until(lambda: warnings)
        first = stats.last_alert
        wait_until(lambda: stats.last_alert > first)
        os.rename("away", "box")
        make_file("box/g", 10)
        wait_until(lambda: "g" in names(outcomes))
        wait_until(lambda: time.time() - stats.last_alert > 0.5)
    assert names(outcomes) == ["f", "g"] and "cannot read box" in warnings[0]


@pytest.mark.slow
def test_a_second_watcher_of_a_folder_is_refused(box, sink):
    with watching(sink) as (stats, _, _):
        wait_until(lambda: stats.packets)
        assert "another run" in fountain("send", sink, "--watch", "box", code=4).err


@pytest.mark.slow
def test_the_counters_of_both_ends_as_json_and_for_prometheus(box):
    make_file("box/f", 300_000)
    options = ("--stats", "50ms", "--json", "--metrics")
    with (
        Listening("-o", "out", *options, "in.prom") as receiver,
        LossyLink(receiver.address, loss=0.1) as link,
        Running("send", link.address, "--watch", "box", *options, "out.prom") as sender,
    ):
        wait_until(lambda: os.path.exists("out/f"))
        sent = sender.stop(code=0).reports[-1]
        heard = receiver.stop(code=0).reports[-1]
    assert sent["packets"] == link.datagrams > heard["packets"] and sent["files"] == 1
    assert 0.05 < heard["loss"] < 0.15 and 10 < heard["recovered"] < 35 and heard["lost"] == 0
    assert 0 <= heard["time"] - heard["last_heartbeat"] < 30
    for name, verb, last in ("in.prom", "receive", heard), ("out.prom", "send", sent):
        lines = Path(name).read_text().splitlines()
        pattern = r'# HELP \w+ .+|# TYPE \w+ (counter|gauge)|\w+\{address="[^"]+"\} [0-9.e-]+'
        assert all(re.fullmatch(pattern, line) for line in lines)
        assert re.search(
            rf"fountain_{verb}_packets_total\S+ {last['packets']}$", "\n".join(lines), re.M
        )


@pytest.mark.parametrize("verb", ["receive", "recode"])
@pytest.mark.needs("signals")
def test_sigusr1_prints_the_counters_and_stops_nothing(verb, sink):
    with Listening("-o", sink if verb == "recode" else "out", "-q", verb=verb) as receiver:
        receiver.process.send_signal(signal.SIGUSR1)
        assert json.loads(receiver.process.stdout.readline())["status"] == "stats"
        receiver.stop(code=0)


@pytest.mark.slow
def test_sigterm_ends_a_receiver_whose_output_blocks():
    with Listening("--live") as receiver:
        library.send(receiver.address, io.BytesIO(sample(3_000_000)), live=True, rate=5e7)
        receiver.process.terminate()
        assert receiver.process.wait(10) == 128 + signal.SIGTERM


@pytest.mark.slow
def test_an_idle_watcher_shows_that_its_link_is_dead(box):
    with (
        Listening("-o", "out", "--stats", 0.1, stdout=subprocess.PIPE) as receiver,
        LossyLink(receiver.address) as link,
        watching(link.address),
    ):
        lines = output_of(receiver).lines
        wait_until(lambda: lines and json.loads(lines[-1][1])["packets"] > 5)
        link.is_cut = True
        assert b"no heartbeat" in receiver.process.stderr.readline()


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("--watch absent", 4, "absent"),
        ("--watch . --endless", 2, "--endless"),
        ("f --remove", 2, "--remove"),
        ("f --metrics absent/m", 4, "absent/m"),
        ("- --repeat 2", 2, "--repeat"),
    ],
)
def test_a_wrong_command_says_why(arguments, code, words):
    make_file("f", 1)
    assert words in fountain("send", "-", *arguments.split(), code=code).err
