"""protect --update: what it reads, what it holds, and the ways back that it leaves."""

import json
import os
import shutil
import time
import unicodedata
from contextlib import nullcontext
from itertools import groupby
from pathlib import Path

import pytest

import fountain as library
from fountain.errors import StorageError
from fountain.format.repair_file.packets import ANCHOR, MANIFEST
from fountain.storage import system
from fountain.trees.disk.markers import create_marker
from fountain.trees.stored import packet_store
from fountain.trees.stored.repair_set import RepairSet
from support.archives import fountain, noise, packets, report, rot, rotting, snapshot, statuses
from support.version1 import write_version1

SIZE = 40_000
TIME = 1_600_000_000_123_456_789
HOUR = 3600 * 10**9


def put(name, seed, size=SIZE, mtime=None):
    """Write a file of the library, with a time of its own unless one is given."""
    path = Path("lib", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size, seed))
    mtime = TIME + seed * 10**10 if mtime is None else mtime
    os.utime(path, ns=(mtime, mtime))
    return path


def fill(count=100):
    for number in range(count):
        put(f"{number:02}", number)


def protect(**options):
    return library.protect("lib", sync=False, **options)


def update(**options):
    return protect(update=True, **options)


def refused(*arguments):
    """Run an update that must stop and change nothing, and return its message."""
    before = Path("lib.repair").read_bytes(), sorted(os.listdir())
    error = fountain("protect", "lib", "--update", "--no-sync", *arguments, code=4).err
    assert (Path("lib.repair").read_bytes(), sorted(os.listdir())) == before
    return error


def held(*arguments):
    """Run an update that must hold some files, and return why, by path."""
    done = fountain("protect", "lib", "--update", "--no-sync", "--json", *arguments, code=1)
    return {item["path"]: item["cause"] for item in json.loads(done.out)["sets"][0]["held"]}


def decoded(*arguments, source="lib.repair"):
    shutil.rmtree("out", ignore_errors=True)
    fountain("decode", source, "-o", "out", "--no-sync", *arguments)
    return snapshot("out")


def assert_repairs(*lost):
    before = snapshot("lib")
    for name in lost:
        os.unlink(f"lib/{name}")
    fountain("repair", "lib.repair", "--no-sync")
    assert snapshot("lib") == before


@pytest.fixture
def lib():
    fill()
    protect(keep=3)
    return snapshot("lib")


def test_it_reads_only_new_and_edited_files_and_lists_the_changes(lib):
    first = Path("lib.repair").read_bytes()
    put("new/a", 200)
    put("01", 201)
    os.rename("lib/02", "lib/new/b")
    os.unlink("lib/03")
    (made,) = json.loads(fountain("protect", "lib", "--update", "--json").out)["sets"]
    assert (made["added"], made["changed"], made["dropped"]) == (["new/a"], ["01"], ["03"])
    assert made["moved"] == [{"old": "02", "new": "new/b"}]
    assert 5 * SIZE <= made["bytes_read"] < 10 * SIZE
    anchors = {
        n for p in packets("lib.repair") if p.header.kind == ANCHOR for n in range(p.offset, p.end)
    }
    now = Path("lib.repair").read_bytes()
    assert {n for n, byte in enumerate(first) if now[n] != byte} <= anchors
    assert statuses(report("verify", "lib.repair", "--strict", "--deep", code=0)) == {}
    assert_repairs("new/a", "01", "new/b", "50")
    assert decoded("--ago", "1") == lib


def test_a_renamed_folder_of_large_files_is_only_sampled():
    for number in range(4):
        put(f"old/{number}", number, 600_000)
    protect()
    os.rename("lib/old", "lib/new")
    rot("lib/new/2", 10_000)
    made = update()
    assert len(made.moved) == 4 and made.bytes_read < 100_000
    assert statuses(report("verify", "lib.repair", code=1)) == {"new/2": "damaged"}


