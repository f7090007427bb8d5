"""The advice that is given about a set's places works when it is followed."""

import os
import re
import shutil
from pathlib import Path

import pytest

import fountain as api
from fountain.storage import system
from support.command import chunks, make_file
from support.faults import run
from support.systems import words_of

PLACES = ["d1/c", "d2/c", "d3/c", "d4/c"]


@pytest.fixture(autouse=True)
def stored(here):
    for place in PLACES:
        os.makedirs(place)
    make_file("f", 30_000)
    api.encode("f", PLACES, sync=False, warn=lambda message: None)


def fill_first_disk(monkeypatch, chunks_left):
    room = chunks_left * chunks("d2/c")[0].stat().st_size
    monkeypatch.setattr(system, "free_space", lambda at: room if "d1" in Path(at).parts else None)


def held():
    return [len(chunks(place)) for place in PLACES]


@pytest.mark.parametrize("chunks_left", [0, 1])
def test_a_set_is_mended_and_spread_without_a_full_place(monkeypatch, chunks_left):
    for path in chunks("d1/c"):
        path.unlink()
    fill_first_disk(monkeypatch, chunks_left)
    run("repair", *PLACES, "--survive", 1)
    assert held()[0] == chunks_left
    run("verify", *PLACES)


def test_a_set_does_not_grow_for_a_full_place_unless_asked(monkeypatch):
    for path in chunks("d1/c"):
        shutil.move(path, "d2/c")
    fill_first_disk(monkeypatch, 0)
    run("repair", *PLACES, code=None)
    assert sum(held()) == 14


def test_a_new_disk_without_the_parent_folder_gets_advice():
    shutil.rmtree("d1")
    assert "d1/c; or if it is new and mounted, make" in run("repair", *PLACES, "-q", code=1).err
    os.makedirs("d1/c")
    run("repair", *PLACES)
    assert held()[0] >= 3


def test_a_set_that_is_read_from_one_of_its_places_asks_for_the_others():
    assert "were they all named?" in run("decode", "d1/c", "-o", "out", code=3).err


def test_the_remains_of_a_removed_set_go_as_status_advises():
    for place in PLACES[1:]:
        for path in chunks(place):
            path.unlink()
    run("scrub", *PLACES, code=3)
    (command,) = re.findall("`fountain (.*)`", run("status", code=1).out)
    run(*words_of(command), code=1)
    assert held() == [0, 0, 0, 0]
    run("status")


def test_status_says_that_a_set_has_not_had_its_turn():
    api.encode("f", PLACES, name="g", sync=False, warn=lambda message: None)
    run("scrub", *PLACES, "--share", "10%")
    assert run("status").out.count(": not checked yet") == 1
