"""`fountain scrub` of chunk sets, night after night."""

import errno
import os
import time

import pytest

import fountain as api
from fountain.sets.writing import repair_chunks
from support.damage import make_set

pytestmark = pytest.mark.usefixtures("here")


def tonight():
    return [report.name for report in api.scrub("chunks", share=1)]


def test_new_sets_do_not_keep_an_old_one_from_its_turn():
    checked = []
    for name in "abcd":
        make_set(name)
        checked += tonight()
    assert checked.count("a") > 1 and "b" in checked


def test_a_set_that_was_checked_while_the_clock_was_ahead_gets_its_turn(monkeypatch):
    make_set("a")
    with monkeypatch.context() as patch:
        ahead = time.time_ns() + 10**17
        patch.setattr(time, "time_ns", lambda: ahead)
        assert tonight() == ["a"]
    make_set("b")
    assert tonight() + tonight() == ["a", "b"]


def test_a_set_that_a_full_disk_keeps_from_being_mended_is_degraded(monkeypatch):
    def full(*arguments, **keywords):
        raise api.StorageError(os.strerror(errno.ENOSPC))

    make_set("f")
    os.remove("chunks/f.0000.chunk")
    monkeypatch.setattr(repair_chunks, "regenerate_chunks", full)
    with pytest.raises(api.StorageError):
        api.scrub("chunks", repair=True)
    assert [report.problem for report in api.status()] == ["degraded"]