def test_a_dry_run_writes_nothing_and_bounds_the_space():
    fill(20)
    for number in range(2):
        before = snapshot(".")
        planned = update(dry_run=True)
        assert snapshot(".") == before
        size = os.path.getsize("lib.repair") if os.path.exists("lib.repair") else 0
        made = update()
        assert planned.added == made.added
        assert planned.repair_size == pytest.approx(made.repair_size, rel=0.1)
        assert 0 < made.repair_size - size <= planned.space_needed
        assert planned.bytes_read == pytest.approx(made.bytes_read, rel=0.1)
        put("more", 50 + number)
    assert "would update" in fountain("protect", "lib", "--update", "--dry-run").out


def test_dead_blocks_make_it_encode_again_and_check_what_it_reads(lib):
    os.unlink("lib/00")
    assert update().bytes_read < SIZE
    assert report("verify", "lib.repair", code=0)["margin"] == update().m - 10
    rot("lib/50", 9000)
    os.unlink("lib/01"), os.unlink("lib/02")
    assert held() == {"50": "rot"}
    fountain("repair", "lib.repair", "--only", "50")
    assert snapshot("lib")["50"] == lib["50"]
    made = update()
    assert made.bytes_read < 3 * SIZE
    assert report("verify", "lib.repair", code=0)["margin"] == made.m


def test_segments_stay_few_and_space_is_given_back(lib):
    for number in range(100, 124):
        put(f"{number}", number)
        made = update()
    assert made.stripes <= 7
    assert made.repair_size < 3 * library.protect("lib", "fresh.repair").repair_size
    assert_repairs("123", "110", "05")


def test_small_files_stay_protected_when_a_neighbour_in_their_block_goes():
    fill(40)
    for number in range(30):
        put(f"notes/{number:02}", 300 + number, 500)
    protect(keep=2)
    os.unlink("lib/notes/03")
    assert update().bytes_read < SIZE
    assert report("verify", "lib.repair", "--deep", code=0)["status"] == "intact"
    assert_repairs("notes/04")


def cut_short(path):
    with rotting(path) as data:
        del data[20_000:]


def emptied(path):
    with rotting(path) as data:
        data.clear()


def zeroed(path):
    with rotting(path) as data:
        data[:] = bytes(len(data))


def flipped(path):
    rot(path, 5)


@pytest.mark.parametrize(
    ("harm", "name"),
    [
        *((harm, "07") for harm in (cut_short, emptied)),
        *((harm, "renamed") for harm in (flipped, cut_short, zeroed)),
    ],
)
def test_other_content_under_the_same_time_is_held_until_accepted(harm, name):
    fill(12)
    protect()
    harm("lib/07")
    os.rename("lib/07", f"lib/{name}")
    assert held() == held() == {name: "rot"}
    update(accept=name)
    fountain("verify", "lib.repair", "--strict")


def test_rot_that_is_not_read_keeps_its_checks_until_accepted(lib):
    rot("lib/07", 5)
    put("new", 200)
    update()
    assert statuses(report("verify", "lib.repair", code=1)) == {"07": "damaged"}
    assert update(accept="lib/07").changed == ("07",)
    fountain("verify", "lib.repair")
    fountain("protect", "lib", "--update", "--accept", "nowhere", code=2)


@pytest.mark.parametrize("name", ["07", "renamed"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data.extend(b"more"),
        lambda data: data.insert(9, 1),
        lambda data: data.pop(9),
        lambda data: data.pop(-9),
    ],
)
def test_a_file_of_another_size_is_an_edit_unless_it_is_only_cut_short(name, edit):
    fill(12)
    protect()
    with rotting("lib/07") as data:
        edit(data)
    os.rename("lib/07", f"lib/{name}")
    assert update().exit_code == 0
    fountain("verify", "lib.repair", "--strict")


