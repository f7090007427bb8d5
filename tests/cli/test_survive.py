"""`repair --survive`: moving and adding chunks until places may be lost."""

import itertools
import os
import re
import shutil
from pathlib import Path

import pytest

import fountain as api
from support.command import chunks, flip, snapshot
from support.damage import make_set
from support.faults import around, at_moment, kill, run

pytestmark = pytest.mark.usefixtures("here")


def held(places):
    return [len(chunks(place)) for place in places]


def spare(places):
    return api.verify(list(places))[0].spare_places


def piled_up(places="ab", **options):
    """Store a set in `a` alone, and make the other places empty. Return its bytes."""
    data, _ = make_set(dest="a", **options)
    for place in places[1:]:
        os.mkdir(place)
    return data


def assert_survives(places, lost, data):
    for kept in itertools.combinations(places, len(places) - lost):
        assert run("decode", *kept, "-o", "-").stdout == data


def test_a_lost_place_is_made_up_for_and_then_replaced():
    data, _ = make_set(dest=["a", "b", "c"], k=10, m=5, survive=0)
    shutil.rmtree("b")
    assert "--survive 1" in run("repair", "a", "c").err
    os.mkdir("new")
    places = ["a", "c", "new"]
    assert "--survive 1" in run("verify", *places).err
    run("verify", *places, "--survive", 1, code=1)

    (report,) = run("repair", *places, "--survive", 1, "--json").sets

    run("verify", *places, "--survive", 1)
    assert held(places) == [5, 5, 5] and report["spare_places"] == 1
    assert set(report["written"]) == {*map(str, [chunks("a")[0], chunks("c")[0], *chunks("new")])}
    assert len(report["removed"]) == 5 and not any(map(os.path.exists, report["removed"]))
    assert sorted(report["paths"]) == [str(path) for place in places for path in chunks(place)]
    assert_survives(places, 1, data)


@pytest.mark.parametrize(
    ("options", "places", "survive", "files"),
    [
        ({}, "abc", 1, 6),
        ({}, "ab", 1, 8),
        ({}, "abcd", 2, 8),
        ({"inner": 1, "symbol_size": 128}, "ab", 1, 8),
        ({"code": "hybrid"}, "abc", 1, None),
        ({"code": "lt"}, "abc", 1, None),
        ({"code": "bardis", "m": 3}, "ab", 1, None),
        ({"size": 0}, "ab", 1, 8),
    ],
)
def test_chunks_are_moved_added_or_copied_until_any_places_may_be_lost(
    options, places, survive, files
):
    data = piled_up(places, **options)
    (report,) = api.repair(list(places), survive=survive, sync=False)
    assert report.status == "intact" and report.spare_places == spare(places) >= survive
    assert report.m == api.verify(list(places))[0].m
    assert files in (None, sum(held(places)))
    assert_survives(places, survive, data)
    before = snapshot()
    (again,) = api.repair(list(places), survive=survive, sync=False)
    assert not again.written and not again.removed and snapshot() == before


def test_damage_is_repaired_before_anything_moves():
    data = piled_up("abc")
    flip("a/f.0005.chunk", 1000)
    os.remove("a/f.0004.chunk")
    run("repair", *"abc", "--survive", 1)
    run("verify", *"abc", "--survive", 1)
    assert_survives("abc", 1, data)


def test_a_destination_counts_as_a_place():
    data, _ = make_set(dest="a")
    run("repair", "a", "-o", "b", "--survive", 1)
    assert_survives("ab", 1, data)


@pytest.mark.parametrize("missing", [False, True])
def test_a_dry_run_names_what_a_real_one_does(missing):
    piled_up("ab")
    if missing:
        os.remove("a/f.0001.chunk")
    before = snapshot()
    (planned,) = api.repair(["a", "b"], survive=1, dry_run=True)
    assert snapshot() == before
    (done,) = api.repair(["a", "b"], survive=1)
    assert planned.removed and (planned.written, planned.removed) == (done.written, done.removed)


