"""Each kind of damage, through the command. What costs a packet costs nothing more."""

import errno
import io
import os
import random
import shutil
import tarfile
from pathlib import Path

import pytest

import fountain
from support.command import flip, make_file, overwrite, sample, snapshot
from support.damage import BLOCK, TAIL, blocks, forge_all, make_set, packets, splice
from support.faults import bad_sectors, run
from support.systems import IS_WINDOWS

pytestmark = pytest.mark.usefixtures("here")

KINDS = {
    "flipped": flip,
    "zeroed": lambda path, at: overwrite(path, at, bytes(30)),
    "inserted": lambda path, at: splice(path, at, at, b"\xf7FNT and more"),
    "deleted": lambda path, at: splice(path, at, at + 13),
}


def decoded(*sources, **options):
    return run("decode", *sources, "-o", "-", **options).stdout


def tar_of(paths, name):
    with tarfile.open(name, "w") as tar:
        for path in paths:
            tar.add(path)


@pytest.mark.parametrize("where", [2, 45, 500])
@pytest.mark.parametrize("kind", KINDS)
def test_with_every_chunk_damaged_the_file_comes_back_and_is_repaired(kind, where):
    data, paths = make_set()
    before = snapshot()
    for number, path in enumerate(paths):  # two packets of each of three stripes
        KINDS[kind](path, blocks(path)[number % 3].offset + where)
    assert decoded("chunks") == data
    (report,) = run("verify", "chunks", "--json", code=1).sets
    assert (report["margin"], report["damaged"]) == (0, list(map(str, paths)))
    run("repair", "chunks", "--no-sync")
    assert snapshot() == before


@pytest.mark.parametrize("kind", KINDS)
def test_no_description_has_to_survive(kind):
    data, paths = make_set(size=3000)
    before = snapshot()
    for path in paths:
        KINDS[kind](path, path.stat().st_size - 40)
        KINDS[kind](path, 20)
    run("repair", "chunks")
    assert snapshot() == before
    run("decode", "chunks")
    assert Path("f").read_bytes() == data


def test_damage_all_along_a_chunk_is_seen_and_survived():
    data, paths = make_set(size=200, k=2, m=1, packet_size=160)
    whole = paths[0].read_bytes()
    for at in range(0, len(whole), 5):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :]):
            paths[0].write_bytes(damaged)
            assert fountain.verify("chunks", threads=1)[0].status == "degraded"
            fountain.decode("chunks", output := io.BytesIO(), threads=1)
            assert output.getvalue() == data


def test_chunks_cut_at_either_end_complement_each_other():
    data, paths = make_set()
    before = snapshot()
    for path in paths[:2]:
        os.truncate(path, blocks(path)[3].offset + 100)
    for path in paths[2:4]:
        splice(path, 0, blocks(path)[2].offset + 100)
    assert decoded("chunks") == data
    run("repair", "chunks")
    assert snapshot() == before


def test_two_differently_damaged_copies_complement_each_other():
    data, paths = make_set(m=0)
    before = snapshot("chunks")
    shutil.copytree("chunks", "copy")
    for path in paths:
        flip(Path("copy", path.name), blocks(path)[1].offset + 99)
        flip(path, blocks(path)[0].offset + 99)
    run("decode", "chunks", code=3)
    run("decode", "copy", code=3)
    assert decoded("chunks", "copy") == data
    run("repair", "chunks", "copy")
    assert snapshot("chunks") == snapshot("copy") == before


@pytest.mark.parametrize("error", [errno.EIO, errno.EBADMSG])
def test_a_read_error_costs_only_its_region(error):
    data, paths = make_set(size=200_000, m=1, packet_size=4096)
    before = snapshot()
    faults = [bad_sectors(p, 12288 * i, 12288 * i + 4096, error) for i, p in enumerate(paths)]
    done = run("decode", "chunks", "-o", "-", faults=faults)
    assert done.stdout == data and "sectors that cannot be read" in done.err
    (report,) = run("verify", "chunks", "--json", faults=faults, code=1).sets
    assert (report["margin"], report["damaged"]) == (0, list(map(str, paths)))
    assert len(run("repair", "chunks", "--json", faults=faults).sets[0]["written"]) == 5
    assert snapshot() == before


def test_an_unreadable_sector_is_damage_even_if_it_held_zeros():
    Path("f").write_bytes(bytes(200_000))
    run("encode", "f")
    faults = [bad_sectors("chunks/f.0001.chunk", 8192, 12288)]
    assert "f.0001.chunk" in run("verify", "chunks", faults=faults, code=1).out