@pytest.mark.parametrize("size", [300, SIZE, 200_000])
def test_two_files_of_one_size_and_time_are_not_taken_for_each_other(size):
    fill(60)
    put("a", 101, size, TIME), put("b", 102, size, TIME)
    protect(keep=2)
    os.rename("lib/a", "lib/c"), os.rename("lib/b", "lib/a"), os.rename("lib/c", "lib/b")
    assert sorted(update().moved) == [("a", "b"), ("b", "a")]
    fountain("verify", "lib.repair", "--strict")
    os.unlink("lib/a")
    put("c", 103, size, TIME)
    made = update()
    assert (made.added, made.dropped) == (("c",), ("a",))
    fountain("verify", "lib.repair", "--strict")


@pytest.mark.parametrize("size", [300, 5000, 9000])
def test_a_small_file_that_was_renamed_and_has_rotted_is_held(size):
    fill(12)
    put("note", 100, size)
    protect()
    rot("lib/note", 5)
    os.rename("lib/note", "lib/memo")
    assert held() == {"memo": "rot"}


def test_a_half_patched_file_is_not_an_edit(lib):
    create_marker("lib/07")
    rot("lib/07", 5)
    os.utime("lib/07")
    assert held() == {"07": "rot"}


def test_times_that_all_moved_by_a_zone_are_not_edits():
    fill(12)
    protect()
    for path in Path("lib").iterdir():
        os.utime(path, ns=(0, path.stat().st_mtime_ns + HOUR))
    zeroed("lib/07")
    assert held() == held() == {"07": "suspect"}
    put("07", 7, mtime=os.stat("lib/07").st_mtime_ns)
    assert update().changed == ()
    assert statuses(report("verify", "lib.repair", code=0)) == {}


def test_a_respelled_name_is_the_same_file():
    fill(3)
    put("café", 9)
    protect()
    cut_short("lib/café")
    os.rename("lib/café", unicodedata.normalize("NFD", "lib/café"))
    assert list(held().values()) == ["rot"]


