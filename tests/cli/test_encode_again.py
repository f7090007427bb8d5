"""`encode` as a routine: batches that are run again, discs, and two commands at once."""

import errno
import io
import os
import shutil
from pathlib import Path

import pytest

import fountain as api
from fountain.folders.packing import FolderInput
from fountain.sets.writing import commit_lock
from fountain.storage import system
from support.command import chunks, make_file, sample, snapshot
from support.damage import make_set
from support.faults import around, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")

SMALL = {"k": 2, "m": 1, "sync": False}


def contents(*places):
    api.decode(list(places or ["chunks"]), output := io.BytesIO())
    return output.getvalue()


@pytest.mark.parametrize("where", [["-o", "a", "-o", "b"], ["-o", "a", "--single"]])
def test_a_batch_that_is_run_again_encodes_only_what_is_new_or_changed(where):
    for name in "fgh":
        make_file(name, 3000)
    words = ["encode", *where, "--skip-existing", "--no-sync", "--json"]
    first = run(*words, "f", "g").sets
    before = snapshot("a")
    second = run(*words, "f", "g", "h").sets
    assert [report["already_there"] for report in second] == [True, True, False]
    assert second[:2] == [report | {"already_there": True} for report in first]
    assert before.items() <= snapshot("a").items()

    os.utime("g", (5, 5))
    stamp = os.stat("h").st_mtime_ns
    make_file("h", 3001)
    os.utime("h", ns=(stamp, stamp))
    assert [report["name"] for report in run(*words, "f", "g", "h", code=4).sets] == ["f"]
    forced = run(*words, "f", "g", "h", "--force").sets
    assert [report["already_there"] for report in forced] == [True, False, False]


@pytest.mark.parametrize("single", [False, True])
def test_a_set_that_is_not_whole_is_not_skipped(single):
    make_file("f", 30_000)
    path = api.encode("f", single=single, sync=False).paths[-1]
    os.truncate(path, os.path.getsize(path) - 10)
    with pytest.raises(api.OutputExistsError):
        api.encode("f", single=single, skip_existing=True)
    assert not api.encode("f", single=single, skip_existing=True, force=True).already_there
    assert api.verify("chunks")[0].status == "intact"


def test_a_folder_is_skipped_only_while_no_member_has_changed():
    os.makedirs("d/sub")
    make_file("d/sub/f", 100)
    api.encode("d", **SMALL)
    assert api.encode("d", skip_existing=True, **SMALL).already_there
    os.utime("d/sub/f", (5, 5))
    assert not api.encode("d", skip_existing=True, force=True, **SMALL).already_there


def test_skipping_a_folder_still_reports_the_files_that_its_set_lacks():
    os.mkdir("d")
    make_file("d/secret", 100_000)  # a small one is opened in C

    def refuse(name, call, *arguments):
        if os.path.basename(arguments[0]) == b"secret":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return call()

    words = ["encode", "d", "--keep-going", "--skip-existing", "--no-sync", "--json"]
    for already_there in (False, True):
        (report,) = run(*words, faults=[around(["open"], refuse)], code=1).sets
        assert (report["already_there"], report["skipped"]) == (already_there, [native("d/secret")])


@pytest.mark.parametrize("options", [{}, {"packet_size": 256}, {"inner": 2}, {"code": "hybrid"}])
@pytest.mark.parametrize("size", [0, 100_000, 1_000_000])
def test_a_chunk_size_gives_the_smallest_k_that_fits(size, options):
    make_file("f", size)
    report = api.encode("f", chunk_size=50_000, sync=False, **options)
    assert max(path.stat().st_size for path in chunks()) <= 50_000
    for k in range(1, report.k):
        assert api.encode("f", "other", k=k, dry_run=True, **options).sizes[0] > 50_000


def test_a_chunk_size_works_for_a_folder_and_is_refused_where_it_cannot():
    os.mkdir("d")
    make_file("d/f", 100_000)
    assert api.encode("d", chunk_size=50_000, sync=False).k == 3
    assert max(path.stat().st_size for path in chunks()) <= 50_000
    with pytest.raises(api.UsageError, match="known length"):
        api.encode(io.BytesIO(b"data"), name="g", chunk_size=50_000)
    os.truncate("d/f", 1 << 30)
    with pytest.raises(api.UsageError, match="raise chunk_size"):
        api.encode("d/f", chunk_size=4096)


def test_a_folder_that_outgrows_its_chunk_size_is_not_stored(monkeypatch):
    os.mkdir("d")
    make_file("d/f", 10_000)
    measure = FolderInput.measure

    def measure_and_grow(folder):
        size = measure(folder)
        make_file("d/g", 100_000)
        return size

    monkeypatch.setattr(FolderInput, "measure", measure_and_grow)
    with pytest.raises(api.InputChangedError, match="grew"):
        api.encode("d", chunk_size=50_000)
    assert os.listdir("chunks") == []


@pytest.mark.parametrize("one_command", [True, False])
def test_many_sets_fill_more_places_than_a_set_has_chunks(one_command):
    names, places = [f"f{number}" for number in range(10)], list("abcde")
    for name in names:
        make_file(name, 100)
        if not one_command:
            api.encode(name, places, **SMALL)
    if one_command:
        run("encode", *names, "-k2", "-m1", "--no-sync", *(f"-o{place}" for place in places))
    assert [len(chunks(place)) for place in places] == [6] * 5
    assert [report.spare_places for report in api.verify(places)] == [1] * 10


