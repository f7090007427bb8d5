"""What a command keeps, and what it takes back, when it writes chunks among existing files."""

import os
import shutil

import pytest

import fountain as api
from fountain.format.packet import Header, find_runs
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.writing.free_names import name_for_chunk
from fountain.sets.writing.markers import commit_marker
from fountain.storage.places import Folder
from support.command import chunks, flip, make_file, snapshot
from support.damage import make_set
from support.faults import around, run

pytestmark = pytest.mark.usefixtures("here")


def with_packet(path, kind, at_end):
    """Put a sound packet of this kind before or after a chunk's tail. Return the file's bytes."""
    data = path.read_bytes()
    tail = find_runs(memoryview(data))[0][-1]
    packet = Header(kind=kind, set_id=tail.header.set_id).pack(b"from a later release")
    offset = len(data) if at_end else tail.offset
    path.write_bytes(data[:offset] + packet + data[offset:])
    return path.read_bytes()


@pytest.mark.parametrize("at_end", [False, True])
def test_a_rewritten_chunk_keeps_its_optional_packets(at_end):
    _, paths = make_set()
    original = paths[1].read_bytes()
    with_packet(paths[1], 200, at_end)
    flip(paths[1], 1000)
    assert api.repair("chunks")[0].written == [str(paths[1])]
    rewritten = paths[1].read_bytes()
    paths[1].write_bytes(original)
    assert rewritten == with_packet(paths[1], 200, at_end=True)


def test_a_moved_chunk_keeps_its_optional_packets():
    _, paths = make_set(dest="a", k=1, m=1)
    whole = with_packet(paths[1], 200, False)
    api.repair("a", "b", survive=1)
    (moved,) = (path.read_bytes() for path in chunks("b"))
    assert b"from a later release" in moved and len(moved) == len(whole) and not paths[1].exists()


@pytest.mark.parametrize(
    "command",
    ["repair chunks", "rm chunks --set f", "encode f --force", "repair chunks -o b --survive 1"],
)
def test_a_file_with_a_packet_of_an_unknown_kind_is_never_replaced_or_removed(command):
    _, paths = make_set()
    make_file("f", 100)
    with_packet(paths[5], 9, False)
    flip(paths[5], 1000)
    before = paths[5].read_bytes()
    assert run(*command.split(), code=None).code in (0, 1)
    assert paths[5].read_bytes() == before


def test_a_failed_commit_takes_back_only_its_own_files():
    """As when a worker that was given up wakes, after another has finished the same set."""
    make_file("f", 3000)
    words = ["encode", "f", "-k2", "-m1", "--set-id", 1, "--threads", 1]
    run(*words, "-o", "finished")

    def overtaken(name, call, *arguments):
        if str(arguments[-1]).endswith("f.0001.chunk"):
            for path in chunks("finished"):
                os.replace(shutil.copy(path, "copy"), f"chunks/{path.name}")
            os.remove(f"chunks/{commit_marker(1)}")
        return call()

    run(*words, faults=[around(["link"], overtaken)], code=4)
    assert snapshot("chunks") == snapshot("finished")


@pytest.mark.needs("any name")
def test_a_name_that_the_file_system_takes_for_another_sets_is_not_used():
    """A second name for the file, which the listing lacks, stands in for ignoring case."""
    _, paths = make_set("Makefile")
    listing = FolderListing(Folder("chunks"))
    os.link(paths[0], "chunks/makefile.0000.chunk")
    assert name_for_chunk(listing, b"makefile", 0, 7) == f"makefile.0000.{7:016x}.chunk"
    assert name_for_chunk(listing, b"makefile", 1, 7) == "makefile.0001.chunk"


def test_a_set_whose_files_are_listed_in_another_unicode_form_is_the_same_set():
    _, paths = make_set("caf\xe9")
    for path in paths:
        path.rename(str(path).replace("\xe9", "e\u0301"))
    make_file("caf\xe9", 100)
    run("encode", "caf\xe9", code=4)
    run("encode", "caf\xe9", "--force")
    assert [report.size for report in api.verify("chunks")] == [100]


@pytest.mark.needs("links")
def test_one_place_under_names_that_look_unrelated_is_found_by_writing_to_it(monkeypatch):
    """A link that fountain cannot see through stands in for a share that is mounted twice."""
    make_set(dest="a")
    os.symlink("a", "b")
    before = snapshot("a")
    monkeypatch.setattr(Folder, "identity", lambda place: place.path)
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: os.path.abspath(path))
    with pytest.raises(api.UsageError, match="twice"):
        api.repair(["a", "b"], survive=1)
    assert snapshot("a") == before


def test_a_name_of_255_bytes_goes_through_every_verb_that_writes():
    name = "\u65e5" * 85
    make_set(name, dest="a", k=2, m=1)
    make_file(name, 100)
    api.encode(name, "a", k=2, m=1, force=True)
    api.encode(name, "stream", single=True)
    api.repair("a", "b", survive=1)
    api.rm(["a", "b", "stream"], set=name, force=True)
    assert list(snapshot()) == [name]
