"""`rm` and `--force` take no set that was not meant, and `rm` says why it leaves one that was."""

import io
import os
import shutil

import pytest

import fountain as api
from support.command import chunks, flip, make_file, snapshot
from support.faults import run

pytestmark = pytest.mark.usefixtures("here")


def store(name, day, dest, **options):
    make_file(name, 3000, day)
    os.utime(name, (day * 86_400,) * 2)
    return api.encode(name, dest, sync=False, warn=lambda message: None, **options).paths


@pytest.mark.parametrize("named", ["a", "ab"])
def test_keep_last_says_so_if_it_was_not_given_all_the_places(named):
    for day in (1, 2, 3):
        store(f"db-{day}", day, ["a", "b", "c"])
    before = snapshot()
    done = run("rm", *named, "--match", "*", "--keep-last", 1, "-q", code=4)
    assert "name all their places" in done.err
    assert snapshot() == before


def test_keep_last_names_an_old_set_that_it_keeps_for_its_new_files():
    store("old", 1, "a")
    for path in store("new", 2, "a"):
        os.utime(path, (86_400,) * 2)
    before = snapshot()
    assert "old is kept" in run("rm", "a", "--match", "*", "--keep-last", 1).err
    assert snapshot() == before


def test_a_short_name_that_no_set_has_is_not_taken_for_an_id():
    store("photos", 1, "a", set_id=0xDB)
    run("rm", "a", "--set", "db", code=3)
    assert len(chunks("a")) == 14
    run("rm", "a", "--set", "0xdb")
    assert not chunks("a")


def three_nights_with_one_lost(lost):
    for day in (1, 2, 3):
        make_file(f"db-{day}", 400_000, day)
        for path in api.encode(f"db-{day}", "a", k=2, m=1, sync=False).paths:
            if day == lost:
                flip(path, 100_000)


def test_keep_last_does_not_count_a_set_that_a_scrub_found_lost():
    three_nights_with_one_lost(2)
    run("scrub", "a", code=3)
    run("rm", "a", "--match", "*", "--keep-last", 2)
    assert len(chunks("a")) == 9


def test_keep_last_names_a_set_that_it_finds_damaged():
    three_nights_with_one_lost(3)
    assert "db-3 is not whole" in run("rm", "a", "--match", "*", "--keep-last", 1, "-q").err


def cut_short(paths, lost):
    for path in paths:
        os.truncate(path, os.path.getsize(path) - lost)


@pytest.mark.parametrize("lost", [40, 5000])
@pytest.mark.parametrize("single", [False, True])
def test_an_empty_input_does_not_replace_a_set_whose_end_is_damaged(single, lost):
    make_file("db", 50_000)
    paths = api.encode("db", "a", k=2, m=0, packet_size=1024, single=single).paths
    cut_short(paths, lost)
    before = snapshot()
    with pytest.raises(api.OutputExistsError, match="the input is empty"):
        api.encode(io.BytesIO(), "a", name="db", single=single, force=True)
    assert snapshot() == before


def test_keep_last_does_not_give_up_a_set_whose_end_is_lost_for_an_empty_one():
    make_file("db-1", 50_000)
    cut_short(api.encode("db-1", "a", k=2, packet_size=1024).paths, 5000)
    make_file("db-2", 0)
    api.encode("db-2", "a", warn=lambda message: None)
    before = snapshot()
    run("rm", "a", "--match", "*", "--keep-last", 1, code=4)
    assert snapshot() == before


def store_share(name, files, **options):
    """Store a folder of 60 kB in so many files. One is what a bare mount point may hold."""
    shutil.rmtree("share", ignore_errors=True)
    os.mkdir("share")
    for number in range(files):
        make_file(f"share/{number}", 60_000 // files, number)
    api.encode("share", "a", name=name, k=2, m=1, sync=False, **options)


def test_keep_last_gives_up_no_folder_for_a_stray_file_on_its_mount_point():
    store_share("night-1", 11)
    for night in (2, 3):
        store_share(f"night-{night}", 1)
        done = run("rm", "a", "--match", "*", "--keep-last", 2, "-q", code=4)
        assert "night-1 has 11 files, and the newest set only 1 file" in done.err
    store_share("night-4", 11)
    run("rm", "a", "--match", "*", "--keep-last", 2)
    assert len(chunks("a")) == 12


def test_a_stray_file_on_its_mount_point_does_not_replace_a_folder():
    store_share("share", 11)
    before = snapshot("a")
    with pytest.raises(api.OutputExistsError, match="the input has only 1 file"):
        store_share("share", 1, force=True)
    assert snapshot("a") == before


def test_a_folder_may_shrink_to_a_tenth_of_its_files():
    store_share("night-1", 10)
    store_share("night-2", 10)
    store_share("night-2", 1, force=True)
    run("rm", "a", "--match", "*", "--keep-last", 1)
    assert len(chunks("a")) == 3