@pytest.mark.parametrize("start", [0, 1 << 20])
def test_a_disk_that_drops_out_while_it_is_scanned_costs_only_its_chunk(start):
    data, paths = make_set(size=3_000_000, k=2, m=1, packet_size=65536)
    flip(paths[0], 0)
    faults = [bad_sectors(paths[0], start, 1 << 30, errno.ENXIO)]
    assert decoded("chunks", faults=faults) == data
    assert paths[0].name in run("verify", "chunks", faults=faults, code=1).out


def concatenated(paths):
    Path("found/all").write_bytes(b"".join(path.read_bytes() for path in reversed(paths)))


def padded(paths):
    for number, path in enumerate(paths):
        Path("found", path.name).write_bytes(bytes(number) + path.read_bytes() + b"\xff" * 999)


def in_a_disk_image(paths):
    """Each chunk in two fragments, among other data."""
    cut = blocks(paths[0])[2].offset
    parts = [part for path in paths for part in (path.read_bytes()[:cut], path.read_bytes()[cut:])]
    parts += [sample(200_000, seed) for seed in range(9)] + [bytes(70_000)]
    random.Random(0).shuffle(parts)
    Path("found/image").write_bytes(b"".join(parts))


def among_other_files(paths):
    for number, path in enumerate(paths):
        folder = Path("found", *"abcdef"[:number])
        folder.mkdir(exist_ok=True)
        make_file(folder / "photo.jpg", 3000, number)
        shutil.copy(path, folder / ".hidden")
    if not IS_WINDOWS:
        os.symlink("nowhere", "found/dangling")
        os.symlink(".", "found/loop")
        os.mkfifo("found/fifo")


@pytest.mark.parametrize(
    "wrap",
    [concatenated, padded, in_a_disk_image, among_other_files, lambda p: tar_of(p, "found/t")],
)
def test_chunks_are_found_wherever_they_lie(wrap):
    data, paths = make_set()
    os.mkdir("found")
    wrap(paths[2:])
    assert decoded("found") == data


def test_a_small_set_after_a_truncated_chunk_of_a_large_one_is_not_its_content():
    _, large = make_set("large", 100_000, packet_size=8192)
    data, small = make_set("small", 40_000, seed=1)
    os.truncate(large[5], 1000)
    tar_of(large + small, "both.tar")
    run("decode", "both.tar")
    assert Path("small").read_bytes() == data


def make_wrong(path, number, **changes):
    packet = blocks(path)[number]
    splice(path, packet.offset, packet.end, packet.forged(**changes) if changes else packet.wrong())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"index": 1},
        {"index": 5},
        {"stripe": 3},
        {"k": 3},
        {"flags": 1},
        {"flags": 2},
        {"code": 4},
    ],
)
@pytest.mark.parametrize("chunk", [0, 4])
def test_a_packet_that_is_wrong_under_a_valid_crc_is_left_out(chunk, changes):
    data, paths = make_set()
    before = snapshot()
    make_wrong(paths[chunk], 2, **changes)
    paths[3].unlink()
    assert decoded("chunks") == data
    assert run("verify", "chunks", "--json", code=1).sets[0]["damaged"] == [str(paths[chunk])]
    run("repair", "chunks", "--no-sync")
    if "index" in changes:  # the file seems to hold part of another chunk, so it stays
        assert set(before.values()) < set(snapshot().values())
    else:
        assert snapshot() == before


def test_a_wrong_packet_is_found_among_256():
    data, paths = make_set(size=60_000, k=250, m=6, packet_size=256)
    make_wrong(paths[249], 0)
    assert decoded(*paths[5:]) == data


def test_a_wrong_packet_without_a_spare_is_exit_3_and_is_not_written_out():
    data, paths = make_set()
    make_wrong(paths[0], 2)
    done = run("decode", *paths[:4], "-o", "-", code=3)
    assert done.stdout == data[: 2 * 3800] and "wrong" in done.err


def test_two_wrong_packets_in_a_stripe_never_give_wrong_bytes():
    """Nor is every packet suspected again for each spare, which here would take minutes."""
    _, paths = make_set(size=5000, k=100, m=100)
    make_wrong(paths[0], 0)
    make_wrong(paths[1], 0)
    run("decode", "chunks", code=3)
    assert os.listdir() == ["chunks"]


def test_one_wrong_description_is_outvoted():
    data, paths = make_set()
    before = snapshot()
    paths[0].write_bytes(
        b"".join(
            p.forged() if p.kind == BLOCK else p.forged(payload=p.payload.replace(b"f", b"g"))
            for p in packets(paths[0])
        )
    )
    forged = paths[0].read_bytes()
    run("repair", "chunks")
    # It may be a chunk of another file with this id, so it stays beside the new one.
    assert sorted(snapshot().values()) == sorted([*before.values(), forged])
    run("decode", "chunks")
    assert Path("f").read_bytes() == data


