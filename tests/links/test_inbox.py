"""The names that a receiver gives, what it replaces, and what the sender may not decide."""

import errno
import io
import os
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import Header
from fountain.format.status import STATUS, Status
from fountain.links import inbox
from support.command import fountain, make_file, sample, shell, snapshot
from support.lossy_link import Sink, send_datagrams, wait_until
from support.systems import native, room_taken

pytestmark = pytest.mark.usefixtures("here")


def sent(*sources, **options):
    link = io.BytesIO()
    library.send(link, sources, **options)
    return link.getvalue()


def version(text, name="a.txt"):
    return sent(io.BytesIO(text), name=name)


def received(*captures, **options):
    return list(library.receive(io.BytesIO(b"".join(captures)), "out", **options))


def test_the_last_name_holds_the_last_version_whichever_a_consumer_has_taken():
    received(*map(version, [b"0", b"1", b"2", b"3"]))
    os.remove("out/a.1.txt")
    (report,) = received(version(b"0"))
    assert report.output == native("out/a.4.txt")
    with library.receive("udp://127.0.0.1:0", "out", timeout=10) as receiver:
        for text, name, taken in [
            (b"5", "a.5.txt", "a.txt"),
            (b"6", "a.6.txt", "*"),
            (b"7", "a.txt", ""),
        ]:
            library.send(receiver.address, io.BytesIO(text), name="a.txt")
            assert next(receiver).output == native(f"out/{name}")
            for path in Path("out").glob(taken) if taken else ():
                path.unlink()


def test_a_name_that_only_looks_like_a_version_does_not_push_a_new_one_aside():
    reports = received(version(b"x", "report.2024.txt"), version(b"y", "report.txt"))
    assert [report.output for report in reports] == [
        native("out/report.2024.txt"),
        native("out/report.txt"),
    ]


def test_a_recurring_name_takes_a_fixed_number_of_looks(monkeypatch):
    looks, lexists = [], os.path.lexists
    captures = [version(b"%03d" % number, "a") for number in range(12)]
    monkeypatch.setattr(os.path, "lexists", lambda path: looks.append(path) or lexists(path))
    received(*captures, sync=False)
    assert len(looks) <= 8 * len(captures) and len(os.listdir("out")) == len(captures)


@pytest.mark.needs("links")
def test_replace_gives_the_name_to_the_newest_and_touches_nothing_of_another_kind():
    os.makedirs("out/folder")
    make_file("target", 10)
    os.symlink("../target", "out/link")
    names = ["a.txt", "a.txt", "folder", "link"]
    received(*(version(b"%d" % number, name) for number, name in enumerate(names)), replace=True)
    files = {"a.txt": b"1", "folder.1": b"2", "link.1": b"3", "link": sample(10)}
    assert snapshot("out") == files and os.path.islink("out/link")


def test_a_file_whose_name_had_to_be_changed_replaces_nothing():
    changed = inbox.DRAFT_SUFFIX
    names = [f"a{changed}_", f"a{changed}"]
    received(*(version(b"%d" % number, name) for number, name in enumerate(names)), replace=True)
    assert sorted(snapshot("out").values()) == [b"0", b"1"]


def test_replace_keeps_a_later_version_that_came_first():
    with Sink() as sink:
        runs = []
        for text in b"old", b"new":
            stats = library.Stats()
            library.send(sink.address, io.BytesIO(text), name="a", stats=stats)
            wait_until(lambda stats=stats: len(sink.datagrams) == stats.packets)
            runs.insert(0, b"".join(datagram for _, datagram in sink.datagrams))
            sink.datagrams.clear()
    done = fountain("receive", "-", "-o", "out", "--replace", input=b"".join(runs))
    assert snapshot("out") == {"a": b"new"} and "a later version came first" in done.out


@pytest.mark.parametrize(
    ("removing", "runs", "files"),
    [
        (False, [[1, 0]], {"a": b"1"}),
        (True, [[1, 0]], {"a": b"1", "a.1": b"0"}),
        (True, [[1, 0], [0]], {"a": b"1", "a.1": b"0"}),
        (True, [[0], [1], [2], [2]], {"a": b"2", "a.1": b"0", "a.2": b"1"}),
    ],
)
def test_replace_knows_a_sender_whose_later_statuses_are_lost(removing, runs, files):
    """Each run is that of a new receiver, and only the first hears a status."""
    versions = []
    with Sink() as sink:
        for number in range(3):
            Path("a").write_bytes(b"%d" % number)
            os.utime("a", (number, number))
            stats = library.Stats()
            library.send(sink.address, "a", stats=stats)
            wait_until(lambda stats=stats: len(sink.datagrams) == stats.packets)
            versions.append(next(packet for _, packet in sink.datagrams if packet[5] != STATUS))
            sink.datagrams.clear()
    packets = [Status(Header.read(versions[0]).set_id, 0, run=1, removing=removing).pack()] * 2
    with library.receive("udp://127.0.0.1:0", "out") as free:
        address = free.address
    for run in runs:
        with library.receive(address, "out", replace=True, count=len(run), timeout=10) as receiver:
            send_datagrams(address, packets + [versions[number] for number in run])
            assert [report.status for report in receiver] == ["arrived"] * len(run)
        packets = []
    assert snapshot("out") == files


