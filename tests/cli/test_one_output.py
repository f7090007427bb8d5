"""One `decode` never replaces what it wrote itself."""

import errno
import os
import pickle
import shutil
import unicodedata
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

import fountain as library
from fountain.cluster import executor
from fountain.cluster.worker import RecordingContext, run_task
from fountain.storage import name_probe
from support.archives import fountain
from support.command import snapshot
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")

QUICK = {"threads": 1, "sync": False}
KINDS = ["chunks", "stream", "folder set", "repair file", "tree"]


def store(kind, home, name="d", data=None):
    """Store a file or a folder in one of KINDS, and return the source to decode."""
    path = Path(home, name)
    file = path / "member" if kind in ("folder set", "tree") else path
    file.parent.mkdir(parents=True)
    file.write_text(data or home)
    if kind in ("repair file", "tree"):
        library.protect(path, **QUICK)
        return f"{path}.repair"
    if kind == "stream":
        with open(f"{home}.stream", "wb") as stream:
            library.encode(path, stream, **QUICK)
        return stream.name
    library.encode(path, f"{home}.chunks", k=1, m=1, **QUICK)
    return f"{home}.chunks"


def decode(*arguments, output="out/", code=0):
    return fountain("decode", *arguments, "-o", output, "--no-sync", code=code)


def refused(*arguments):
    """Return the error of a decode that must write nothing."""
    before = sorted(Path().rglob("*"))
    done = decode(*arguments, code=2)
    assert sorted(Path().rglob("*")) == before and not done.out
    return done.err


def respell(monkeypatch, spelling):
    """Make the file system look names up by `spelling`, as far as the probe can tell."""

    def find(path):
        folder, name = os.path.split(os.fsdecode(path))
        return os.path.join(folder, spelling(name))

    def open_found(path, mode):
        return open(find(path), mode)

    system = SimpleNamespace(**vars(os) | {"unlink": lambda path: os.unlink(find(path))})
    monkeypatch.setattr(name_probe, "os", system)
    monkeypatch.setattr(name_probe, "open", open_found, raising=False)


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("second", ["chunks", "repair file", "tree"])
def test_different_sets_of_one_name_are_refused(first, second):
    sources = store(first, "x"), store(second, "y")
    for options in ([], ["--force"]):
        assert "2 different sets are named d; choose one with --set" in refused(*sources, *options)


def test_two_states_of_one_repair_file_are_refused():
    newer = store("tree", "x")
    shutil.copytree("x", "y")
    Path("x/d/member").write_text("edited")
    library.protect("x/d", update=True, **QUICK)
    error = refused(newer, "y/d.repair", "--force")
    assert native("x/d.repair") in error and "y/d.repair" in error


@pytest.mark.parametrize(
    ("kinds", "names", "spelling"),
    [
        (("chunks", "stream"), ("Makefile", "makefile"), str.lower),
        (("folder set", "tree"), ("\xe9", "e\u0301"), lambda n: unicodedata.normalize("NFD", n)),
        (("repair file", "chunks"), ("a.", "a"), lambda name: name.rstrip(".")),
        (("chunks", "chunks"), ("a\u200cb", "ab"), lambda name: name.replace("\u200c", "")),
    ],
)
@pytest.mark.needs("any name")
def test_the_file_system_says_which_names_are_one(kinds, names, spelling, monkeypatch):
    sources = list(map(store, kinds, "xy", names))
    decode(*sources, "--force", output="exact/")
    assert sorted(os.listdir("exact")) == sorted(names)
    respell(monkeypatch, spelling)
    assert "which is one name in the output" in refused(*sources, "--force")


@pytest.mark.parametrize("options", [[], ["--force"], ["--force", "--partial"]])
def test_other_sets_are_restored_beside_two_whose_names_are_one(options, monkeypatch):
    sources = list(map(store, ["chunks", "folder set", "chunks"], "xyz", "aAb"))
    respell(monkeypatch, str.lower)
    err = decode(*sources, *options, code=4).err
    assert "one name in the output; choose one with --set" in err
    assert "a and A" in err or "A and a" in err
    assert snapshot("out") == {"b": b"z"}


def test_parts_of_two_folders_are_refused_too(monkeypatch):
    sources = store("folder set", "x", "D"), store("folder set", "y", "d")
    respell(monkeypatch, str.lower)
    only = ["--only", "D/member", "--only", "d/member"]
    assert "one name in the output" in refused(*sources, *only, "--force")
    decode(*sources, store("folder set", "z", "e"), *only, "--only", "e/member", "--force", code=4)
    assert not snapshot("out")


@pytest.mark.needs("any name")
def test_alike_names_that_cannot_be_tried_are_compared_and_not_replaced(monkeypatch):
    def refuse(name):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    sources = store("chunks", "x", "D"), store("chunks", "y", "d")
    decode(*sources)
    respell(monkeypatch, refuse)
    assert decode(*sources).out.count("is identical") == 2
    refused(*sources, "--force")


def test_a_part_does_not_replace_a_set_of_its_name():
    sources = store("chunks", "x", "d.partial"), store("chunks", "y")
    assert "could each write d.partial" in refused(*sources, "--partial", "--force")
    decode(*sources, "--force")


def test_a_tree_does_not_take_a_shared_folder_for_its_top():
    sources = store("tree", "x"), store("chunks", "y", "member")
    os.mkdir("out")
    decode(*sources, "--force", output="out")
    assert snapshot("out") == {"d/member": b"x", "member": b"y"}


@pytest.mark.parametrize(
    "kinds", [("chunks", "stream"), ("repair file", "chunks"), ("tree", "tree")]
)
def test_sets_that_hold_the_same_share_an_output(kinds):
    sources = store(kinds[0], "x", data="same"), store(kinds[1], "y", data="same")
    for options in [], ["--force"]:
        decode(*sources, *options)
        assert list(snapshot("out").values()) == [b"same"]


@pytest.mark.needs("any name")
def test_a_cluster_refuses_them_too(monkeypatch):
    def on_workers(tasks):
        for task in tasks:
            result = run_task(pickle.loads(pickle.dumps(task)), RecordingContext(1, False, id))
            yield pickle.loads(pickle.dumps(result.outcome))

    scheduler = SimpleNamespace(map=on_workers, worker_threads=lambda: 2)
    monkeypatch.setattr(executor, "Scheduler", lambda context: nullcontext(scheduler))
    sources = store("tree", "x"), store("chunks", "y", "D")
    options = ["--force", "--cluster", "nowhere"]
    assert "are named d;" in refused(sources[0], store("tree", "z"), *options)
    decode(*sources, *options, output="exact/")
    assert snapshot("exact") == {"d/member": b"x", "D": b"y"}
    respell(monkeypatch, str.lower)
    assert "one name in the output" in refused(*sources, *options)
