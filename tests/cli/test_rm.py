"""`fountain rm`."""

import itertools
import os
import shutil
import time
from pathlib import Path

import pytest

import fountain as api
from fountain.jobs.rm import rm_each
from fountain.storage.places import Folder
from support.command import chunks, flip, make_file, snapshot
from support.damage import make_set
from support.faults import at_moment, kill, read_only, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture
def others():
    """Store `f` and `g` in two places. Return all the files but those of `f`."""
    make_set("g", dest=["a", "b"], seed=1)
    Path("a/notes").write_text("mine")
    kept = snapshot()
    make_set("f", dest=["a", "b"])
    return kept


def test_a_set_goes_from_all_its_places_however_its_chunks_are_named_or_damaged(others):
    os.rename("a/f.0000.chunk", "b/renamed")
    flip("b/f.0001.chunk", 1000)
    os.truncate("a/f.0002.chunk", 700)
    Path("b/f.0003.chunk").write_bytes(bytes(5000))
    (report,) = run("rm", "a", "b", "--set", "f", "--json").sets
    assert snapshot() == others
    assert report["name"] == "f" and len(report["removed"]) == 6 and report["kept"] == []


def test_a_dry_run_lists_the_files_and_removes_none(others):
    before = snapshot()
    out = run("rm", "a", "b", "--set", "f", "--dry-run").out
    assert "would remove" in out and all(
        native(path) in out for path in before.keys() - others.keys()
    )
    assert snapshot() == before


def test_several_sets_go_only_with_force(others):
    before = snapshot()
    assert "--force" in run("rm", "a", "b", "--match", "[fg]", code=2).err
    assert snapshot() == before
    assert len(api.rm(["a", "b"], match="[fg]", force=True)) == 2
    assert snapshot() == {"a/notes": b"mine"}


def test_two_sets_of_one_name_are_several_and_an_id_picks_one():
    make_set(dest="a", set_id=0xAAAA << 48)
    make_set(dest="b", set_id=0xBBBB << 48, seed=1)
    run("rm", "a", "b", "--set", "f", code=2)
    run("rm", "a", "b", "--set", f"{0xAAAA << 48:x}")
    assert not chunks("a") and len(chunks("b")) == 6


def test_a_set_must_be_named_and_must_exist(others):
    before = snapshot()
    assert "--set" in run("rm", "a", "b", "--force", code=2).err
    assert run("rm", "a", "b", "--set", "h", code=None).code in (2, 3)
    run("rm", "a", "b", "--set", "", "--force", code=2)
    assert snapshot() == before


def test_nothing_goes_while_a_place_cannot_be_reached(others):
    before = snapshot()
    assert "gone" in run("rm", "a", "b", "gone", "--set", "f", "--force", code=4).err
    run("rm", "a", "b", "--set", "f", faults=[read_only], code=4)
    assert snapshot() == before


def test_nothing_goes_while_a_disk_seems_not_to_be_mounted(others, monkeypatch):
    monkeypatch.setattr(Folder, "may_be_unmounted", lambda place: not os.listdir(place.path))
    os.mkdir("empty")
    before = snapshot()
    with pytest.raises(api.StorageError, match="empty looks like a mount point"):
        api.rm(["a", "empty"], set="f")
    assert snapshot() == before
    api.rm(["a", "b", "empty"], set="f")
    assert snapshot() == others


def test_a_file_that_holds_anything_else_is_kept_and_named(others):
    with open("a/f.0000.chunk", "ab") as file:
        file.write(b"mine")
    Path("b/both").write_bytes(Path("b/f.0001.chunk").read_bytes() + others["b/g.0001.chunk"])
    done = run("rm", "a", "b", "--set", "f", code=1)
    assert native("a/f.0000.chunk") in done.out and native("b/both") in done.out
    assert snapshot().keys() == others.keys() | {"a/f.0000.chunk", "b/both"}


def test_a_stream_file_goes_unless_it_holds_more():
    make_file("f", 20_000)
    api.encode("f", "a", single=True)
    shutil.copytree("a", "b")
    with open("b/f.stream", "ab") as file:
        file.write(b"mine")
    run("rm", "a", "--set", "f")
    run("rm", "b", "--set", "f", code=1)
    assert os.listdir("a") == [] and os.listdir("b") == ["f.stream"]


