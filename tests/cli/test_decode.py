"""`fountain decode`: where the file goes, which set is taken, and what a failure says."""

import os
import shutil
from pathlib import Path

import pytest

from support.command import flip, make_file, overwrite, shell, snapshot
from support.damage import blocks, make_set, splice
from support.faults import run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    ("options", "path"),
    [
        ([], "f"),
        (["-o", "g"], "g"),
        (["-o", "there"], native("there/f")),
        (["-o", "a/b/"], "a/b/f"),
    ],
)
def test_the_output_is_a_folder_if_it_is_one_or_ends_in_a_slash(options, path):
    data, _ = make_set()
    os.mkdir("there")
    assert path in run("decode", "chunks", *options).out
    assert Path(path).read_bytes() == data


def test_reports_leave_standard_output_when_it_carries_data():
    data, _ = make_set()
    done = run("decode", "chunks", "-o", "-", "--json", "-v")
    assert done.stdout == data and '"sets"' in done.err


def test_chunks_can_come_through_a_pipe():
    data, _ = make_set()
    assert shell("cat chunks/f.000[2-5].chunk | fountain decode - -o -").stdout == data


def test_too_few_chunks_says_how_many_more_are_needed_and_leaves_nothing():
    _, paths = make_set()
    for path in paths[:4]:
        path.unlink()
    assert "2 more chunks needed" in run("decode", "chunks", code=3).err
    assert os.listdir() == ["chunks"]


def test_bad_chunks_are_named_and_worked_around():
    data, paths = make_set(m=3)
    flip(paths[0], 1000)
    os.truncate(paths[1], 2000)
    shutil.copy(paths[2], "chunks/second-copy-of-it")
    paths[3].write_text("not a chunk at all")
    done = run("decode", "chunks", "-o", "-")
    assert done.stdout == data
    for name in (paths[0].name, paths[1].name, "second-copy-of-it", paths[3].name):
        assert name in done.err
    assert run("decode", "chunks", "-o", "-", "-q").err == ""


def test_a_source_that_cannot_be_opened_is_a_warning_while_another_can():
    make_set()
    assert "absent" in run("decode", "absent", "chunks").err
    assert "absent" in run("decode", "absent", code=4).err


def test_a_folder_without_chunks_is_not_enough_data():
    make_file("f", 100)
    assert "no chunks" in run("decode", ".", code=3).err


def test_one_chunk_with_its_siblings_beside_it_points_to_the_folder():
    _, paths = make_set()
    assert native("`fountain decode chunks/`") in run("decode", paths[0], code=3).err


@pytest.mark.parametrize("options", [[], ["--partial"], ["--partial", "-o", "f"]])
def test_a_file_that_is_already_there_is_compared_and_never_touched(options):
    data, _ = make_set()
    for content, code in ((data, 0), (data[:-1], 4), (data + b"\0", 4), (b"x" + data[1:], 4)):
        Path("f").write_bytes(content)
        before = snapshot()
        run("decode", "chunks", *options, code=code)
        assert snapshot() == before
    run("decode", "chunks", "--force", *options)
    assert Path("f").read_bytes() == data and sorted(os.listdir()) == ["chunks", "f"]


@pytest.mark.parametrize("options", [[], ["--force"]])
def test_too_few_chunks_is_exit_3_even_if_the_file_is_there(options):
    data, paths = make_set()
    Path("f").write_bytes(data)
    run("decode", *paths[:3], *options, code=3)
    assert Path("f").read_bytes() == data


def test_force_replaces_neither_a_source_nor_a_folder():
    _, paths = make_set()
    os.mkdir("f")
    before = snapshot()
    run("decode", "chunks", "-o", paths[0], "--force", code=4)
    run("decode", "chunks", "--force", code=4)
    assert snapshot() == before


def test_every_set_is_handled_and_the_worst_result_is_the_exit_code():
    _, lost = make_set("a")
    data, _ = make_set("b", seed=1)
    for path in lost[:3]:
        path.unlink()
    run("decode", "chunks", code=3)
    assert sorted(os.listdir()) == ["b", "chunks"] and Path("b").read_bytes() == data


def test_one_output_for_several_sets_lists_them_and_asks_which():
    make_set("a", set_id=0xA)
    data, _ = make_set("b", seed=1, set_id=0xB)
    error = run("decode", "chunks", "-o", "out", code=2).err
    assert all(word in error for word in ("--set", f"{0xA:016x}", f"{0xB:016x}"))
    for wanted in ("b", f"{0xB:016X}"):
        assert run("decode", "chunks", "--set", wanted, "-o", "-").stdout == data


@pytest.mark.parametrize("verb", ["decode", "verify", "repair", "info", "extend -m 1"])
def test_a_set_that_is_not_there_is_exit_3(verb):
    make_set()
    assert "no set" in run(*verb.split(), "chunks", "--set", "g", code=3).err


def test_two_versions_of_one_file_are_never_blended():
    versions = [make_set(dest=f"all/{n}", seed=n, set_id=n + 1) for n in range(2)]
    assert "6 chunks" in run("decode", "all", code=2).err
    assert not Path("f").exists()
    halves = versions[0][1][:3] + versions[1][1][3:]
    for number, (data, _) in enumerate(versions, 1):
        assert run("decode", "all", "--set", f"{number:016x}", "-o", "-").stdout == data
        run("decode", *halves, "--set", f"{number:016x}", code=3)


