"""Repair files of versions 1 and 3: opening them cheaply, from pieces, and healing them."""

import os
from pathlib import Path

import pytest

import fountain as library
from fountain.format.repair_file.manifest import CHECK
from fountain.format.repair_file.packets import CHECKS
from fountain.kernels.checksums.rolling_checksum import block_checks
from fountain.kernels.memory import allocate
from fountain.trees.stored import pages
from fountain.trees.stored.repair_set import RepairSet
from support.archives import BLOCK, fountain, make_tree, noise, packets, rot, rotting, snapshot
from support.version1 import write_version1


@pytest.fixture(params=[1, 3], ids="version {}".format)
def whole(request):
    """The bytes of photos.repair, for a tree that it protects."""
    make_tree("photos")
    if request.param == 1:
        write_version1(Path("photos"), Path("photos.repair"))
    else:
        library.protect("photos", sync=False)
    return Path("photos.repair").read_bytes()


def test_a_state_is_opened_without_reading_the_repair_data(whole):
    with RepairSet(["photos.repair"], scan=False) as repair_set:
        assert repair_set.state().manifest.summary.files == 27
        assert repair_set.bytes_read < len(whole) // 10


def test_shares_of_the_file_cover_each_packet_once(whole):
    victims = packets("photos.repair")[1::7]
    rot("photos.repair", *(packet.end - 1 for packet in victims))
    with RepairSet(["photos.repair"], scan=False) as repair_set:
        counts = [repair_set.check_packets(n / 5, (n + 1) / 5) for n in range(5)]
        assert sum(counts) == repair_set.state().damage().packets == len(victims)
        assert max(counts) < len(victims) / 2


def without_ends(data):
    data[:20_000] = bytes(20_000)
    del data[-20_000:]


def shifted(data):
    del data[5000:5007]


@pytest.mark.parametrize("harm", [without_ends, shifted])
@pytest.mark.parametrize("options", [[], ["--in-place"]])
def test_a_damaged_file_repairs_the_tree_and_is_healed_to_its_first_bytes(whole, harm, options):
    before = snapshot("photos")
    with rotting("photos.repair") as data:
        harm(data)
    rot("photos/big.bin", 0, length=20 * BLOCK)
    fountain("repair", "photos.repair", "--no-sync", *options)
    assert (snapshot("photos"), Path("photos.repair").read_bytes()) == (before, whole)


def test_a_wrong_packet_of_a_page_is_found_and_healed(whole):
    first = next(p for p in packets("photos.repair") if p.header.kind in (17, 26))
    with rotting("photos.repair") as data:
        data[first.offset : first.end] = first.header.pack(noise(first.header.length))
    fountain("verify", "photos.repair", code=1)
    fountain("repair", "photos.repair", "--no-sync")
    assert Path("photos.repair").read_bytes() == whole


def test_two_damaged_copies_complete_each_other(whole):
    before = snapshot("photos")
    os.mkdir("copy")
    Path("photos.repair").write_bytes(whole[: len(whole) * 6 // 10])
    Path("copy/photos.repair").write_bytes(whole[len(whole) * 4 // 10 :])
    rot("photos/big.bin", 0, length=50 * BLOCK)
    fountain("verify", "photos.repair", code=3)
    fountain("repair", "photos.repair", "copy/photos.repair", "--base", ".", "--no-sync")
    assert (snapshot("photos"), Path("photos.repair").read_bytes()) == (before, whole)


@pytest.mark.parametrize("is_damaged", [False, True])
def test_checks_are_right_in_any_order_though_few_pages_stay_in_memory(monkeypatch, is_damaged):
    monkeypatch.setattr("fountain.format.repair_file.packets._PAGE_K", 4)
    monkeypatch.setattr(pages, "_CACHE_BYTES", 0)
    data = noise(2 << 20)
    Path("data").write_bytes(data)
    library.protect("data", block_size=512, sync=False)
    with rotting("data.repair") as stored:
        for packet in packets("data.repair") if is_damaged else ():
            if (packet.header.kind, packet.header.number) == (CHECKS, 1):
                stored[packet.offset] ^= 1
    checks, reads = block_checks(data, 512), []
    with RepairSet(["data.repair"], scan=False) as repair_set:
        state = repair_set.state()
        for start in (0, 7, 100):
            before = repair_set.bytes_read
            for first in range(start, 4000, 900):
                assert state.checks_of(first, 48) == checks[CHECK * first : CHECK * (first + 48)]
            reads.append(repair_set.bytes_read - before)
    assert reads[2] and (is_damaged or reads[2] < reads[0] / 2)


def test_a_scan_keeps_no_offsets_of_packets_that_are_in_their_places(short_stripes):
    Path("data").write_bytes(noise(3 << 20))
    library.protect("data", block_size=512, sync=False)
    with RepairSet(["data.repair"]) as repair_set:
        (part,) = (data.repair for data in repair_set.state().segments.values())
        store, headers = repair_set.file.store, [part.header(repair_set.set_id, n) for n in (0, 1)]
        assert not any(store._index.extents(header) for header in headers)
        assert store.load(part, 1, part.numbers, allocate(part.stripe_bytes)) == set(part.numbers)