def test_a_set_that_took_the_names_meanwhile_is_not_removed():
    make_set()
    outcomes = rm_each("chunks", set="f")
    make_set(size=100, force=True)
    before = snapshot()
    assert [type(outcome) for outcome in outcomes] == [api.InputChangedError]
    assert snapshot() == before


def test_a_repair_file_is_not_removed():
    make_file("f", 20_000)
    api.protect("f")
    before = snapshot()
    assert run("rm", ".", "--match", "*", "--force", code=None).code in (2, 3)
    assert snapshot() == before


def test_a_second_run_finishes_a_killed_one(others):
    shutil.copytree(".", "start")
    os.chdir("start")
    for moment in itertools.count(0, 3):
        os.chdir(shutil.copytree("../start", f"../{moment}"))
        killed = at_moment(moment, kill)
        done = run("rm", "a", "b", "--set", "f", "--no-sync", faults=[killed], code=None)
        if snapshot() != others:
            api.rm(["a", "b"], set="f")
        assert snapshot() == others
        if done.code == 0:
            break
    assert moment > 6


def test_chunks_that_were_not_found_are_named(others):
    assert "3 chunks not found" in run("rm", "a", "--set", "f", "-q", code=1).err
    assert len(chunks("a")) == 3 and len(chunks("b")) == 6


def test_a_chunk_that_a_repair_writes_meanwhile_is_reported(others):
    outcomes = rm_each(["a", "b"], set="f")
    (added,) = api.extend(["a", "b"], 1, set="f")
    *_, error = outcomes
    assert isinstance(error, api.InputChangedError) and added.written[0] in str(error)


def store_nights(names, **options):
    """Store a set for each name, each a day newer than the last."""
    for day, name in enumerate(names, 1):
        make_file(name, 3000, day)
        os.utime(name, (day * 86_400,) * 2)
        api.encode(name, sync=False, warn=lambda message: None, **options)


def left(*places):
    return "".join(sorted({path.name[0] for place in places for path in Path(place).iterdir()}))


@pytest.mark.parametrize("harm", [None, "missing", "cut", "gathered"])
def test_keep_last_counts_only_whole_sets(harm):
    store_nights("zyxw", dest=["a", "b"], k=2)
    if harm == "missing":
        os.remove(min(Path("a").glob("w.*")))
    elif harm == "cut":
        os.truncate(min(Path("a").glob("w.*")), 500)
    elif harm == "gathered":
        for path in Path("a").glob("w.*"):
            shutil.move(path, "b")
    run("rm", "a", "b", "--match", "*", "--keep-last", 0, code=2)
    run("rm", "a", "b", "--match", "*", "--keep-last", 4)
    run("rm", "a", "b", "--match", "*", "--keep-last", 1, "--dry-run")
    assert left("a", "b") == "wxyz"
    run("rm", "a", "b", "--match", "[wxy]", "--keep-last", 2)
    assert left("a", "b") == ("wxyz" if harm else "wxz")


def test_keep_last_counts_only_whole_streams():
    store_nights("zyx", dest="a", single=True)
    os.truncate("a/x.stream", 2 * 4096)
    run("rm", "a", "--match", "*", "--keep-last", 1)
    assert left("a") == "xy"


def test_of_sets_with_one_time_the_last_written_is_kept():
    make_file("f", 100)
    for day, name in enumerate("yzx", 1):
        for path in api.encode("f", "a", name=name, sync=False).paths:
            os.utime(path, (day * 86_400,) * 2)
    api.rm("a", match="*", keep_last=1)
    assert left("a") == "xz"


def set_written(name, seconds):
    for path in Path("a").glob(f"{name}.*"):
        os.utime(path, (seconds,) * 2)


