"""`fountain encode`, and the round trip through `decode`."""

import itertools
import os
import random
import shutil
import stat
import tarfile
import time
from pathlib import Path

import pytest
import xxhash

from fountain.kernels import xor
from support.command import ROOT, chunks, fountain, make_file, sample, shell, snapshot
from support.damage import blocks, make_set
from support.faults import run
from support.systems import kept_mode, kept_time

pytestmark = pytest.mark.usefixtures("here")

CODES = {
    "derivative": [],
    "bardis": ["--code", "bardis"],
    "lt": ["--code", "lt"],
    "classic lt": ["--code", "lt", "--no-systematic", "-m", "20"],
    "hybrid": ["--code", "hybrid"],
    "equal-weight": ["--code", "equal-weight"],
}


def shuffle(paths, seed=0):
    paths = list(paths)
    random.Random(seed).shuffle(paths)
    for number, path in enumerate(paths):
        path.rename(path.with_name(f"piece {number}"))


def test_the_default_is_fourteen_chunks_that_bring_back_name_mode_and_time():
    data = make_file("report.pdf", 3_000_000)
    os.chmod("report.pdf", 0o640)
    os.utime("report.pdf", ns=(0, 1_234_567_890_123_456_789))
    done = fountain("encode", "report.pdf")
    assert "14 chunks" in done.out and "any 4 of 14 chunks may be lost" in done.out
    assert done.err == ""
    assert sorted(os.listdir("chunks")) == [f"report.pdf.{i:04d}.chunk" for i in range(14)]
    assert sum(path.stat().st_size for path in chunks()) <= 1.4 * len(data) * 1.005 + 14 * 2048
    assert data.startswith(blocks(chunks()[0])[0].payload)
    os.unlink("report.pdf")
    for path in chunks()[:4]:
        path.unlink()
    fountain("decode", "chunks/")
    status = os.stat("report.pdf")
    assert Path("report.pdf").read_bytes() == data
    assert (stat.S_IMODE(status.st_mode), status.st_mtime_ns) == (
        kept_mode(0o640),
        kept_time(1_234_567_890_123_456_789),
    )


@pytest.mark.parametrize("code", CODES)
def test_real_files_and_awkward_sizes_come_back_from_shuffled_chunks(code):
    os.mkdir("in")
    with tarfile.open("in/tarball", "w") as tar:
        tar.add(ROOT / "tests" / "support", "support")
    shutil.copy(xor.__file__, "in/library")
    shutil.copy(__file__, "in/text")
    Path("in/ends-in-zeros").write_bytes(sample(100) + bytes(90_000))
    block = 4096 - 56
    stripe = 10 * block - (71 + len("size000000"))
    for size in (
        0,
        1,
        *(edge + step for edge in (block, stripe, 2 * stripe) for step in (-1, 0, 1)),
    ):
        make_file(f"in/size{size:06d}", size, size)
    run("encode", *Path("in").iterdir(), "--packet-size", "4k", "--no-sync", *CODES[code])
    assert len(blocks(f"chunks/size{stripe:06d}.0000.chunk")) == 1
    assert len(blocks(f"chunks/size{stripe + 1:06d}.0000.chunk")) == 2
    for path in Path("chunks").glob("*.0003.chunk"):
        path.unlink()
    shuffle(chunks())
    run("decode", "chunks", "-o", "out/", "--no-sync")
    assert snapshot("out") == snapshot("in")


def test_repair_chunks_alone_are_enough_when_m_is_at_least_k():
    data = make_file("f", 100_000)
    run("encode", "f", "-k", 5, "-m", 5)
    assert run("decode", *chunks()[5:], "-o", "-").stdout == data


def test_every_pair_of_the_papers_nine_chunks_is_enough():
    data = make_file("f", 5000)
    assert "any 7 of 9" in run("encode", "f", "-k", 2, "-m", 7, "--components", 3).out
    for pair in itertools.combinations(chunks(), 2):
        assert run("decode", *pair, "-o", "-").stdout == data


