"""`fountain verify`."""

import shutil

import pytest
import xxhash

from support.command import chunks, flip, fountain, make_file, snapshot
from support.damage import blocks, make_set, splice
from support.faults import read_only, run
from support.systems import native

pytestmark = pytest.mark.usefixtures("here")


def test_an_intact_set_has_every_promised_key():
    data, _ = make_set(set_id=0xABC)
    (report,) = fountain("verify", "chunks", "--json").sets
    promised = {
        "id": "0000000000000abc",
        "name": "f",
        "size": len(data),
        "xxh128": xxhash.xxh3_128_hexdigest(data),
        "code": "derivative",
        "k": 4,
        "m": 2,
        "status": "intact",
        "margin": 2,
    }
    assert promised.items() <= report.items()


@pytest.mark.parametrize(
    ("lost", "status", "code"), [(1, "degraded", 1), (2, "degraded", 1), (3, "lost", 3)]
)
def test_each_lost_chunk_is_named_and_lowers_the_margin_repair_chunks_included(lost, status, code):
    _, paths = make_set()
    for path in paths[-lost:]:
        path.unlink()
    (report,) = run("verify", "chunks", "--json", code=code).sets
    assert (report["status"], report["margin"]) == (status, 2 - lost)
    assert report["missing"] == [path.name for path in paths[-lost:]]
    text = run("verify", "chunks", code=code).out
    margin = ["any 1 more chunk may be lost", "no more chunk may be lost", "1 more chunk needed"]
    assert all(word in text for word in (status, margin[lost - 1], *report["missing"]))


def test_the_margin_is_the_worst_stripes():
    _, paths = make_set()
    for number, path in enumerate(paths):
        flip(path, blocks(path)[number].offset + 70)
    assert run("verify", "chunks", "--json", code=1).sets[0]["margin"] == 1


def test_a_duplicate_is_neither_damage_nor_margin():
    _, paths = make_set()
    shutil.copy(paths[0], "chunks/copy")
    assert run("verify", "chunks", "--json").sets[0]["margin"] == 2


def test_what_is_not_known_is_null():
    _, paths = make_set()
    packet = blocks(paths[0])[0]
    splice(paths[0], packet.end, 1 << 30)
    splice(paths[0], 0, packet.offset)
    (report,) = run("verify", paths[0], "--json", code=3).sets
    assert [report[key] for key in ("name", "size", "xxh128", "k")] == [None, None, None, 4]


@pytest.mark.parametrize("options", [{}, {"code": "lt", "systematic": False, "m": 9}])
def test_deep_catches_a_wrong_repair_packet_under_a_valid_crc(options):
    _, paths = make_set(**options)
    run("verify", "chunks", "--deep")
    packet = blocks(paths[-1])[1]
    splice(paths[-1], packet.offset, packet.end, packet.wrong())
    (report,) = run("verify", "chunks", "--deep", "--json", code=1).sets
    assert (report["damaged"], report["margin"]) == ([str(paths[-1])], report["m"] - 1)


def test_it_works_on_read_only_media():
    _, paths = make_set()
    flip(paths[0], 0)
    before = snapshot()
    run("verify", "chunks", "--deep", faults=[read_only], code=1)
    run("info", "chunks", faults=[read_only])
    run("decode", "chunks", "-o", "-", faults=[read_only])
    assert "not writable" in run("repair", "chunks", faults=[read_only], code=4).err
    assert snapshot() == before


def test_the_worst_set_gives_the_exit_code_and_set_chooses_one():
    for lost, name in ((0, "a"), (3, "b"), (1, "c")):
        for path in make_set(name)[1][:lost]:
            path.unlink()
    sets = run("verify", "chunks", "--json", code=3).sets
    assert [report["status"] for report in sets] == ["intact", "lost", "degraded"]
    assert run("verify", "chunks", "--set", "c", "-q", code=1).out == ""


def test_a_few_chunks_with_their_siblings_beside_them_point_to_the_folder():
    _, paths = make_set()
    assert native("chunks/; name the folder") in run("verify", paths[0], code=3).err
    assert run("verify", *paths).err == ""


@pytest.mark.parametrize("verb", ["verify", "repair"])
def test_a_set_of_which_only_names_are_left_is_not_passed_over(verb):
    make_file("a", 1000), make_file("b", 1000)
    run("encode", "a", "b")
    for path in chunks()[14:]:
        path.write_bytes(bytes(path.stat().st_size))
    assert "b.0000.chunk" in run(verb, "chunks", "-q", code=3).err
    run(verb, "chunks", "--set", "a")