def test_two_files_given_one_id_are_never_blended():
    (_, one), (_, other) = (make_set(dest=str(n), seed=n, set_id=7) for n in range(2))
    run("decode", *one[:2], *other[2:4], code=3)
    for mine, theirs in zip(one, other, strict=True):  # whole stripes, each right on its own
        cut = blocks(mine)[3].offset
        mine.write_bytes(mine.read_bytes()[:cut] + theirs.read_bytes()[cut:])
    run("decode", "0", code=3)
    assert not Path("f").exists()


def test_two_sets_of_the_same_content_are_not_ambiguous_and_either_will_do():
    data, first = make_set(dest="a")
    make_set(dest="b", k=3)
    assert run("decode", "a", "b", "-o", "-").stdout == data
    for path in first[:3]:
        path.unlink()
    run("decode", "a", "b")
    assert Path("f").read_bytes() == data


def with_holes(data, holes):
    data = bytearray(data)
    for start, end in holes:
        data[start:end] = bytes(end - start)
    return data


def test_partial_writes_what_there_is_at_the_right_offsets_and_lists_the_holes():
    data, paths = make_set()
    block, stripe = 968, 4 * 968 - 72
    for path in paths[2:5]:
        overwrite(path, blocks(path)[1].offset + 100, b"damage")
    hole = [stripe + 2 * block, 2 * stripe]
    done = run("decode", "chunks", "--partial", code=3)
    assert f"{hole[0]}-{hole[1] - 1}" in done.out
    assert sorted(os.listdir()) == ["chunks", "f.partial"]
    assert Path("f.partial").read_bytes() == with_holes(data, [hole])
    (report,) = run("decode", "chunks", "--partial", "-o", "out", "--json", code=3).sets
    assert report["holes"] == [hole]
    assert Path("out").read_bytes() == with_holes(data, [hole])
    assert (
        run("decode", "chunks", "--partial", "-o", "-", code=3).stdout == Path("out").read_bytes()
    )


def test_partial_keeps_the_length_when_the_last_stripes_are_gone():
    data, paths = make_set()
    for path in paths:
        splice(path, blocks(path)[4].offset, blocks(path)[5].end)
    (report,) = run("decode", "chunks", "--partial", "--json", code=3).sets
    assert report["holes"] == [[4 * 3800, len(data)]]
    assert Path("f.partial").read_bytes() == with_holes(data, report["holes"])


def test_partial_with_enough_data_is_an_ordinary_decode():
    data, _ = make_set()
    run("decode", "chunks", "--partial")
    assert sorted(os.listdir()) == ["chunks", "f"] and Path("f").read_bytes() == data


def test_chunks_all_cut_between_two_stripes_are_not_a_shorter_file():
    _, paths = make_set()
    for path in paths:
        os.truncate(path, blocks(path)[3].offset)
    assert "11400 to the end" in run("decode", "chunks", code=3).err
    assert os.listdir() == ["chunks"]


def test_a_name_comes_before_a_part_of_an_id():
    first, second = make_file("a", 10, 1), make_file("202412", 10, 2)
    run("encode", "a", "--set-id", "2024122500000001")
    run("encode", "202412")
    assert run("decode", "chunks", "--set", "202412", "-o", "-").stdout == second
    assert run("decode", "chunks", "--set", "2024122", "-o", "-").stdout == first


@pytest.mark.parametrize(
    "words",
    [
        "verify chunks --set a --set b",
        "decode chunks -o x -o y",
        "recode chunks -n 1 -o x -o y",
        "protect chunks -o x -o y",
    ],
)
def test_no_set_or_output_is_dropped_for_a_later_one(words):
    make_set()
    assert "one value" in run(*words.split(), code=2).err


def test_a_pipe_names_the_sets_that_it_does_not_follow():
    make_file("a", 10, 1), make_file("second", 10, 2)
    run("encode", "a", "second")
    assert "second" in shell("cat chunks/* | fountain decode - -o out/").err
    assert os.listdir("out") == ["a"]


def test_compressed_chunks_get_a_hint():
    make_set()
    assert "unpack" in shell("gzip chunks/*; fountain decode chunks", code=3).err


def test_a_part_never_replaces_the_whole_file():
    data = make_file("a", 100_000)
    run("encode", "a")
    shell("rm chunks/a.000[0-4].chunk")
    assert "--partial" in run("decode", "chunks", "-o", "b", code=3).err
    run("decode", "chunks", "--partial", "--force", "-o", "a", code=4)
    assert Path("a").read_bytes() == data
    flip("a", 0)
    run("decode", "chunks", "--partial", "--force", "-o", "a", code=3)


def test_partial_is_advised_only_if_it_would_write_something():
    _, paths = make_set()
    for path in paths[1:-1]:
        path.unlink()
    assert "--partial" in run("decode", "chunks", code=3).err
    paths[0].unlink()
    assert "--partial" not in run("decode", "chunks", code=3).err