@pytest.mark.parametrize(("names", "days"), [("zyxw", (1, 2, 3, 4)), ("wxyz", (1, 1, 1, 1))])
def test_keep_last_keeps_the_newest_folder_of_a_store_that_was_copied_backwards(names, days):
    os.mkdir("work")
    make_file("work/misdated", 100)
    os.utime("work/misdated", (time.time() + 10**8,) * 2)
    for night, (name, day) in enumerate(zip(names, days, strict=True)):
        make_file("work/notes", 100, night)
        os.utime("work/notes", (day * 86_400,) * 2)
        os.utime("work", (86_400,) * 2)
        api.encode("work", "a", name=name, sync=False)
        set_written(name, (20 - night) * 86_400)
    api.rm("a", match="*", keep_last=1)
    assert left("a") == "wz"


def test_keep_last_clears_the_set_of_a_mount_point_that_is_newer_than_the_top_folder():
    for day, name in enumerate("zyx", 2):
        os.mkdir(name)
        if name != "z":
            make_file(f"{name}/notes", 100)
        os.utime(name, ((2 if name == "z" else 1) * 86_400,) * 2)
        api.encode(name, "a", sync=False, warn=lambda message: None)
        set_written(name, day * 86_400)
    api.rm("a", match="*", keep_last=1)
    assert left("a") == "x"


def test_keep_last_gives_up_nothing_for_a_set_of_a_night_when_the_clock_was_ahead():
    store_nights("zy", dest="a")
    set_written("z", 86_400)
    make_file("x", 3000)
    os.utime("x", (time.time() + 10**8,) * 2)
    api.encode("x", "a", sync=False)
    set_written("x", time.time() + 10**8)
    assert "future" in run("rm", "a", "--match", "*", "--keep-last", 1, "-q").err
    assert left("a") == "xy"


def test_keep_last_tells_of_a_tiny_set_before_any_is_due_to_go():
    store_nights("y", dest="a")
    set_written("y", 86_400)
    make_file("z", 200)
    api.encode("z", "a", sync=False)
    assert "200 bytes" in run("rm", "a", "--match", "*", "--keep-last", 14, "-q", code=4).err


def test_keep_last_gives_up_nothing_for_a_set_that_has_rotted_between_its_ends():
    store_nights("zyx", dest="a", k=2, m=1)
    for path in Path("a").glob("x.*"):
        flip(path, 800)
    run("rm", "a", "--match", "*", "--keep-last", 1)
    assert left("a") == "xy"


def test_keep_last_keeps_the_last_written_set_though_its_input_has_an_old_time():
    store_nights("zy", dest="a")
    for path in chunks("a"):
        os.utime(path, (86_400,) * 2)
    store_nights("x", dest="a")
    run("rm", "a", "--match", "*", "--keep-last", 1)
    assert left("a") == "xy"


def test_keep_last_gives_up_a_set_for_a_tiny_one_only_with_force():
    store_nights("zy", dest="a")
    make_file("x", 299)
    api.encode("x", "a", sync=False)
    assert "--force" in run("rm", "a", "--match", "*", "--keep-last", 2, code=4).err
    assert left("a") == "xyz"
    run("rm", "a", "--match", "*", "--keep-last", 2, "--force")
    assert left("a") == "xy"


def test_keep_last_does_not_count_the_empty_sets_before_a_good_one():
    store_nights("zy", dest="a")
    for name, size in ("x", 0), ("w", 0), ("v", 3000):
        make_file(name, size)
        api.encode(name, "a", sync=False, warn=lambda message: None)
    run("rm", "a", "--match", "*", "--keep-last", 2)
    assert left("a") == "vwxy"


def test_keep_last_gives_up_no_small_folder_for_an_empty_one():
    os.mkdir("share")
    make_file("share/letter", 100)
    api.encode("share", "a", name="y", sync=False)
    os.remove("share/letter")
    api.encode("share", "a", name="z", sync=False, warn=lambda message: None)
    run("rm", "a", "--match", "*", "--keep-last", 1, code=4)
    assert left("a") == "yz"


def test_keep_last_goes_on_once_a_good_set_follows_an_empty_one_with_a_later_time():
    store_nights("z", dest="a")
    make_file("y", 0)
    api.encode("y", "a", sync=False, warn=lambda message: None)
    for day, name in enumerate("zy", 1):
        for path in Path("a").glob(f"{name}.*"):
            os.utime(path, (day * 86_400,) * 2)
    store_nights("x", dest="a")
    run("rm", "a", "--match", "*", "--keep-last", 1)
    assert left("a") == "xy"