def test_a_tar_goes_in_and_comes_out_through_pipes():
    os.makedirs("dir/sub")
    make_file("dir/sub/big", 3_000_000)
    before = time.time()
    shell("tar c dir | fountain encode - --name dir.tar")
    shell("mkdir out; fountain decode chunks/ -o - | tar x -C out")
    assert snapshot("out/dir") == snapshot("dir")
    (found,) = run("info", "chunks", "--json").sets
    assert found["mode"] == 0o600 and before - 1 < found["mtime_ns"] / 1e9 < time.time() + 1


def test_a_fifo_is_encoded_under_its_name():
    data = make_file("f", 100_000)
    shell("mkfifo fifo; cat f > fifo & fountain encode fifo; wait")
    assert run("decode", "chunks", "--set", "fifo", "-o", "-").stdout == data


def test_the_digest_is_xxh3_128():
    data = make_file("f", 70_000)
    (report,) = run("encode", "f", "--json").sets
    assert report["xxh128"] == xxhash.xxh3_128_hexdigest(data)


def test_chunks_depend_on_neither_threads_nor_kernel_once_the_id_is_given():
    make_file("f", 300_000)
    options = ("f", "--set-id", "c0ffee", "--packet-size", "2k", "--no-sync")
    run("encode", *options, "-o", "a", "--threads", 1)
    fountain("encode", *options, "-o", "b", "--threads", 5, env={"FOUNTAIN_KERNEL": "portable"})
    assert snapshot("a") == snapshot("b")


@pytest.mark.parametrize("size", [0, 5000, 3_000_000])
@pytest.mark.parametrize("options", [[], ["--inner", "2"], ["--code", "lt", "--degree", "ideal"]])
def test_a_dry_run_gives_the_exact_sizes_and_writes_nothing(size, options):
    make_file("f", size)
    (planned,) = run("encode", "f", "--dry-run", "--json", *options).sets
    assert os.listdir() == ["f"]
    run("encode", "f", "--no-sync", *options)
    assert planned["sizes"] == [path.stat().st_size for path in chunks()]
    assert planned["total_size"] == sum(planned["sizes"])


@pytest.mark.parametrize(
    "spellings",
    [
        [("--packet-size", size) for size in ("1536", "1.5k", "1.5K", "1.5KiB")],
        [("-r", "30"), ("-r", "30%"), ("-m", "3")],
    ],
)
def test_sizes_and_rates_are_taken_as_people_type_them(spellings):
    make_file("f", 50_000)
    printed = {run("encode", "f", "--dry-run", *words).out for words in spellings}
    assert len(printed) == 1 and run("encode", "f", "--dry-run").out not in printed


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("f -k 0", "-k 1"),
        ("f -k 65537", "-k 65536"),
        ("f -m -1", "-m 0"),
        ("f -k 65536 -m 65537", "-m 65536"),
        ("f --packet-size 100", "--packet-size 128"),
        ("f --packet-size 17M", "--packet-size 16777216"),
        ("f --packet-size 16M -k 100", "--packet-size"),
        ("f --packet-size lots", "64K"),
        ("f -k 1 --packet-size 128", "--packet-size"),
        ("f --code bardis -k 16 -m 4", "-m 5"),
        ("f --code derivative --components 8 -k 250 -m 50", "--components 9"),
        ("f -k 10 --components 2", "--components 4"),
        ("f --code raptor", "derivative"),
        ("f --code lt --no-systematic --degree fixed:2", "odd"),
        ("f -m 2 -r 20", "give one"),
        ("f -r 0.3", "30%"),
        ("f --threads 0", "1 to 256"),
        ("f --name a/b", "--name b"),
        ("f --set-id xyz", "hexadecimal"),
        ("f sub/f", "--name"),
        ("-", "--name"),
        ("f --keep-going", "for a folder"),
        ("f -k 3 --chunk-size 1M", "give one"),
        ("f --chunk-size 1M --single", "for chunks"),
        ("f --skip-existing -o -", "not a pipe"),
        ("s3://bucket/prefix/", "prefix"),
        ("", "fountain encode FILE"),
    ],
)
def test_impossible_options_say_what_would_work(arguments, advice):
    os.mkdir("sub")
    make_file("f", 100)
    make_file("sub/f", 100)
    done = run("encode", *arguments.split(), code=2)
    assert advice in done.err and len(done.err.splitlines()) <= 2
    assert sorted(os.listdir()) == ["f", "sub"]


