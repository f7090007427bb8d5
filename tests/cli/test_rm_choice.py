"""`fountain rm` takes no set that was not meant, and says why it leaves one that was."""

import os

import pytest

import fountain as api
from support.command import chunks, make_file
from support.faults import run

pytestmark = pytest.mark.usefixtures("here")


def store(name, day, dest, **options):
    make_file(name, 3000, day)
    os.utime(name, (day * 86_400,) * 2)
    return api.encode(name, dest, sync=False, warn=lambda message: None, **options).paths


def test_a_short_name_that_no_set_has_is_not_taken_for_an_id():
    store("photos", 1, "a", set_id=0xDB)
    run("rm", "a", "--set", "db", code=3)
    assert len(chunks("a")) == 14
    run("rm", "a", "--set", "0xdb")
    assert not chunks("a")
