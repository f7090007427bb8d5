"""After a mishap, the night and `status` tell of it, and their advice undoes no other work."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

import fountain as library
from fountain.storage import system
from fountain.trees.checking.holding import _bulk
from support.archives import fountain, noise

NIGHT = ("scrub", "-q", "lib", "--repair", "--update", "--no-sync")


def put(name, seed, size=5_000):
    path = Path("lib", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(noise(size, seed))
    os.utime(path, (0, 1_600_000_000 + seed * 10))


@pytest.fixture(autouse=True)
def lib(here):
    for number in range(60):
        put(f"scans/{1950 + number % 6}/{number}", number)
    put("catalog", 60)
    library.protect("lib", redundancy=30, sync=False)


def said(*arguments, code):
    done = fountain(*arguments, code=code)
    return done.out + done.err


def follow(text, way):
    fountain(*shlex.split(re.findall(rf"{way}: `fountain (.*)`", text)[-1]), code=None)


def test_undoing_a_bad_batch_leaves_the_other_work_of_that_day(monkeypatch):
    for number in range(0, 60, 6):
        put(f"scans/1950/{number}", 100 + number)
    put("catalog", 61)
    text = said(*NIGHT, code=1)
    os.rename("lib/scans/1951", "lib/scans/1961")
    with monkeypatch.context() as patch:
        patch.chdir("lib/scans")  # mail is not read in the folder in which the job ran
        follow(text, "10 of them back")
    assert Path("lib/scans/1950/6").read_bytes() == noise(5_000, 6)
    assert Path("lib/catalog").read_bytes() == noise(5_000, 61)
    assert os.path.isdir("lib/scans/1961")
    follow(said(*NIGHT, code=1), "to keep the change")
    assert said(*NIGHT, code=0) == ""


@pytest.mark.parametrize(
    ("paths", "parts", "count"),
    [
        ("a", "a", 1),
        ("a b", "a b", 2),
        ("d/a d/b", "d", 2),
        ("db s/x/1 s/x/2 s/x/3 s/y/1", "s/x", 3),
        ("db a/1 a/2 b/c/1 b/c/2", "a b/c", 4),
        (" ".join(map(str, range(30))), "", 30),
    ],
)
def test_the_bulk_of_a_change(paths, parts, count):
    assert _bulk(paths.split()) == (list(map(os.path.normcase, parts.split(" "))), count)


def lose_an_import():
    for number in range(3):
        put(f"import/{number}", 70 + number, 200_000)
    fountain(*NIGHT)
    shutil.move("lib/import", "backup")


def test_a_vanished_folder_that_the_history_cannot_restore_is_held():
    lose_an_import()
    for _ in range(2):
        assert "3 files" in said(*NIGHT, code=1)
    (standing,) = library.status()
    assert (standing.status, standing.margin_bytes) == ("attention", None)
    follow(said("status", code=1), "to keep the change")
    assert said(*NIGHT, code=0) == ""
    fountain("status")


def test_no_way_back_is_advised_where_there_is_none():
    lose_an_import()
    text = said("protect", "lib", "--update", "--max-change", "100", code=0)
    assert "import/ is gone" in text and "no longer be restored" in text and "decode" not in text


def test_status_tells_of_a_failed_update_until_one_succeeds(monkeypatch):
    put("new", 70)
    with monkeypatch.context() as patch:
        patch.setattr(system, "free_space", lambda folder: 0)
        assert said(*NIGHT, code=4).endswith("make room\n")
    assert "the last update failed" in said("status", code=1)
    fountain(*NIGHT)
    fountain("status")


def test_status_lists_an_archive_that_no_scrub_has_found():
    library.status("lib", forget=True)
    os.rename("lib", "away")
    fountain("scrub", "lib.repair", code=4)
    follow(said("status", code=1).replace("run `", "run: `"), "run")
    assert library.status() == []
