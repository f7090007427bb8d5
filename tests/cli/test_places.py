"""Chunks dealt over several local folders."""

import errno
import os
import shutil
import sys
from itertools import combinations
from pathlib import Path

import pytest

from support.command import chunks, flip, make_file, snapshot
from support.faults import around, run

THREE = ["-o", "a", "-o", "b", "-o", "c"]


@pytest.fixture
def data(here):
    return make_file("file", 30_000)


def held(*places):
    return [len(chunks(place)) for place in places]


def standing(*places, code):
    (report,) = run("verify", *places, "--json", code=code).sets
    return report["spare_places"], {
        p["path"]: p["readable"] and p["chunks"] for p in report["places"]
    }


@pytest.mark.parametrize(
    ("places", "options", "survive", "m"),
    [
        ("ab", [], 1, 10),
        ("abc", [], 1, 5),
        ("abcd", [], 1, 4),
        ("abcd", ["--survive", 2], 2, 10),
        ("abcde", ["--survive", 2, "-k", 7], 2, 6),
        ("abc", ["--code", "hybrid"], 1, None),
        ("abc", ["--code", "bardis", "-k", 4], 1, None),
        ("abc", ["--code", "lt"], 1, None),
    ],
)
def test_any_places_that_may_be_lost_can_be(data, places, options, survive, m):
    outputs = [word for place in places for word in ("-o", place)]
    (report,) = run("encode", "file", *outputs, *options, "--json").sets
    assert report["spare_places"] == survive and m in (None, report["m"])
    assert max(held(*places)) - min(held(*places)) <= 1
    for kept in combinations(places, len(places) - survive):
        assert run("decode", *kept, "-o", "-").stdout == data


@pytest.mark.parametrize("amount", [["-m", 4], ["-r", 20], ["--survive", 0]])
def test_a_chosen_amount_of_repair_is_kept_with_a_warning(data, amount):
    assert "warning: none of the 3 places may be lost" in run("encode", "file", *THREE, *amount).err
    assert sum(held(*"abc")) < 15


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ([*THREE, "--survive", 3], "the most is --survive 2"),
        (["--survive", 1], "at least 2 places"),
        ([*THREE, "--survive", 1, "-m", 4], "at least -m 5"),
        (["-o", "a", "-o", "./a/"], "given twice"),
    ],
)
def test_what_cannot_work_is_refused(data, options, advice):
    assert advice in run("encode", "file", *options, code=2).err
    assert os.listdir() == ["file"]


def test_places_on_one_file_system_get_a_warning(data):
    assert "a and b are on the same file system" in run("encode", "file", *THREE).err


def test_an_unmounted_disk_is_caught(data):
    assert "mounted" in run("encode", "file", "-o", "disk/a", "-o", "disk/b", code=4).err
    assert os.listdir() == ["file"]
    run("encode", "file", *THREE)
    shutil.rmtree("c")
    assert "mounted" in run("repair", *"abc", "-o", "disk/c", code=4).err
    assert not Path("disk").exists()


def failing_in(places, call):
    """The disk of these places is full, from the first such call on."""

    def wrapper(name, real, *arguments):
        file = arguments[-1] if name == "link" else os.readlink(f"/proc/self/fd/{arguments[0]}")
        if Path(file).parent.name in places:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real()

    return [around([call], wrapper)]


@pytest.mark.skipif(sys.platform != "linux", reason="finds a descriptor's folder through /proc")
@pytest.mark.parametrize("call", ["writev", "fsync", "link"])
def test_encode_finishes_without_a_place_only_if_the_others_suffice(data, call):
    run("encode", "file", *THREE, faults=failing_in(["b", "c"], call), code=4)
    assert held(*"abc") == [0, 0, 0]
    done = run("encode", "file", *THREE, faults=failing_in(["b"], call), code=1)
    assert "finished without b" in done.err and "No space left" in done.err
    assert held(*"abc") == [8, 0, 7]
    assert run("decode", *"abc", "-o", "-").stdout == data
    run("repair", *"abc")
    assert standing(*"abc", code=0) == (1, {"a": 5, "b": 5, "c": 5})


def test_verify_reports_each_place(data):
    run("encode", "file", *THREE)
    assert "any 1 of the 3 places may be lost" in run("verify", *"abc").out
    assert standing(*"abc", "gone", code=1) == (1, {"a": 5, "b": 5, "c": 5, "gone": False})
    flip(chunks("b")[0], 1000)
    assert standing(*"abc", code=1) == (0, {"a": 5, "b": 4, "c": 5})


def test_repair_rebuilds_a_dead_place_in_a_new_one(data):
    run("encode", "file", *THREE)
    before = snapshot("b")
    shutil.rmtree("b")
    assert "any 1 of the 3 places may be lost" in run("repair", *"ac", "-o", "new").out
    assert snapshot("new") == before and held("a", "c") == [5, 5]


def test_repair_and_extend_fill_the_place_that_holds_fewest(data):
    run("encode", "file", *THREE)
    for path in chunks("b")[:2] + chunks("c")[:1]:
        path.unlink()
    run("repair", *"abc")
    assert held(*"abc") == [5, 5, 5]
    Path("d").mkdir()
    run("extend", *"abcd", "-m", 9)
    assert held(*"abcd") == [6, 6, 6, 6]


def test_a_file_url_is_a_local_path(data, here):
    run("encode", f"file://{here}/file", "-o", f"file://{here}/a", "-o", "b")
    assert run("decode", f"file://{here}/a", "-o", "-").stdout == data


@pytest.mark.needs("mounts")
def test_a_mount_point_without_its_disk_is_warned_of_even_when_quiet(data, here, monkeypatch):
    monkeypatch.setattr("fountain.storage.places._MOUNT_FOLDERS", [str(here)])
    for disk in "abc":
        os.mkdir(disk)
    Path("b/used").touch()
    Path("c/used").touch()
    places = ["a/photos", "b/photos", "c/photos"]
    warning = " looks like a mount point without its disk"
    error = run("encode", "file", *(f"-o{place}" for place in places), "-q", "--no-sync").err
    assert f"a/photos{warning}" in error and error.count(warning) == 1
    shutil.rmtree("b")
    os.makedirs("b/photos")
    error = run("repair", *places, "-q", "--no-sync").err
    assert f"b/photos{warning}" in error and error.count(warning) == 1