@pytest.mark.parametrize(
    ("start", "m", "places", "survive"), [("ab", 4, "abc", 2), ("a", 1, "ab", 1)]
)
def test_a_kill_at_any_moment_lowers_no_margin_and_a_second_run_finishes(start, m, places, survive):
    os.mkdir("start")
    os.chdir("start")
    make_set(dest=list(start), size=300, k=2, m=m)
    os.mkdir(places[-1])
    words = ["repair", *places, "--survive", survive, "--threads", 1, "--no-sync"]
    results = set()
    for moment in itertools.count(0, 2):
        os.chdir(shutil.copytree("../start", f"../{moment}"))
        done = run(*words, faults=[at_moment(moment, kill)], code=None)
        (left,) = api.verify(list(places))
        assert left.margin >= m and left.spare_places >= survive - 1
        api.repair(list(places), survive=survive, sync=False)
        assert spare(places) == survive
        drafts = {name for name in snapshot() if re.search(r"/\.[^.]+\.fountain-draft$", name)}
        results.add(frozenset(item for item in snapshot().items() if item[0] not in drafts))
        if done.code == 0:
            break
    assert moment > 10 and len(results) == 1


def test_an_original_stays_if_its_copy_reads_back_wrong():
    piled_up("abc")
    before = snapshot("a")

    def spoil(name, call, *arguments):
        call()
        if str(arguments[-1]).endswith(".chunk"):
            stamp = os.stat(arguments[-1]).st_mtime_ns
            flip(arguments[-1], 500)
            os.utime(arguments[-1], ns=(stamp, stamp))

    done = run("repair", *"abc", "--survive", 1, faults=[around(["link"], spoil)], code=4)
    assert "read back" in done.err
    assert {path.name: path.read_bytes() for path in chunks("a")} == before
    assert held("bc") == [0, 0]


def test_an_original_stays_if_another_command_removes_its_copy_meanwhile():
    piled_up("abc")
    before = snapshot("a")

    def remove_first_copy(done, total):
        for path in (chunks("b") + chunks("c"))[:1]:
            path.unlink()

    with pytest.raises(api.InputChangedError):
        api.repair(list("abc"), survive=1, progress=remove_first_copy)
    assert before.items() <= snapshot("a").items()


def test_a_chunk_that_rots_after_it_was_checked_is_not_copied():
    piled_up("abc")

    def rot(name, call, *arguments):
        if ".moving" in str(arguments[-1]):
            for path in chunks("a"):
                flip(path, 500)
        return call()

    done = run("repair", *"abc", "--survive", 1, faults=[around(["link"], rot)], code=4)
    assert "no longer reads as intact" in done.err and held("abc") == [6, 0, 0]


def test_a_file_that_holds_more_than_a_chunk_is_not_moved():
    data = piled_up("abc")
    with open("a/f.0005.chunk", "ab") as file:
        file.write(b"mine")
    run("repair", *"abc", "--survive", 1)
    assert Path("a/f.0005.chunk").read_bytes().endswith(b"mine")
    assert_survives("abc", 1, data)


@pytest.mark.parametrize("other", ["./a/", "link", "a/inside", "file://{}/a"])
@pytest.mark.needs("links")
def test_two_names_for_one_place_are_refused(other, here):
    piled_up("ab")
    os.symlink("a", "link")
    os.mkdir("a/inside")
    before = snapshot()
    done = run("repair", "a", "b", other.format(here), "--survive", 1, code=2)
    assert "twice" in done.err or "inside" in done.err
    assert snapshot() == before


def test_too_few_places_are_refused_before_anything_is_written():
    piled_up("ab")
    before = snapshot()
    assert "the most is --survive 1" in run("repair", *"ab", "--survive", 2, code=2).err
    assert "cannot be read" in run("repair", *"ab", "no/disk", "--survive", 2, code=4).err
    assert snapshot() == before