def meanwhile(action):
    """Return a progress callback that runs `action` once, before its command commits."""
    pending = [action]
    return lambda done, total: pending and pending.pop()()


@pytest.mark.parametrize("single", [False, True])
def test_of_two_replacements_at_once_the_one_that_commits_later_says_so(single):
    def encode(data, **options):
        return api.encode(io.BytesIO(data), name="f", force=True, single=single, **SMALL, **options)

    encode(b"old")
    with pytest.raises(api.InputChangedError):
        encode(b"slow", progress=meanwhile(lambda: encode(sample(9000))))
    assert contents() == sample(9000) and len(os.listdir("chunks")) == (1 if single else 3)


def test_of_two_new_sets_at_once_the_later_leaves_the_earlier_whole():
    rival = meanwhile(lambda: api.encode(io.BytesIO(b"first"), name="f", **SMALL))
    with pytest.raises(api.OutputExistsError):
        api.encode(io.BytesIO(b"second"), name="f", progress=rival, **SMALL)
    assert contents() == b"first" and len(os.listdir("chunks")) == 3


def test_a_set_that_was_only_slow_to_commit_is_not_cleared_away_as_a_killed_one():
    first = api.encode(io.BytesIO(b"first"), name="f", **SMALL)
    os.mkdir("late")
    for path in first.paths[1:]:
        shutil.move(path, f"late/{os.path.basename(path)[:-6]}.{first.id}.chunk")
    marker = Path(f"chunks/.{first.id}.committing.fountain-draft")
    marker.touch()

    def finish_first():
        shutil.copytree("late", "chunks", dirs_exist_ok=True)
        marker.unlink()

    with pytest.raises(api.InputChangedError, match="another command"):
        api.encode(io.BytesIO(b"second"), name="f", progress=meanwhile(finish_first), **SMALL)
    assert contents() == b"first" and len(os.listdir("chunks")) == 3


def test_a_set_that_was_repaired_meanwhile_is_not_replaced_in_part():
    data, paths = make_set()
    paths[5].unlink()
    repair = meanwhile(lambda: api.repair("chunks"))
    with pytest.raises(api.InputChangedError, match="another command"):
        api.encode(io.BytesIO(b"new" * 1000), name="f", force=True, progress=repair, **SMALL)
    assert contents() == data and len(os.listdir("chunks")) == 6


def test_a_chunk_under_a_missing_ones_name_does_not_prevent_a_replacement():
    _, paths = make_set()
    paths[5].replace(paths[3])
    api.encode(io.BytesIO(b"new" * 1000), name="f", force=True, **SMALL)
    assert contents() == b"new" * 1000 and len(os.listdir("chunks")) == 3


@pytest.mark.parametrize("verb", [api.repair, lambda *a, **k: api.extend(*a, m=1, **k)])
def test_no_chunk_is_added_to_a_set_that_was_removed_meanwhile(verb):
    _, paths = make_set()
    paths[0].unlink()
    with pytest.raises(api.InputChangedError):
        verb("chunks", threads=1, progress=meanwhile(lambda: api.rm("chunks", set="f")))
    assert os.listdir("chunks") == []


def test_a_commit_waits_for_the_lock_and_goes_on_if_it_is_never_released(monkeypatch):
    monkeypatch.setattr(commit_lock, "_WAIT_SECONDS", 0.05)
    make_file("f", 100)
    os.mkdir("chunks")
    seen = []
    with system.lock("chunks"):
        api.encode("f", warn=lambda message: seen.append((message, chunks())), **SMALL)
    ((warning, files_then),) = seen
    assert "holds a lock" in warning and files_then == [] and len(chunks()) == 3


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"redundancy": 5}, "rounded to 10%: 10+1 chunks; k=20 comes closer"),
        ({"seed": 3}, "seed changes nothing"),
        ({"dest": io.BytesIO(), "force": True}, "force changes nothing"),
        ({"redundancy": 5, "k": 20}, None),
        ({"redundancy": 35}, None),
    ],
)
def test_a_value_that_is_ignored_or_rounded_far_gets_a_warning(options, warning):
    make_file("f", 100)
    said = []
    api.encode("f", dry_run=True, warn=said.append, **options)
    assert len(said) == (warning is not None) and all(warning in line for line in said)


def test_a_short_stripe_gets_the_repair_count_that_was_asked_for():
    words = ["encode", "-", "-o", "-", "--flush", ".05", "-m", 2]
    assert "1+2" in run(*words, input=b"line\n").err


@pytest.mark.parametrize(
    "options",
    [
        {"k": "4"},
        {"m": 1.5},
        {"k": True},
        {"redundancy": "20"},
        {"code": 1},
        {"name": b"f"},
        {"derivatives": "12"},
        {"dest": ["a", 1]},
    ],
    ids=str,
)
def test_an_argument_of_the_wrong_type_is_named(options):
    make_file("f", 100)
    with pytest.raises(TypeError, match=f"{next(iter(options))} takes"):
        api.encode("f", **options)
    assert os.listdir() == ["f"]
