"""`fountain repair`."""

import io
import os
import shutil
import stat
import tarfile
from pathlib import Path

import pytest

from fountain.storage import system
from support.command import flip, fountain, make_file, sample, snapshot
from support.damage import blocks, make_set, splice
from support.faults import around, run

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize(
    "options",
    [
        {"m": 4},
        {"k": 2, "m": 4, "derivatives": (11, 73, 140, 167)},
        {"code": "bardis", "m": 5},
        {"code": "lt", "degree": "weights:1=1,3=2", "m": 12},
        {"code": "lt", "systematic": False, "m": 12},
        {"code": "hybrid", "m": 9},
        {"code": "equal-weight", "m": 8},
        {"m": 4, "inner": 2, "symbol_size": 128},
    ],
    ids=str,
)
def test_missing_and_damaged_chunks_come_back_byte_for_byte(options):
    _, paths = make_set(**options)
    before, untouched = snapshot(), paths[2].stat()
    paths[0].unlink()
    paths[-1].write_bytes(b"")
    flip(paths[1], 1000)
    (report,) = run("repair", "chunks", "--json", "--no-sync").sets
    assert sorted(report["written"]) == list(map(str, [paths[0], paths[1], paths[-1]]))
    assert (report["status"], report["margin"]) == ("intact", options["m"])
    assert snapshot() == before and os.path.samestat(paths[2].stat(), untouched)


def test_an_intact_set_and_a_dry_run_write_nothing():
    _, paths = make_set()
    assert fountain("repair", "chunks", "--json").sets[0]["written"] == []
    paths[0].unlink()
    before = snapshot()
    assert paths[0].name in run("repair", "chunks", "--dry-run", code=1).out
    assert snapshot() == before


def test_a_lost_set_is_left_as_it_is():
    _, paths = make_set()
    paths[0].unlink()
    for path in paths[1:3]:
        flip(path, blocks(path)[5].offset + 70)
    before = snapshot()
    assert "1 more chunk needed" in run("repair", "chunks", code=3).err
    assert snapshot() == before


def test_damage_that_shows_only_while_other_damage_is_repaired_is_repaired_too():
    _, paths = make_set(m=1)
    before = snapshot()
    for path in paths[:2]:
        splice(path, 0, 10)
    flip(paths[4], 1000)
    run("repair", "chunks")
    assert snapshot() == before


def test_a_renamed_chunk_is_repaired_under_its_new_name():
    _, paths = make_set()
    paths[0].rename("chunks/flipped")
    paths[1].rename("chunks/cut")
    before = snapshot()
    flip("chunks/flipped", 1000)
    os.truncate("chunks/cut", 3000)
    run("repair", "chunks")
    assert snapshot() == before


def tarred(*members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as tar:
        for number, data in enumerate(members):
            entry = tarfile.TarInfo(str(number))
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))
    return file.getvalue()


NOTES = b"the only copy of my notes\n"
COMPANY = {
    "notes after": lambda chunk, other: chunk + NOTES,
    "notes before": lambda chunk, other: NOTES + chunk,
    "notes between two copies": lambda chunk, other: chunk + NOTES + chunk,
    "another set's chunk": lambda chunk, other: chunk[:30_000] + other,
    "a tar": lambda chunk, other: tarred(chunk),
    "a tar with a fragment": lambda chunk, other: tarred(NOTES, chunk[20_000:40_000]),
    "a disk image": lambda chunk, other: sample(100_000) + chunk[10:-10] + sample(100_000),
}


@pytest.mark.parametrize("company", COMPANY)
def test_a_file_that_holds_anything_else_is_neither_replaced_nor_deleted(company):
    _, paths = make_set(size=300_000, packet_size=8192)
    other = make_set("other", 100, "elsewhere")[1][0].read_bytes()
    whole = paths[0].read_bytes()
    flip(paths[0], 30_000)
    held = COMPANY[company](paths[0].read_bytes(), other)
    paths[0].unlink()
    Path("chunks/f.0000.chunk" if "notes" in company else "chunks/held").write_bytes(held)
    (report,) = run("repair", "chunks", "--set", "f", "--json", "--no-sync").sets
    assert [Path(path).read_bytes() for path in report["written"]] == [whole]
    run("verify", "chunks", "--set", "f")
    make_file("f", 100)
    run("encode", "f", "--force", "--no-sync")
    assert held in snapshot().values()


def test_a_chunk_in_a_tar_is_written_anew_to_the_output_and_only_once():
    _, paths = make_set()
    whole = paths[1].read_bytes()
    flip(paths[1], 1000)
    Path("set.tar").write_bytes(tar := tarred(*(path.read_bytes() for path in paths)))
    assert "-o" in run("repair", "set.tar", code=2).err
    for _ in range(2):
        run("repair", "set.tar", "-o", "new")
        assert snapshot("new") == {paths[1].name: whole} and Path("set.tar").read_bytes() == tar
    run("verify", "set.tar", "new")


def test_a_strangers_file_under_a_missing_chunks_name_is_kept():
    _, paths = make_set()
    paths[0].write_bytes(NOTES)
    run("repair", "chunks")
    assert paths[0].read_bytes() == NOTES
    run("verify", "chunks")


@pytest.mark.needs("links")
def test_nothing_is_written_through_a_link():
    _, paths = make_set()
    flip(paths[0], 1000)
    paths[0].rename("target")
    paths[0].symlink_to("../target")
    paths[1].unlink()
    paths[1].symlink_to("../absent")
    damaged = Path("target").read_bytes()
    run("repair", "chunks")
    assert Path("target").read_bytes() == damaged and not Path("absent").exists()
    run("verify", "chunks")


def test_every_name_of_a_damaged_file_is_repaired():
    _, paths = make_set()
    flip(paths[0], 1000)
    os.link(paths[0], "chunks/linked")
    run("repair", "chunks")
    run("verify", "chunks")


@pytest.mark.needs("modes")
def test_new_chunks_are_no_more_readable_than_the_old():
    _, paths = make_set()
    for path in paths:
        path.chmod(0o600)
    paths[0].unlink()
    run("repair", "chunks")
    assert stat.S_IMODE(paths[0].stat().st_mode) == 0o600


def test_a_chunk_that_another_command_replaces_meanwhile_is_kept():
    _, paths = make_set()
    newer = make_set(size=999, dest="newer")[1][0]
    flip(paths[0], 0)

    def replace_it(name, call, *args):
        shutil.copy(newer, "next")
        system.replace("next", str(paths[0]))
        return call()

    done = run("repair", "chunks", "--threads", 1, faults=[around(["writev"], replace_it)], code=4)
    assert "changed" in done.err and paths[0].read_bytes() == newer.read_bytes()
