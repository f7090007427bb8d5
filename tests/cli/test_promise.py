"""A set remembers how many places it must survive, and every verb holds it to that."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest

import fountain as api
from fountain.sets.writing.markers import commit_marker
from fountain.storage.places import Folder
from fountain.storage.sources import FileSource
from support.command import ROOT, chunks, make_file, shell, snapshot
from support.faults import around, read_only, run
from support.systems import need

PLACES = ["d1/c", "d2/c", "d3/c"]
OUTPUTS = [f"-o{place}" for place in PLACES]


@pytest.fixture(autouse=True)
def data(here):
    for place in PLACES:
        mount(place)
    return make_file("f", 30_000)


def mount(place):
    disk = Path(place).parent
    disk.mkdir()
    (disk / "mounted").touch()


def store(**options):
    return api.encode("f", PLACES, sync=False, warn=lambda message: None, **options)


def gather(origin, target):
    for path in chunks(origin):
        shutil.move(path, target)


def held():
    return [len(chunks(place)) for place in PLACES]


def remembered(*places):
    (report,) = run("verify", *places, "--json", code=None).sets
    return report["survive"]


@pytest.mark.parametrize(
    ("options", "survive"),
    [({}, 1), ({"survive": 2}, 2), ({"survive": 0}, 0), ({"m": 5}, 1), ({"m": 4}, 0)],
)
def test_each_chunk_remembers_what_encode_promised(options, survive):
    assert store(**options).survive == survive
    assert remembered(chunks("d2/c")[0]) == survive


@pytest.mark.parametrize(
    "command",
    [["verify", *PLACES], ["scrub", *PLACES], ["encode", "f", *OUTPUTS, "--skip-existing"]],
)
def test_a_set_that_falls_short_fails_until_it_is_repaired(command):
    store()
    before = sorted(snapshot().values())
    gather("d3/c", "d1/c")
    assert "cannot lose 1 place" in run(*command, "-q", code=1).err
    run("repair", *PLACES)
    run(*command)
    assert held() == [5, 5, 5] and sorted(snapshot().values()) == before


def test_skip_existing_holds_a_set_to_the_new_places_and_force_stores_it_there():
    api.encode("f", PLACES[0])
    assert "--survive 1" in run("encode", "f", *OUTPUTS, "--skip-existing", code=1).err
    run("encode", "f", *OUTPUTS, "--skip-existing", "--force")
    assert held() == [5, 5, 5]


@pytest.mark.parametrize("verb", [["repair"], ["scrub", "--repair"]])
def test_a_dead_place_is_named_and_made_up_for_and_a_new_disk_is_refilled(verb, data):
    store()
    shutil.rmtree("d3")
    for _ in range(2):
        assert "d3/c" in run(*verb, *PLACES, "-q", code=1).err
        assert sorted(held()) == [0, 7, 8]
    mount("d3/c")
    run(*verb, *PLACES)
    assert held() == [5, 5, 5]
    assert run("decode", "d2/c", "d3/c", "-o", "-").stdout == data


def test_a_share_of_a_scrub_includes_every_set_that_falls_short():
    for name in "abc":
        store(name=name)
    gather("d3/c", "d1/c")
    run("scrub", *PLACES, "--repair", "--share", 1)
    assert held() == [15, 15, 15]


def test_no_place_is_made_where_a_disk_may_be_absent_or_in_a_dry_run(monkeypatch):
    store()
    shutil.rmtree("d3/c")
    assert os.path.join("d3/c", "f.") in run("repair", *PLACES, "--dry-run", code=1).out
    monkeypatch.setattr(Folder, "may_be_unmounted", lambda place: place.path == "d3/c")
    run("repair", *PLACES, "old.repair", code=None)
    assert not os.path.exists("d3/c") and not os.path.exists("old.repair")


@pytest.mark.needs("mounts")
def test_a_mount_point_that_a_desktop_has_removed_looks_unmounted(here, monkeypatch):
    assert not Folder("DISK").may_be_unmounted()
    monkeypatch.setattr("fountain.storage.places._DESKTOP_MOUNTS", str(here))
    assert Folder("DISK").may_be_unmounted() and not Folder("d1").may_be_unmounted()


def test_encode_gives_the_chunks_of_a_place_that_is_down_to_the_others():
    shutil.rmtree("d2")
    assert "d2/c" in run("encode", "f", *OUTPUTS, "-q", code=1).err
    assert sorted(held()) == [0, 7, 8] and not os.path.exists("d2")
    assert "d2/c" in run("encode", "f", *OUTPUTS, "-q", "--skip-existing", code=1).err
    before = snapshot()
    run("encode", "f", *OUTPUTS, "--force", code=4)
    assert snapshot() == before


@pytest.mark.parametrize("source", ["f", "folder"])
def test_skip_existing_names_a_place_that_went_down_with_its_chunks(source):
    os.mkdir("folder")
    shutil.copy("f", "folder")
    run("encode", source, *OUTPUTS)
    shutil.rmtree("d2")
    assert "d2/c" in run("encode", source, *OUTPUTS, "-q", "--skip-existing", code=1).err
    chunks("d1/c")[0].unlink()
    run("encode", source, *OUTPUTS, "--skip-existing", code=4)


@pytest.mark.parametrize(
    ("options", "survive"),
    [(OUTPUTS, 2), (OUTPUTS[:2], 1), ([*OUTPUTS, "--survive=0"], 0), ([*OUTPUTS, "-m5"], 1)],
)
def test_a_new_set_takes_over_the_promise_of_the_one_that_it_replaces(options, survive):
    store(survive=2)
    warned = "are all named?" in run("encode", "f", *options, "--force", "-q").err
    assert warned == (survive == 1)
    assert remembered(chunks("d1/c")[0]) == survive


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_folder_whose_commit_was_killed_is_stored_again_if_it_is_unchanged(is_edited):
    os.mkdir("folder")
    shutil.copy("f", "folder")
    killed = api.encode("folder", "c", sync=False)
    chunks("c")[-1].unlink()
    Path("c", commit_marker(int(killed.id, 16))).touch()
    if is_edited:
        make_file("folder/new", 100)
    run("encode", "folder", "-oc", code=4 if is_edited else 0)
    assert len(os.listdir("c")) == 14
    run("verify", "c", code=int(is_edited))


def test_a_set_in_one_folder_falls_short_until_its_promise_is_changed():
    store()
    gather("d2/c", "d1/c")
    gather("d3/c", "d1/c")
    run("verify", "d1/c", code=1)
    run("repair", "d1/c", code=1)
    run("verify", "d1/c", "--survive", 0)
    run("verify", "d1/c", "--alone")
    run("repair", "d1/c", "--survive", 0)
    run("verify", "d1/c", "--deep")


@pytest.mark.parametrize("start", [{"survive": 0, "m": 20}, {}])
def test_a_changed_promise_reaches_every_place_and_every_new_chunk(start):
    store(**start)
    run("repair", *PLACES, "--survive", 2)
    assert [remembered(place) for place in PLACES] == [2, 2, 2]
    (added,) = api.extend(PLACES, 1)
    assert remembered(*added.written) == 2
    run("verify", *PLACES, "--deep")


@pytest.mark.parametrize("names", [["d1/c/in", "d1/c"], ["d1/c", "d1/c/in"], ["d1/c", "link"]])
def test_a_place_inside_another_is_part_of_it(names):
    assert "inside" in run("encode", "f", "-od1/c", "-od1/c/in", code=2).err
    api.encode("f", ["d1/c", "d2/c"], warn=lambda message: None)
    shutil.move("d2/c", "d1/c/in")
    if "link" in names:
        need("links")
        os.symlink("d1/c/in", "link")
    run("verify", *names, code=1)
    run("repair", *names, code=1)
    run("verify", *chunks("d1/c/in"), *chunks("d1/c"), code=1)


@pytest.mark.parametrize("linked", [["d2/c"], ["d1/c", "d2/c"]])
@pytest.mark.needs("links")
def test_links_count_where_their_targets_lie(linked):
    api.encode("f", PLACES[:2], warn=lambda message: None)
    os.mkdir("store")
    target = Path("d1/c" if len(linked) == 1 else "store").resolve()
    for path in (path for place in linked for path in chunks(place)):
        path.rename(target / path.name)
        path.symlink_to(target / path.name)
    run("verify", "d2/c", "d1/c", code=1)
    run("encode", "f", "-od2/c", "-od1/c", "--skip-existing", code=1)


def test_equal_inode_numbers_hide_no_chunk(monkeypatch):
    store()
    real = FileSource.__init__

    def with_one_inode(source, path):
        real(source, path)
        source.identity, source.mtime_ns = (1, 13, False), 0

    monkeypatch.setattr(FileSource, "__init__", with_one_inode)
    run("verify", *PLACES)


def test_the_promise_is_stored_as_the_format_says_and_hinders_no_other_reader(data):
    def fields(place):
        return {int.from_bytes(path.read_bytes()[16:20], "little") for path in chunks(place)}

    store()
    assert fields("d1/c") == {1}
    run("repair", *PLACES, "--survive", 2)
    assert fields("d1/c") == {1, 1 << 20 | 2}
    shell(f"python {ROOT}/fountain/standalone/read_fountain.py d1/c -o out")
    assert Path("out/f").read_bytes() == data


def test_no_chunk_is_moved_between_two_names_of_one_store(monkeypatch):
    store()
    gather("d3/c", "d1/c")
    before = snapshot()
    real = Folder.names
    monkeypatch.setattr(Folder, "names", lambda place: real(Folder(place.path.replace("3", "1"))))
    assert "twice" in run("repair", *PLACES, code=2).err
    assert snapshot() == before


def test_read_only_places_are_left_as_they_are():
    store()
    gather("d3/c", "d1/c")
    before = snapshot()
    run("repair", *PLACES, faults=[read_only], code=1)
    assert "no way" in run("repair", *PLACES, "--survive", 1, faults=[read_only], code=4).err
    assert "written" in run("repair", *PLACES, "--survive", 0, faults=[read_only], code=4).err
    assert snapshot() == before


def test_a_set_stays_if_the_chunks_of_a_failed_place_fit_nowhere_else(data):
    def refuse(name, call, *arguments):
        number = re.search(r"\.(\d+)\.chunk$", str(arguments[-1]))
        if number and int(number[1]) % 3 == 1:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return call()

    done = run("encode", "f", *OUTPUTS, "-q", faults=[around(["link"], refuse)], code=1)
    assert "lacks 5 chunks" in done.err and held() == [5, 0, 5]
    assert run("decode", *PLACES, "-o", "-").stdout == data