def nest(inner_packet, **outer):
    """A set whose content is a tar of another's chunks. Returns the tar's bytes and the chunks."""
    _, inner = make_set("inner", 30_000, "nested", k=1, m=1, packet_size=inner_packet, set_id=0x1D)
    tar_of(inner, "t")
    paths = fountain.encode("t", "chunks", sync=False, **outer).paths
    return Path("t").read_bytes(), paths


@pytest.mark.parametrize("at", [0, 100])
def test_our_own_chunks_are_content_even_where_damage_lays_them_open(at):
    data, paths = nest(1024, k=1, m=1)
    assert len(run("info", "chunks", "--json").sets) == 1
    flip(paths[0], blocks(paths[0])[0].offset + at)
    assert decoded("chunks") == data
    assert [found["name"] for found in run("verify", "chunks", "--json", code=1).sets] == ["t"]
    assert decoded("chunks", "--set", "inner") == sample(30_000)
    flip(paths[0], 0)
    done = run("decode", "chunks", "-o", "-")
    assert done.stdout == data and f"--set {0x1D:016x}" in done.err
    flip(paths[1], blocks(paths[1])[0].offset + at)
    run("decode", "chunks", "-o", "out/", code=3)
    assert snapshot("out") == {}


def test_a_header_of_the_content_in_the_stump_of_a_chunk_is_not_a_set():
    data, paths = nest(1024, k=1, m=1)
    content = blocks(paths[0])[0].payload
    Path(paths[0]).write_bytes(content[: content.index(b"\xf7FNT") + 60])
    assert decoded("chunks") == data


def test_content_with_longer_packets_than_our_own_does_not_become_a_set():
    data, paths = nest(65536, k=2, m=1, packet_size=4096)
    whole = Path(paths[0]).read_bytes()
    for packet in blocks(whole):
        flip(paths[0], packet.offset + 60)
    os.truncate(paths[0], len(whole) - 1)
    assert decoded("chunks") == data
    assert [found["name"] for found in run("info", "chunks", "--json").sets] == ["t"]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"version": 2}, "version 2"),
        ({"code": 99}, "code 99"),
        ({"flags": 0x40}, "flag 0x40"),
        ({"kind": 9}, "kind 9"),
        ({"k": 1 << 20}, "131,071"),
        ({"length": 1 << 31}, "limit"),
    ],
)
def test_what_is_newer_or_past_a_limit_is_refused_by_name(changes, named):
    _, paths = make_set()
    forge_all(paths, **changes)
    for verb in ("decode", "verify", "repair", "info"):
        assert named in run(verb, "chunks", code=4).err
    assert os.listdir() == ["chunks"]


def test_a_false_size_in_every_tail_is_corrected_by_the_stripes():
    data, paths = make_set()
    before = snapshot()
    for path in paths:
        (tail,) = (packet for packet in packets(path) if packet.kind == TAIL)
        payload = tail.payload[:-24] + (1 << 40).to_bytes(8, "little") + tail.payload[-16:]
        splice(path, tail.offset, tail.end, tail.forged(payload=payload))
    assert decoded("chunks") == data
    run("repair", "chunks")
    assert snapshot() == before


@pytest.mark.parametrize("changes", [{"k": 3}, {"parameter": 4}, {"code": 4, "parameter": 0}])
def test_no_chunk_is_made_from_descriptions_that_the_packets_contradict(changes):
    data, paths = make_set(m=3)
    for path in paths[:5]:
        parts = (p.forged() if p.kind == BLOCK else p.forged(**changes) for p in packets(path))
        path.write_bytes(b"".join(parts))
    paths[6].unlink()
    before = snapshot()
    for words in ("repair chunks", "extend chunks -m 1", "recode chunks -n 1 -o chunks"):
        assert "contradict" in run(*words.split(), code=4).err
    assert snapshot() == before and decoded("chunks") == data


def test_recoded_packets_of_a_length_that_no_block_has_are_not_enough_data():
    make_set()
    for path in fountain.recode("chunks", "mixed", 5, seed=0)[0].written:
        longer = (p.forged(length=p.length + 1, payload=b"?" + p.payload) for p in packets(path))
        Path(path).write_bytes(b"".join(list(longer)[1:-1]))
    run("decode", "mixed", code=3)


def test_a_header_that_claims_the_most_chunks_gets_a_short_report():
    _, paths = make_set(code="hybrid")
    Path("forged").write_bytes(blocks(paths[0])[0].forged(k=65536, m=65536))
    (report,) = run("verify", "forged", "--json", code=3).sets
    assert report["margin"] < -65000 and len(report["missing"]) < 2000
    Path("forged").write_bytes(b"".join(p.forged(m=1 << 17) for c in paths for p in blocks(c)))
    assert len(run("verify", "forged", "--json", code=1).sets[0]["missing"]) < 2000