@pytest.fixture
def two_albums():
    """The capture of a folder's second version. Its first, which had another file, is in `out`."""
    os.makedirs("album/closed")
    make_file("album/closed/old", 10)
    os.chmod("album/closed", 0o555)
    received(sent("album"))
    os.chmod("album/closed", 0o755)
    os.rename("album/closed/old", "album/new")
    return sent("album")


@pytest.mark.parametrize("can_exchange", [True, False])
def test_replace_mirrors_a_folder(two_albums, can_exchange, monkeypatch):
    if not can_exchange:
        monkeypatch.setattr(inbox.system, "exchange", lambda *_: False)
    (report,) = received(two_albums, replace=True)
    assert report.output == native("out/album") and os.listdir("out") == ["album"]
    assert snapshot("out/album") == snapshot("album")


@pytest.mark.parametrize("failing", [{0}, {1}, {1, 2}], ids=str)
def test_a_folder_is_not_lost_when_replacing_it_fails(two_albums, failing, monkeypatch):
    calls, rename = [], inbox.system.rename_new

    def exchange(*_):
        monkeypatch.setattr(inbox.system, "rename_new", failing_rename)
        return False

    def failing_rename(*arguments):
        calls.append(arguments)
        if len(calls) - 1 in failing:
            raise OSError(errno.EIO, "I/O error")
        rename(*arguments)

    monkeypatch.setattr(inbox.system, "exchange", exchange)
    (report,) = received(two_albums, replace=True)
    assert report.status == "lost" and len(list(Path("out").glob("*/closed/old"))) == 1
    assert len(failing) == 2 or os.listdir("out") == ["album"]


@pytest.mark.needs("links")
def test_no_link_leads_out_and_a_part_of_a_folder_replaces_nothing(two_albums):
    os.symlink("/etc", "album/absolute")
    os.symlink("../../x", "album/up")
    (report,) = received(sent("album"), replace=True)
    assert report.status == "lost" and list(snapshot("out")) == ["album/closed/old"]
    (report,) = received(sent("album"))
    assert report.status == "lost" and sorted(os.listdir(report.output)) == ["closed", "new"]


def test_the_receivers_umask_applies():
    os.mkdir("folder")
    for name in "f", "folder/f":
        make_file(name, 10)
        os.chmod(name, 0o577)
    shell("fountain send - f folder | (umask 027; fountain receive - -o out)")
    assert [os.stat(f"out/{name}").st_mode & 0o7777 for name in ("f", "folder/f")] == [0o550] * 2


@pytest.mark.needs("holes")
def test_a_file_of_zeros_takes_little_room():
    received(version(bytes(3_000_000) + b"x"))
    assert Path("out/a.txt").read_bytes() == bytes(3_000_000) + b"x"
    assert room_taken("out/a.txt") < 500_000


def test_a_folder_that_a_consumer_moves_away_is_made_again():
    with library.receive("udp://127.0.0.1:0", "out", count=1, timeout=10) as receiver:
        os.rename("out", "batch")
        library.send(receiver.address, io.BytesIO(b"x"), name="f")
        list(receiver)
    assert snapshot("out") == {"f": b"x"}


def test_inputs_of_one_name_arrive_in_order_with_a_warning():
    for site, size in ("a", 100_000), ("b", 10):
        os.mkdir(site)
        make_file(f"{site}/day", size)
    done = shell("fountain send -q - a/day b/day | fountain receive - -o out")
    assert "several inputs are named day" in done.err and os.path.getsize("out/day.1") == 10


def test_a_folder_is_sent_without_what_is_excluded():
    os.mkdir("album")
    for name in "a.jpg", "b.tmp", "c.jpg":
        make_file(f"album/{name}", 10)
    shell("fountain send - album --exclude '*.tmp' --keep-going | fountain receive - -o first")
    assert sorted(snapshot("first")) == ["album/a.jpg", "album/c.jpg"]


def test_keep_going_sends_the_rest_of_a_folder(monkeypatch):
    os.mkdir("album")
    for name in "a", "locked":
        make_file(f"album/{name}", 100_000)
    real_open = inbox.system.open

    def refusing(name, *arguments, **options):
        if os.fsdecode(name).endswith("locked"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(name, *arguments, **options)

    monkeypatch.setattr(inbox.system, "open", refusing)
    with pytest.raises(library.StorageError, match="keep_going"):
        sent("album")
    link = io.BytesIO()
    (report,) = library.send(link, "album", keep_going=True, warn=lambda _: None)
    received(link.getvalue())
    assert (report.skipped, report.exit_code) == ([native("album/locked")], 1)
    assert list(snapshot("out")) == ["album/a"]


def test_a_name_in_another_case_is_no_newer_version():
    received(version(b"old", "a"), version(b"UPPER", "A"), version(b"new", "a"), replace=True)
    assert sorted(snapshot("out").values()) == [b"UPPER", b"new"]