def test_one_missing_input_does_not_stop_the_others():
    make_file("f", 100)
    assert "absent" in run("encode", "absent", "f", code=4).err
    assert len(chunks()) == 14


def test_a_set_is_not_replaced_without_force_and_the_refusal_describes_it():
    make_file("f", 2048)
    os.utime("f", (0, time.mktime((2001, 2, 3, 4, 5, 6, 0, 0, -1))))
    run("encode", "f")
    before = snapshot("chunks")
    make_file("f", 100)
    error = run("encode", "f", code=4).err
    assert all(fact in error for fact in ("2.0 KiB", "2001-02-03", "--name", "--force"))
    assert snapshot("chunks") == before


def test_force_removes_the_old_sets_chunks_and_only_those():
    _, old = make_set(m=4)
    make_set("other")
    old[7].rename("chunks/renamed")
    os.link(old[6], "chunks/linked")
    Path("chunks/notes").write_text("mine")
    with old[5].open("ab") as file:
        file.write(b"mine too")
    kept = {name: data for name, data in snapshot("chunks").items() if name[0] in "on"}
    kept[old[5].name] = old[5].read_bytes()
    data = make_file("f", 777, seed=1)
    done = run("encode", "f", "-k", 2, "-m", 1, "--force", "--json")
    assert old[5].name in done.err
    left = snapshot("chunks")
    assert left.keys() - kept.keys() == {f"f.000{i}.chunk" for i in range(3)}
    assert kept.items() <= left.items()
    assert run("decode", "chunks", "--set", done.sets[0]["id"], "-o", "-").stdout == data


def test_force_writes_beside_a_strangers_file_that_has_a_chunks_name():
    os.mkdir("chunks")
    Path("chunks/f.0001.chunk").write_text("mine")
    make_file("f", 100)
    run("encode", "f", code=4)
    run("encode", "f", "--force")
    assert Path("chunks/f.0001.chunk").read_text() == "mine"
    run("verify", "chunks")


@pytest.mark.needs("bash")
def test_exec_commits_only_if_every_command_of_the_pipeline_succeeds():
    run("encode", "--exec", "echo old | cat", "--name", "db")
    before = snapshot()
    for line in ("(echo new; exit 3) | cat", "echo new; kill -9 $$", "no-such-command", "true"):
        run("encode", "--exec", line, "--name", "db", "--force", code=4)
        assert snapshot() == before
    assert run("decode", "chunks", "-o", "-").out == "old\n"


def test_empty_standard_input_never_replaces_a_set():
    make_set()
    before = snapshot()
    assert "empty" in fountain("encode", "-", "--name", "f", "--force", code=4).err
    assert "empty" in run("encode", "-", "--name", "f", "--force", code=4).err
    assert snapshot() == before


@pytest.mark.needs("special files")
def test_standard_outputs_other_name_gets_the_stream_alone():
    data = make_file("f", 5000)
    stream = fountain("encode", "f", "-o", "/dev/stdout").stdout
    assert blocks(stream)[-1].end == len(stream)
    assert run("decode", "-", "-o", "/dev/stdout", "--json", input=stream).stdout == data


def test_the_refusal_lists_every_set_that_force_would_remove():
    make_file("a", 100)
    fountain("encode", "a", "--set-id", "1")
    for path in chunks():
        path.rename(f"{path}.kept")
    fountain("encode", "a", "--set-id", "2")
    error = fountain("encode", "a", code=4).err
    assert f"{1:016x}" in error and f"{2:016x}" in error


def test_force_keeps_another_files_stream_that_was_renamed():
    make_file("a", 100, 1), make_file("b", 100, 2)
    fountain("encode", "b", "--single")
    os.rename("chunks/b.stream", "chunks/a.stream")
    before = snapshot()
    assert "holds b" in fountain("encode", "a", "--single", "--force", code=4).err
    assert snapshot() == before


def test_an_empty_command_is_no_producer():
    fountain("encode", "--exec", " ", "--name", "a", code=2)
    assert not os.listdir()
