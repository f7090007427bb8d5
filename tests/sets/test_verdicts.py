""" "Intact" covers all that was named, and "lost" means lost."""

import errno
import json
import os
import shutil
import tarfile
import threading
from functools import partial
from pathlib import Path

import pytest

import fountain
from fountain.sets.finding import catalog
from support.command import flip, make_file, snapshot
from support.damage import BLOCK, blocks, make_set, packets, splice
from support.faults import around, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


def forbidden(*paths):
    """A fault: these files may not be opened, even by root."""
    names = {str(path) for path in paths}

    def refuse(name, call, path, *_):
        if path in names:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
        return call()

    return around(["open"], refuse)


@pytest.mark.parametrize("verb", ["verify", "repair", "decode", "extend -m 1"])
def test_chunks_that_cannot_be_read_make_exit_4_and_not_a_loss(verb):
    _, paths = make_set()
    done = run(*verb.split(), "chunks", code=4, faults=[forbidden(*paths[:3])])
    assert "Permission denied" in done.err and "may not be lost" in done.err


def test_the_report_of_such_a_set_says_unknown():
    _, paths = make_set()
    done = run("verify", "chunks", "--json", code=4, faults=[forbidden(*paths[:3])])
    assert [report["status"] for report in done.sets] == ["unknown"]
    assert "Permission denied" in json.loads(done.stdout)["error"]


def test_a_set_is_lost_if_the_unread_chunks_could_not_have_saved_it():
    _, paths = make_set()
    for path in paths[:3]:
        path.unlink()
    run("verify", "chunks", code=3, faults=[forbidden(paths[3])])


def test_a_place_that_is_away_is_not_a_loss():
    make_file("f", 10_000)
    fountain.encode("f", ["a", "b"], k=4, m=0, sync=False)
    shutil.rmtree("b")
    assert "cannot read b" in run("verify", "a", "b", code=4).err
    run("verify", "a", code=3)


def test_a_set_that_cannot_be_read_at_all_is_not_passed_over_and_hides_no_other():
    make_set("f")
    _, paths = make_set("g")
    done = run("verify", "chunks", code=4, faults=[forbidden(*paths)])
    assert "f (" in done.out and "intact" in done.out
    assert "g.0000.chunk" in done.err and "was not checked" in done.err


@pytest.mark.parametrize("bad", "abcd")
def test_one_place_that_alters_its_chunks_is_survived_and_named(bad):
    data = make_file("f", 50_000)
    fountain.encode("f", list("abcd"), k=9, m=3, packet_size=1024, sync=False)
    sound = snapshot(bad)
    for path in Path(bad).iterdir():
        altered = (p.wrong() if p.kind == BLOCK else p.forged() for p in packets(path))
        path.write_bytes(b"".join(altered))
    done = run("decode", *"abcd", "-o", "-")
    assert done.stdout == data
    (report,) = run("verify", *"abcd", "--json", code=1).sets
    assert {os.path.dirname(path) for path in report["damaged"]} == {bad}
    assert {p["path"]: p["chunks"] for p in report["places"]}[bad] == 0
    run("repair", *"abcd")
    assert snapshot(bad) == sound


@pytest.mark.parametrize("field", [{"m": 2}, {"seed": 7}, {"parameter": 4}, {"code": 4}])
@pytest.mark.parametrize("chunk", [0, 1])
def test_at_k_1_a_wrong_header_never_costs_the_sound_chunk(field, chunk):
    _, paths = make_set(size=500, k=1, m=1)
    before = snapshot()
    (block,) = blocks(paths[chunk])
    splice(paths[chunk], block.offset, block.end, block.forged(**field))
    assert run("verify", "chunks", "--json", code=1).sets[0]["damaged"] == [str(paths[chunk])]
    run("repair", "chunks")
    assert set(before.values()) <= set(snapshot().values())
    assert paths[1 - chunk].read_bytes() == before[paths[1 - chunk].as_posix()]


def protected_tree():
    Path("tree").mkdir()
    make_file("tree/a", 20_000)
    make_file("tree/b", 20_000, 1)
    fountain.protect("tree", sync=False)


def test_a_repair_file_inside_a_tar_does_not_vouch_for_the_folder_beside_the_tar():
    protected_tree()
    with tarfile.open("disc.tar", "w") as tar:
        tar.add("tree/a")
        tar.add("tree.repair")
    assert "among other data" in run("verify", "disc.tar", code=2).err


def test_a_repair_file_that_lost_its_name_is_found_by_its_content():
    protected_tree()
    Path("found").mkdir()
    shutil.move("tree.repair", "found/#1234")
    run("verify", "found", "--base", "tree")


@pytest.mark.parametrize("order", [1, -1])
def test_a_stream_and_a_repair_file_in_one_file_are_both_found(order):
    protected_tree()
    make_file("f", 10_000)
    parts = [Path("tree.repair").read_bytes(), run("encode", "f", "-o", "-").stdout]
    Path("both.repair").write_bytes(b"".join(parts[::order]))
    assert len(run("info", "both.repair", "--json").sets) == 2


def test_a_pipe_names_the_stream_that_follows_the_one_it_restores():
    data = make_file("f", 3_000_000)
    first = run("encode", "f", "-o", "-").stdout
    second = run("encode", "f", "--set-id", "abc123", "-o", "-").stdout
    done = run("decode", "-", "-o", "-", input=first + second)
    assert done.stdout == data and "0000000000abc123" in done.err


