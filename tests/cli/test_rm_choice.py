"""`fountain rm` takes no set that was not meant, and says why it leaves one that was."""

import os

import pytest

import fountain as api
from support.command import chunks, make_file, snapshot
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
