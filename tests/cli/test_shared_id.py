"""Two files that were given one `--set-id`. Neither is the other's damage."""

import os
import shutil
from pathlib import Path

import pytest

from support.command import chunks, flip, make_file, snapshot
from support.damage import make_set, packets
from support.faults import run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


def encode_both(second_name):
    contents = []
    for seed, (folder, name) in enumerate([("all/one", "a"), ("all/two", second_name)]):
        contents.append(make_file(name, 50_000, seed))
        run("encode", name, "--set-id", "1", "-o", folder)
    return contents


@pytest.mark.parametrize("name", ["a", "b"])
@pytest.mark.parametrize("verb", ["decode -o -", "verify", "repair", "extend -m 1", "info"])
def test_two_whole_files_are_refused_and_each_decodes_alone(name, verb):
    first, second = encode_both(name)
    before = snapshot()
    error = run(*verb.split(), "all", code=2).err
    assert native("all/one/") in error and native("all/two/") in error
    assert snapshot() == before
    assert run("decode", "all/one", "-o", "-").stdout == first
    assert run("decode", "all/two", "-o", "-").stdout == second


@pytest.mark.parametrize("name", ["a", "b"])
def test_what_is_left_of_one_neither_hinders_the_other_nor_is_replaced(name):
    _, second = encode_both(name)
    for path in [*chunks("all/one")[:5], chunks("all/two")[7]]:
        path.unlink()
    flip(chunks("all/one")[0], -1)
    before = snapshot("all/one")
    assert run("decode", "all", "-o", "-").stdout == second
    run("repair", "all")
    assert before.items() <= snapshot("all/one").items()


@pytest.mark.parametrize("name", ["a.0003.chunk", "b.0003.chunk"])
def test_a_lone_chunk_of_another_file_is_kept_even_under_the_sets_own_name(name):
    encode_both("b")
    sound = snapshot("all/one")
    Path("all/one/a.0003.chunk").unlink()
    shutil.copy("all/two/b.0003.chunk", f"all/one/{name}")
    run("repair", "all/one")
    after = snapshot("all/one")
    assert after.pop(name) == snapshot("all/two")["b.0003.chunk"]
    assert sorted(after.values()) == sorted(sound.values())
    run("verify", "all/one")


def test_another_versions_chunk_is_kept_though_its_tail_is_gone():
    for seed, folder in enumerate(["one", "two"]):
        make_file("a", 50_000, seed)
        os.utime("a", (0, 0))  # so that the two versions have the very same heads
        run("encode", "a", "--set-id", "1", "-o", folder)
    other = Path("two/a.0003.chunk").read_bytes()[:-10]
    Path("one/a.0003.chunk").write_bytes(other)
    run("repair", "one")
    assert Path("one/a.0003.chunk").read_bytes() == other
    run("verify", "one")


def test_chunks_and_a_repair_file_with_one_id_are_two_things():
    data = make_file("a", 50_000)
    run("encode", "a", "-o", "c", "--set-id", "7")
    run("protect", "a", "-o", "c/a.repair", "--set-id", "7")
    Path("a").unlink()
    verdicts = {
        report["kind"]: report["status"] for report in run("verify", "c", "--json", code=3).sets
    }
    assert verdicts.pop("chunks") == "intact" and list(verdicts.values()) == ["lost"]
    run("decode", "c", "-o", "out/")
    assert Path("out/a").read_bytes() == data


def test_a_stray_packet_of_a_repair_files_kind_does_not_hide_the_chunks():
    data, paths = make_set()
    Path("chunks/stray").write_bytes(packets(paths[0])[1].forged(kind=19))
    assert run("decode", "chunks", "-o", "-").stdout == data


def encode_streams(size=300_000):
    contents = [make_file(name, size, seed) for seed, name in enumerate("ab")]
    for name in "ab":
        stream = run("encode", name, "--set-id", "5", "-k", 32, "-o", "-").stdout
        Path(f"{name}.stream").write_bytes(stream)
    return dict(zip("ab", contents, strict=True))


@pytest.mark.parametrize("sources", [["a.stream", "b.stream"], ["both"]])
def test_two_streams_with_one_id_are_both_restored(sources):
    contents = encode_streams()
    Path("both").write_bytes(Path("a.stream").read_bytes() + Path("b.stream").read_bytes())
    assert len(run("verify", *sources, "--json").sets) == 2
    run("decode", *sources, "-o", "out/")
    assert snapshot("out") == contents


def test_a_lost_stream_does_not_hinder_a_whole_one_with_its_id():
    contents = encode_streams()
    Path("a.stream").write_bytes(Path("a.stream").read_bytes()[100_000:])
    run("decode", "a.stream", "b.stream", "-o", "out/", code=3)
    assert snapshot("out") == {"b": contents["b"]}