def test_a_file_is_not_read_within_the_tick_of_its_time(monkeypatch):
    now = time.time_ns() // 10**9 * 10**9
    put("a", 1, mtime=now)
    slept = []
    monkeypatch.setattr(time, "time_ns", lambda: now + 10**9 // 2)
    monkeypatch.setattr(time, "sleep", slept.append)
    protect()
    assert slept == [1.5]


def test_the_history_has_three_states_or_as_many_as_were_asked_for():
    fill(50)
    states = []
    for number in range(7):
        put("diary", 100 + number, 3000)
        made = update(keep=4 if number == 4 else None)
        states.append(snapshot("lib"))
        assert made.states == min(number + 1, 3 if number < 4 else 4)
    assert [decoded("--ago", str(ago)) for ago in range(4)] == states[:2:-1]
    assert "0 to 3" in fountain("verify", "lib.repair", "--ago", "4", code=2).err


def test_dropped_files_go_into_the_history_and_leave_no_other_file(lib):
    protect(force=True)
    os.unlink("lib/00")
    assert fountain("protect", "lib", "--update").err == ""
    assert sorted(os.listdir()) == ["lib", "lib.repair"]
    assert decoded("--ago", "1") == lib
    assert "add --ago 1" in fountain("decode", "lib.repair", "--only", "00", "-o", "x", code=2).err
    os.rename("lib.repair", "lib.repair.old.1")  # as earlier releases named them
    assert decoded("--ago", "1", source="lib.repair.old.1") == lib


def test_it_says_when_dropped_files_cannot_be_restored_or_leave_the_history(lib):
    warnings = []
    os.unlink("lib/00")
    update(warn=warnings.append)
    put("a", 200)
    update(warn=warnings.append)
    assert warnings == []
    put("b", 201)
    update(warn=warnings.append)
    assert "moved past 1 file" in warnings[0]
    for number in range(10, 30):
        os.unlink(f"lib/{number}")
    said = fountain("protect", "lib", "--update", "-q", "--accept", "lib").err
    assert "20 dropped files can no longer" in said


@pytest.mark.parametrize("harm", ["cut", "manifest"])
def test_no_reading_verb_falls_back_from_a_newest_state_that_cannot_be_read(lib, harm):
    size = os.path.getsize("lib.repair")
    put("01", 200)
    update()
    edited = snapshot("lib")
    if harm == "cut":
        os.truncate("lib.repair", size)
    else:
        found = packets("lib.repair")
        rot(
            "lib.repair",
            *(p.end - 1 for p in found if p.header.kind == MANIFEST and p.offset > size),
        )
    for verb in (["verify"], ["repair"], ["info"], ["decode", "-o", "out"]):
        assert "--ago 1" in fountain(*verb, "lib.repair", code=3).err
    assert snapshot("lib") == edited
    assert decoded("--ago", "1") == lib
    assert "cannot be read" in fountain("protect", "lib", "--update", "-q").err
    assert decoded() == edited


def test_the_newest_state_is_found_without_any_anchor(lib):
    put("01", 200)
    update()
    whole = Path("lib.repair").read_bytes()
    rot("lib.repair", *(p.offset for p in packets("lib.repair") if p.header.kind == ANCHOR))
    assert statuses(report("verify", "lib.repair", code=1)) == {}
    fountain("repair", "lib.repair")
    assert Path("lib.repair").read_bytes() == whole


def test_repair_data_that_only_the_history_needs_is_healed(lib):
    for number in range(3):
        put(f"{number:02}", 200 + number)
    update()
    whole = Path("lib.repair").read_bytes()
    rot("lib.repair", *range(1000, 300_000, 31_000))
    assert report("verify", "lib.repair", code=1)["damaged_packets"] == 10
    fountain("repair", "lib.repair")
    assert Path("lib.repair").read_bytes() == whole


def test_copies_that_have_diverged_are_not_blended(lib):
    shutil.copy("lib.repair", "first")
    put("new", 200, mtime=TIME)
    update()
    os.rename("lib.repair", "other.repair"), os.rename("first", "lib.repair")
    put("new", 201, mtime=TIME)
    update()
    with RepairSet(["other.repair"]) as other, RepairSet(["lib.repair", "other.repair"]) as both:
        assert other.set_id == both.set_id
        tags = [set(opened.state().manifest.segments) for opened in (other, both)]
        assert len(tags[0] & tags[1]) == 1 and len(tags[0] | tags[1]) == 3
        assert other.state().manifest.digests != both.state().manifest.digests


def test_a_repair_file_with_another_name_is_not_written_into(lib):
    os.link("lib.repair", "backup")
    first = Path("backup").read_bytes()
    put("new", 200)
    assert update().states == 2
    assert Path("backup").read_bytes() == first


@pytest.mark.needs("modes")
def test_the_mode_is_tightened_before_private_data_is_added_and_stays_so():
    fill(50)
    protect()
    os.chmod("lib.repair", 0o644)
    put("secret", 200, 3000).chmod(0o600)
    update()
    assert os.stat("lib.repair").st_mode & 0o777 == 0o600
    os.unlink("lib/secret")
    update()
    assert os.stat("lib.repair").st_mode & 0o777 == 0o600


def test_a_second_command_on_one_repair_file_is_refused(lib):
    put("new", 200)
    errors = []

    def meddle(done, total):
        if not errors:
            errors.append(fountain("protect", "lib", "--update", code=4).err)
            errors.append(fountain("protect", "lib", "--force", code=4).err)

    update(progress=meddle)
    assert all("another command" in error for error in errors) and len(errors) == 2
    fountain("verify", "lib.repair", "--strict")


def test_without_locks_the_later_commit_is_refused(lib, monkeypatch):
    monkeypatch.setattr("fountain.storage.system.lock", lambda path: nullcontext(False))
    put("new", 200)
    meddled = []

    def meddle(done, total):
        if not meddled:
            meddled.append(put("newer", 201))
            update()

    with pytest.raises(StorageError, match="another command"):
        update(progress=meddle)
    fountain("verify", "lib.repair", "--strict")


@pytest.mark.parametrize("options", [{"redundancy": 20}, {"block_size": 1024}])
def test_other_options_encode_everything_again_and_keep_the_history(lib, options):
    put("01", 200)
    made = update(**options)
    assert made.stripes == 1 and {name: getattr(made, name) for name in options} == options
    assert update().action == "current"
    assert_repairs("05")
    assert decoded("--ago", "1") == lib


def test_version_1_is_upgraded_after_all_files_are_checked():
    fill(30)
    write_version1(Path("lib"), Path("lib.repair"), 20, block=1024)
    rot("lib/07", 5)
    assert "07" in refused()
    fountain("repair", "lib.repair")
    os.unlink("lib/03")
    made = update(keep=3)
    assert (made.redundancy, made.block_size, made.dropped) == (20, 1024, ("03",))
    with RepairSet(["lib.repair"]) as upgraded:
        assert upgraded.version == 3
    assert_repairs("09")


def test_a_reader_is_not_upset_by_an_update_that_commits_during_its_scan(lib, monkeypatch):
    put("new", 200)
    real, pending = packet_store.scan, [update]

    def scan(read):
        while pending:
            pending.pop()()
        return real(read)

    monkeypatch.setattr(packet_store, "scan", scan)
    with RepairSet(["lib.repair"]) as repair_set:
        assert (len(repair_set.history), bool(repair_set.state().damage())) == (1, False)
    assert not pending


def test_what_a_killed_update_left_goes_though_nothing_is_to_be_done(small_groups, lib):
    def interrupt(done, total):
        if done > total * 0.9:
            raise KeyboardInterrupt

    put("new", 200, 9_000_000)
    with pytest.raises(KeyboardInterrupt):
        update(progress=interrupt)
    assert len(os.listdir()) > 2
    os.unlink("lib/new")
    assert update().action == "current"
    assert sorted(os.listdir()) == ["lib", "lib.repair"]


def test_the_anchors_are_written_between_two_syncs(lib, monkeypatch):
    anchors = {p.offset for p in packets("lib.repair") if p.header.kind == ANCHOR}
    identity, real, events = os.stat("lib.repair"), system.write_some_at, []

    def pwrite(fd, data, offset):
        if os.path.samestat(os.fstat(fd), identity):
            events.append("anchor" if offset in anchors else "region")
        return real(fd, data, offset)

    monkeypatch.setattr(system, "write_some_at", pwrite)
    monkeypatch.setattr("fountain.storage.system.full_sync", lambda fd: events.append("sync"))
    put("new", 200)
    library.protect("lib", update=True)
    assert [event for event, _ in groupby(events)] == ["sync", "region", "sync", "anchor", "sync"]


@pytest.mark.parametrize("written", [0, 2])
def test_one_new_anchor_commits_and_the_next_update_writes_the_others(lib, written):
    old_anchors = [p for p in packets("lib.repair") if p.header.kind == ANCHOR]
    put("new", 200)
    update()
    whole = Path("lib.repair").read_bytes()
    with rotting("lib.repair") as data:
        for anchor in old_anchors:
            if anchor.header.number != written:
                data[anchor.offset : anchor.end] = anchor.data
    fountain("verify", "lib.repair", "--strict")
    assert update().action == "current"
    assert Path("lib.repair").read_bytes() == whole


def test_what_a_repair_kept_is_not_taken_for_the_file_under_a_new_name():
    fill(12)
    put("large", 100, 600_000)
    protect()
    rot("lib/large", 10_000)
    fountain("repair", "lib.repair", "--no-sync")
    os.unlink("lib/large")
    made = update()
    assert (made.moved, made.dropped) == ((), ("large",))
    assert statuses(report("verify", "lib.repair", "--strict", code=0)) == {}


def test_an_edited_copy_in_place_of_a_hard_link_is_a_change():
    os.link(put("b", 1), "lib/a")
    protect()
    os.unlink("lib/a")
    put("a", 2)
    made = update()
    assert (made.added, made.changed, made.dropped) == ((), ("a",), ())
