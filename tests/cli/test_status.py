"""`fountain status`, through the real command."""

import os
import shutil
import time

import pytest

import fountain as library
from support.archives import make_tree, rot
from support.command import chunks, fountain, make_file

pytestmark = pytest.mark.usefixtures("here")

PLACES = ("a", "b", "c", "d")


def only(*arguments, code):
    (report,) = fountain("status", *arguments, "--json", code=code).sets
    return report


def spread_set():
    make_file("db", 100_000)
    fountain("encode", "db", *(f"--output={place}/" for place in PLACES))
    library.scrub(list(PLACES))


def test_an_empty_register_says_so():
    assert "nothing has been protected" in fountain("status").out


def test_a_protected_tree_is_listed_with_its_margin():
    library.protect(make_tree("photos"))
    report = only(code=0)
    assert (report["status"], report["kind"]) == ("ok", "archive")
    assert report["name"] == os.path.realpath("photos")
    assert 0.05 < report["margin_bytes"] / report["size"] < 0.2
    assert "may be lost (about 1 byte in" in fountain("status", "photos").out


def test_rot_shows_once_a_scrub_has_found_it_and_until_it_is_mended():
    library.protect(make_tree("photos"))
    rot("photos/big.bin", 5000)
    assert only(code=0)["rot"] == []  # it reads no data
    fountain("scrub", "photos", code=1)
    report = only(code=1)
    assert (report["status"], report["rot"]) == ("attention", ["big.bin"])
    fountain("repair", "photos")
    assert only(code=0)["rot"] == []


def test_held_files_need_attention_until_they_are_accepted():
    library.protect(make_tree("photos"))
    shutil.rmtree("photos/notes")
    fountain("protect", "photos", "--update", code=1)
    assert len(only(code=1)["held"]) == 20
    fountain("protect", "photos", "--update", "--accept", "notes")
    assert only(code=0)["held"] == {}


def test_an_absent_tree_is_listed_until_it_is_forgotten():
    os.mkdir("disk")
    library.protect(make_tree("disk/photos"))
    os.rename("disk", "elsewhere")
    assert only(code=1)["status"] == "absent"
    assert "--forget" in fountain("status", code=1).out
    assert only("disk", "--forget", code=0)["status"] == "forgotten"
    assert fountain("status", "--json").sets == []
    assert os.path.exists("elsewhere/photos.repair")


def test_forget_needs_a_path_that_is_known():
    assert "--forget needs" in fountain("status", "--forget", code=2).err
    assert "not in the register" in fountain("status", "x", "--forget", code=2).err


def test_what_goes_unchecked_becomes_overdue(monkeypatch):
    library.protect(make_tree("photos"))
    spread_set()
    later = time.time_ns() + 46 * 86400 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: later)
    assert [report.status for report in library.status()] == ["overdue", "overdue"]
    assert [report.status for report in library.status(max_age=50 * 86400)] == ["ok", "ok"]
    library.scrub("photos")
    assert [report.exit_code for report in library.status()] == [0, 1]


def test_a_set_is_listed_as_its_last_scrub_found_it():
    spread_set()
    report = only(code=0)
    assert (report["name"], report["spare_places"]) == ("db", 1)
    chunks("a")[0].unlink()
    fountain("scrub", *PLACES, code=1)
    assert only(code=1)["problem"] == "degraded"
    fountain("scrub", *PLACES, "--repair")
    assert only(code=0)["problem"] is None


def test_a_set_that_has_lost_a_place_promises_no_margin():
    spread_set()
    shutil.rmtree("b")
    report = only(code=1)
    assert (report["absent"], report["margin_bytes"]) == ([os.path.realpath("b")], None)


def test_a_set_that_was_removed_is_no_longer_listed():
    spread_set()
    fountain("rm", *PLACES, "--set", "db")
    assert fountain("status", "--json").sets == []


def test_a_set_that_was_never_scrubbed_is_overdue():
    make_file("db", 1000)
    library.encode("db")
    assert only("chunks", code=1)["status"] == "overdue"


def test_a_destroyed_repair_file_needs_attention():
    library.protect(make_tree("photos"))
    make_file("photos.repair", 5000)
    report = only(code=1)
    assert report["status"] == "attention" and report["problem"]


def test_another_file_in_its_folder_does_not_stand_in_for_a_set():
    make_file("db", 1000)
    library.encode("db")
    library.scrub("chunks")
    for path in chunks("chunks"):
        path.unlink()
    make_file("chunks/README", 10)
    assert only(code=1)["status"] == "absent"


def test_chunks_that_have_gone_since_the_scrub_need_attention_until_they_are_repaired():
    spread_set()
    chunks("a")[0].unlink()
    report = only(code=1)
    assert (report["status"], report["spare_chunks"]) == ("attention", None)
    library.scrub(list(PLACES))
    library.repair(list(PLACES))
    assert only(code=0)["spare_chunks"] == 4


def test_a_set_that_was_replaced_or_moved_by_fountain_raises_no_alarm():
    spread_set()
    library.encode("db", PLACES[::-1], force=True)
    only(code=0)
    library.scrub(list(PLACES))
    os.mkdir("e")
    library.repair([*PLACES, "e"], survive=2)
    assert len(only(code=0)["places"]) == 5


@pytest.mark.parametrize("has_other_set", [False, True])
def test_a_set_that_a_scrub_no_longer_finds_is_absent(has_other_set):
    spread_set()
    for path in (path for place in PLACES for path in chunks(place)):
        path.write_bytes(b"")
    if has_other_set:
        library.encode("db", PLACES, name="other")
    fountain("scrub", *PLACES, code=None)
    assert fountain("status", "--json", code=1).sets[0]["status"] == "absent"


def test_a_scrub_of_other_sets_or_places_leaves_a_set_as_it_was():
    spread_set()
    library.encode("db", PLACES, name="other")
    library.encode("db", "elsewhere", name="third")
    library.scrub(list(PLACES), set="other")
    library.scrub("elsewhere")
    fountain("status")


def test_the_advice_for_a_degraded_set_names_its_emptied_place():
    spread_set()
    for path in chunks("b"):
        path.unlink()
    library.scrub(list(PLACES))
    assert os.path.realpath("b") in only(code=1)["places"]


def test_a_place_that_became_a_copy_of_another_needs_attention():
    spread_set()
    shutil.rmtree("b")
    shutil.copytree("a", "b")
    (report,) = library.status()
    assert (report.status, report.spare_places) == ("attention", None)


@pytest.mark.parametrize("k", [2, 20])
def test_a_set_does_not_inherit_the_margin_of_the_one_that_it_replaced(k):
    spread_set()
    library.encode("db", PLACES, k=k, m=2, force=True)
    (report,) = library.status()
    assert (report.status, report.spare_chunks, report.oldest_check_ns) == ("ok", None, None)
    chunks("a")[-1].unlink()
    assert library.status()[0].exit_code == 1


def test_a_set_that_was_replaced_in_one_of_its_places_needs_attention():
    spread_set()
    library.encode("db", "a", force=True)
    assert [(r.status, len(r.places)) for r in library.status()] == [("ok", 1), ("attention", 4)]
