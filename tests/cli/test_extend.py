"""`fountain extend`."""

import os
import re
import shutil

import pytest

from support.command import chunks, fountain, snapshot
from support.damage import blocks, make_set
from support.faults import run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("code", ["derivative", "lt", "hybrid"])
def test_new_chunks_come_from_any_sufficient_subset_and_are_enough_on_their_own(code):
    data, paths = make_set(code=code)
    paths[0].unlink()
    before = snapshot()
    (report,) = run("extend", "chunks", "-m", 14, "--json", "--no-sync").sets
    assert report["m"] == 16 and before.items() < snapshot().items()
    assert report["written"] == [native(f"chunks/f.{i:04d}.chunk") for i in range(6, 20)]
    assert run("decode", *report["written"], "-o", "-").stdout == data


def test_one_step_and_two_give_the_same_packets():
    make_set(set_id=1)
    shutil.copytree("chunks", "twice")
    fountain("extend", "chunks", "-m", 3)
    run("extend", "twice", "-m", 1)
    run("extend", "twice", "-m", 2)
    for once, twice in zip(chunks(), chunks("twice"), strict=True):
        assert [p.payload for p in blocks(once)] == [p.payload for p in blocks(twice)]


def test_verify_expects_the_highest_m_and_repair_restores_each_chunk_as_it_was():
    make_set()
    run("extend", "chunks", "-m", 1)
    run("extend", "chunks", "-m", 2)
    assert run("verify", "chunks", "--json").sets[0]["margin"] == 5
    before, lost = snapshot(), [chunks()[i] for i in (0, 6, 8)]
    for path in lost:
        path.unlink()
    (report,) = run("verify", "chunks", "--json", code=1).sets
    assert (report["m"], report["missing"]) == (5, [path.name for path in lost])
    run("repair", "chunks")
    assert snapshot() == before


def test_extending_twice_to_another_folder_adds_other_chunks():
    make_set()
    run("extend", "chunks", "-m", 1, "-o", "new")
    run("extend", "chunks", "-m", 1, "-o", "new")
    assert sorted(os.listdir("new")) == ["f.0006.chunk", "f.0007.chunk"]


def test_a_set_that_is_mostly_extension_is_intact():
    make_set(size=10, code="hybrid", k=1, m=1)
    run("extend", "chunks", "-m", 1100, "--no-sync")
    assert run("verify", "chunks", "--json").sets[0]["margin"] == 1101


@pytest.mark.parametrize(
    ("options", "more", "advice"),
    [
        ({"code": "bardis", "m": 3}, 1, "depend on m"),
        ({"code": "equal-weight"}, 1, "depend on m"),
        ({}, 0, "at least 1"),
        ({}, 252, "-m 251"),
        ({"code": "hybrid", "size": 100_000, "packet_size": 16440}, 70_000, "-m 65530"),
    ],
)
def test_what_cannot_be_added_is_refused(options, more, advice):
    make_set(**options)
    before = snapshot()
    assert advice in run("extend", "chunks", "-m", more, code=2).err
    assert snapshot() == before


def test_too_few_chunks_add_nothing():
    _, paths = make_set()
    before = snapshot()
    run("extend", *paths[:3], "-m", 1, code=3)
    assert snapshot() == before


def test_the_advised_count_can_be_added():
    make_set(size=100, code="derivative")
    error = run("extend", "chunks", "-m", 1000, code=2).err
    more = int(re.search(r"the nearest is -m (\d+)", error)[1])
    run("extend", "chunks", "-m", more + 1, code=2)
    run("extend", "chunks", "-m", more, "--no-sync")
    assert len(chunks()) == 6 + more