def test_a_source_and_an_option_of_no_use_each_get_a_warning():
    make_set()
    Path("empty").mkdir()
    error = run("verify", "chunks", "empty", "--strict").err
    assert "empty holds no chunks" in error and "--strict is for repair files" in error


def test_quiet_says_one_line_of_a_degraded_set():
    _, paths = make_set()
    assert run("verify", "-q", "chunks").err == ""
    paths[0].unlink()
    done = run("verify", "-q", "chunks", code=1)
    assert done.out == "" and done.err.count("\n") == 1 and "degraded" in done.err


def test_two_sets_of_one_name_are_told_apart():
    make_set(dest="all/old", set_id=0xAAAA)
    make_set(dest="all/new", set_id=0xBBBB, seed=1)
    assert native("000000000000aaaa in all/old/") in run("verify", "all").out


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["verify", "nothing"], 4),
        (["verify", "."], 3),
        (["verify", ".", "--no-such-flag"], 2),
        (["decode", ".", "--threads", "0"], 2),
        (["encode", "nothing"], 4),
    ],
)
def test_json_prints_a_document_with_an_error_on_every_failure(arguments, code):
    done = run(*arguments, "--json", code=code)
    document = json.loads(done.stdout)
    assert document["sets"] == [] and document["error"] in done.err


def test_other_tools_files_and_words_point_the_way():
    Path("x.par2").write_bytes(b"PAR2\0PKT" + bytes(100))
    assert "use par2" in run("verify", "x.par2", code=3).err
    assert "fountain protect" in run("create", "x", code=2).err


def test_a_margin_is_called_a_guarantee_only_where_it_is_one():
    make_set("mds")
    make_set("other", k=20, m=8, code="lt")
    mds, other = run("verify", "chunks", "--json").sets
    assert mds["guaranteed_margin"] == mds["margin"] == 2
    assert other["guaranteed_margin"] < other["margin"] == 8
    text = run("verify", "chunks").out
    assert "any 2 chunks may be lost" in text and "any 8" not in text


def test_alone_checks_one_disc_by_its_exit_code():
    _, paths = make_set()
    run("verify", paths[0], code=3)
    assert "undamaged" in run("verify", paths[0], "--alone").out
    flip(paths[0], blocks(paths[0])[3].offset + 100)
    assert run("verify", paths[0], "--alone", "--json", code=1).sets[0]["damaged"]
    run("verify", paths[1], paths[2], "--alone")


def test_match_selects_sets_by_a_pattern_in_either_unicode_form():
    for name in ("caf\u00e9-1", "cafe\u0301-2", "tea"):
        make_set(name)
    assert len(run("verify", "chunks", "--match", "caf\u00e9-*", "--json").sets) == 2
    assert "matches" in run("verify", "chunks", "--match", "x*", code=3).err
    run("verify", "chunks", "--match", "t*", "--set", "tea", code=2)


def test_verify_reads_the_medium_and_not_the_page_cache():
    _, paths = make_set()

    def note(name, call, fd, *_):
        os.write(2, f"dropped {os.fstat(fd).st_ino}\n".encode())
        return call()

    error = run("verify", "chunks", faults=[around(["drop_cache"], note)]).err
    assert all(f"dropped {path.stat().st_ino}\n" in error for path in paths)


def test_a_file_with_too_many_sets_is_refused(monkeypatch):
    monkeypatch.setattr(catalog, "MAX_SETS_IN_SOURCE", 3)
    chunks = [fountain.split(b"data", 1, 0)[0] for _ in range(4)]
    Path("three").write_bytes(b"".join(chunks[:3]))
    Path("four").write_bytes(b"".join(chunks))
    assert len(fountain.verify("three")) == 3
    with pytest.raises(fountain.LimitError, match="four holds packets of more than 3 sets"):
        fountain.verify("four")


def test_a_flood_of_false_headers_makes_few_sets():
    _, paths = make_set()
    header = blocks(paths[0])[0]
    flood = (header.forged(set_id=n, length=0, payload=b"") for n in range(1, 20_000))
    Path("flood").write_bytes(b"".join(flood))
    with pytest.raises(fountain.FountainError) as failure:
        fountain.info("flood", set="nothing")
    listed = str(failure.value).rpartition("and ")[2].split()[0]
    assert int(listed.replace(",", "")) < 5000


def test_fewer_threads_do_the_work_if_no_more_can_start():
    data, _ = make_set()

    def refuse(self):
        raise RuntimeError("can't start new thread")

    fault = partial(setattr, threading.Thread, "start", refuse)
    assert run("decode", "chunks", "-o", "-", "--threads", 4, faults=[fault]).stdout == data


def test_a_report_does_not_grow_with_the_number_of_folders():
    folders = [f"all/{number}" for number in range(70)]
    for number, folder in enumerate(folders):
        make_set(f"f{number}", 10, folder, k=1, m=1)
    assert [len(report.places) for report in fountain.verify(folders)] == [1] * 70


def test_an_unreadable_chunk_is_made_up_for_once():
    _, paths = make_set()
    before, unreadable = paths[0].read_bytes(), [forbidden(paths[0])]
    repair = partial(run, "repair", "chunks", "--json", "--no-sync", faults=unreadable)
    first = repair()
    (written,) = first.sets[0]["written"]
    assert f"cannot read {paths[0]}" in first.err
    assert Path(written).read_bytes() == paths[0].read_bytes() == before
    after = snapshot()
    assert repair().sets[0]["written"] == [] and snapshot() == after
