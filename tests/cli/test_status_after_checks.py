"""What `verify` and `repair` find of a registered set, `status` knows."""

import os

import pytest

import fountain as api
from support.command import chunks, flip, make_file
from support.faults import run

pytestmark = pytest.mark.usefixtures("here")

PLACES = ["store/a", "store/b", "store/c"]


def store(**options):
    api.encode("db", PLACES, k=2, sync=False, warn=lambda message: None, **options)


@pytest.fixture(autouse=True)
def registered(here):
    make_file("db", 20_000)
    os.mkdir("store")
    for place in PLACES:
        os.mkdir(place)
    store()
    api.scrub(PLACES)


def state():
    (report,) = api.status()
    return report.status, report.problem


def rot(*places):
    for path in (path for place in places for path in chunks(place)):
        flip(path, 5000)


@pytest.mark.parametrize("sources", [PLACES, ["store"], ["store/a"], [*PLACES, "--alone"]])
def test_damage_shows_until_all_places_are_seen_whole(sources):
    rot("store/a")
    run("verify", *sources, code=None)
    assert state() == ("attention", "degraded")
    run("verify", "store/b", "store/c", "--survive", 0, code=None)
    run("verify", "store/b", "--alone")
    assert state() == ("attention", "degraded")
    rot("store/a")  # flips the bits back
    run("verify", *PLACES)
    assert state() == ("ok", None)


@pytest.mark.parametrize("verb", [["verify"], ["verify", "--survive=0"], ["repair"]])
def test_a_lost_set_shows(verb):
    rot(*PLACES)
    run("repair", *PLACES, "--dry-run", code=3)
    assert state() == ("ok", None)
    run(*verb, *PLACES, code=3)
    assert state() == ("attention", "lost")


@pytest.mark.parametrize("verb", ["verify", "repair", "scrub"])
@pytest.mark.parametrize("sources", [PLACES, ["store"], [*PLACES, "--set=db"]])
def test_a_set_without_one_packet_left_is_absent(verb, sources):
    for path in (path for place in PLACES for path in chunks(place)):
        path.write_bytes(bytes(path.stat().st_size))
    assert run(verb, *sources, code=None).code in (3, 4)
    assert state()[0] == "absent"


def test_a_narrower_or_harder_question_raises_no_alarm():
    run("verify", chunks("store/a")[0], code=3)
    run("verify", "store/a", code=1)
    run("verify", *PLACES, "--survive", 3, code=1)
    run("verify", *PLACES, "--set", "other", code=3)
    assert state() == ("ok", None)


def test_a_set_that_has_replaced_the_registered_one_is_followed():
    store(force=True)
    run("verify", *PLACES)
    assert state() == ("ok", None)
    store(force=True)
    rot(*PLACES)
    run("verify", *PLACES, code=3)
    assert state() == ("attention", "lost")


def test_verify_registers_no_other_set():
    store(name="other")
    run("verify", *PLACES)
    assert [report.name for report in api.status()] == ["db"]


def test_a_set_that_was_replaced_and_then_removed_is_not_missed():
    store(force=True)
    run("rm", *PLACES, "--set", "db")
    assert api.status() == []


def test_removing_another_set_of_its_name_leaves_a_set_listed():
    other = api.encode("db", "elsewhere", k=2, sync=False)
    os.rename(other.paths[0], "store/a/stray")
    run("rm", *PLACES, "elsewhere", "--set", other.id)
    assert state() == ("ok", None)


def test_a_quiet_status_gives_its_advice_with_the_trouble():
    assert not run("status", "-q").err
    chunks(PLACES[0])[0].unlink()
    done = run("status", "-q", code=1)
    trouble, advice = done.err.splitlines()
    assert trouble.startswith("attention") and "fountain scrub" in advice


def test_status_knows_of_damage_that_keep_last_has_found():
    flip(chunks(PLACES[0])[0], 5000)
    run("rm", *PLACES, "--match", "*", "--keep-last", 1, "--dry-run")
    run("rm", *PLACES[:2], "--match", "*", "--keep-last", 1)
    run("status")
    run("rm", *PLACES, "--match", "*", "--keep-last", 1)
    assert "degraded" in run("status", code=1).out
    run("scrub", *PLACES, "--repair")
    run("status")
