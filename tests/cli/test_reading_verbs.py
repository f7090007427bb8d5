"""What all the reading verbs share, as one table of verbs and of the states of their sources."""

import os
import shutil
from pathlib import Path

import pytest

from support.command import chunks, make_file, overwrite
from support.faults import bad_sectors, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")

VERBS = {
    "decode": ("-o", "out/"),
    "verify": (),
    "repair": (),
    "scrub": (),
    "ls": (),
    "info": (),
    "extend": ("-m", 1),
    "recode": ("-n", 1, "-o", "mixed/"),
}
VOUCHING = ("verify", "repair", "scrub")
FOR_ARCHIVES = ("decode", "verify", "repair", "scrub", "ls", "info")


def two_sets():
    for seed, name in enumerate(("one", "two")):
        make_file(name, 20_000, seed)
    run("encode", "one", "two", "-k", 2, "-m", 1, "-o", "c")
    return [path for path in chunks("c") if path.name.startswith("two")]


def protect_photos(top="photos"):
    os.makedirs(f"{top}/2024")
    for seed, name in enumerate(("a.jpg", "2024/b.jpg")):
        make_file(f"{top}/{name}", 200_000, seed)
    run("protect", top)


@pytest.mark.parametrize("verb", VERBS)
def test_a_destroyed_set_is_named_and_the_other_is_handled(verb):
    for path in two_sets():
        path.write_bytes(b"")
    done = run(verb, "c", *VERBS[verb], "-q", "--json", code=3)
    assert native("not one packet is left in c/two.") in done.err
    assert [report["name"] for report in done.sets] == ["one"]


@pytest.mark.parametrize("verb", VERBS)
def test_an_unreadable_set_is_named_and_the_other_is_handled(verb):
    faults = [bad_sectors(path, 0, 1 << 20) for path in two_sets()]
    done = run(verb, "c", *VERBS[verb], "-q", "--json", code=4, faults=faults)
    assert native("cannot read one packet of c/two.") in done.err
    assert [report["name"] for report in done.sets] == ["one"]


@pytest.mark.parametrize("verb", VERBS)
def test_a_set_that_is_no_longer_spread_fails_the_verbs_that_vouch_for_it(verb):
    make_file("one", 20_000)
    run("encode", "one", "-o", "a", "-o", "b", "-o", "c", "--survive", 1)
    for path in [*chunks("b"), *chunks("c")]:
        path.rename(f"a/{path.name}")
    done = run(verb, "a", *VERBS[verb], "-q", code=int(verb in VOUCHING))
    assert ("place" in done.err) == (verb in VOUCHING)


@pytest.mark.parametrize("verb", VERBS)
def test_an_absent_stream_is_not_passed_over(verb):
    two_sets()
    done = run(verb, "c", "three.stream", *VERBS[verb], "-q", code=4)
    assert "three.stream was passed over" in done.err


@pytest.mark.parametrize("verb", ["decode", "verify", "repair", "scrub"])
def test_an_option_for_repair_files_is_said_to_be_unused(verb):
    two_sets()
    assert "--base is for repair files; ignored" in run(verb, "c", *VERBS[verb], "--base", ".").err


@pytest.mark.parametrize("source", ["photos", "photos/", "photos/2024", "photos/2024/b.jpg"])
@pytest.mark.parametrize("verb", FOR_ARCHIVES)
def test_a_tree_or_a_path_in_it_stands_for_its_repair_file(verb, source):
    protect_photos()
    (report,) = run(verb, source, *VERBS[verb], "--json").sets
    assert report["repair_file"] == "photos.repair"


def test_a_path_in_a_tree_limits_the_verb_to_itself(monkeypatch):
    protect_photos()
    os.remove("photos/a.jpg")
    monkeypatch.chdir("photos/2024")
    run("verify", "b.jpg")
    run("verify", ".")
    assert "a.jpg" in run("verify", "../a.jpg", code=3).out


def test_a_tree_whose_repair_file_lies_elsewhere_stands_for_it_too():
    os.makedirs("photos/2024")
    os.mkdir("parity")
    make_file("photos/2024/b.jpg", 200_000)
    run("protect", "photos", "-o", "parity/p.repair")
    for source in ("photos", "photos/2024/b.jpg"):
        (report,) = run("verify", source, "--json").sets
        assert os.path.samefile(report["repair_file"], "parity/p.repair")


@pytest.mark.parametrize("verb", ["verify", "scrub"])
def test_a_named_file_that_nothing_protects_is_not_called_intact(verb):
    make_file("one.bin", 50_000)
    run("protect", "one.bin")
    os.mkdir("backup")
    shutil.copy2("one.bin", "backup")
    overwrite("backup/one.bin", 10, b"rot")
    run(verb, "one.bin.repair", "one.bin")
    done = run(verb, "one.bin.repair", "backup/one.bin", "-q", code=2)
    assert "backup/one.bin was not checked" in done.err
    if verb == "verify":
        assert "--base backup/one.bin" in done.err


def test_a_folder_of_archives_is_not_searched_through():
    protect_photos("nas/photos")
    make_file("one", 20_000)
    run("encode", "one", "-o", "nas/photos/hidden")
    run("encode", "one", "-o", "nas/chunks")
    run("protect", "nas/chunks")
    found = run("info", "nas", "--json").sets
    assert sorted(report["name"] for report in found) == ["chunks", "one", "photos"]
    paths = next(report["paths"] for report in found if report["name"] == "one")
    assert {Path(path).parent.name for path in paths} == {"chunks"}


def test_chunks_in_a_protected_tree_are_reached_by_their_own_folder():
    protect_photos()
    data = make_file("one", 20_000)
    run("encode", "one", "-o", "photos/kept")
    assert [report["kind"] for report in run("verify", "photos/kept", "--json").sets] == ["chunks"]
    assert [report["kind"] for report in run("verify", "photos", "--json").sets] == ["tree"]
    run("decode", "photos", "-o", "back")
    assert Path("back").read_bytes() == data


def test_ls_of_a_set_whose_end_is_lost_says_so():
    os.mkdir("docs")
    make_file("docs/a", 20_000)
    run("encode", "docs", "-k", 3, "-m", 1, "-o", "c")
    for path in chunks("c")[1:]:
        path.unlink()
    assert "its end is lost" in run("ls", "c", "-q", code=3).err
