"""A repair file read by docs/format-repair-file.md alone, without the library's parser."""

import os
import struct
from functools import reduce
from operator import xor
from pathlib import Path

import pytest
import xxhash

from fountain import protect
from fountain.format.repair_file import layout as archive_layout
from fountain.kernels.checksums.crc import crc32c
from support.archives import make_tree, packets


def ceil(a, b):
    return -(-a // b)


@pytest.fixture
def found(tmp_path, monkeypatch):
    """Short stripes get the derivative code, whose first repair block is a plain XOR."""
    monkeypatch.setattr(archive_layout, "MAX_K", 400)
    return packets(protect(make_tree(tmp_path / "photos")).output)


def read_pages(found, kind):
    data = sorted((p for p in found if p.header.kind == kind), key=lambda p: p.header.number)
    page = b"".join(p.payload for p in data if p.header.number < p.header.k)
    assert page[:16] == xxhash.xxh3_128_digest(page[16:])
    return page[24 : 24 + int.from_bytes(page[16:24], "little")]


def test_the_anchor_leads_to_a_catalog_that_describes_every_part(found):
    anchor = found[0]
    offset, length = struct.unpack("<QI", anchor.payload)
    catalog = next(p for p in found if p.offset == offset)
    data = bytes(catalog.payload)
    assert (len(data), data[:16]) == (length, xxhash.xxh3_128_digest(data[16:]))
    assert anchor.header.tag == catalog.header.tag == int.from_bytes(data[:4], "little")
    assert anchor.header.stripe == catalog.header.stripe == 1
    assert struct.unpack_from("<QHHH", data, 16) == (0, 3, 1, 1)
    number, _, files, _, dropped, manifest, _, segment = struct.unpack_from("<IqIQIIHI", data, 30)
    assert (number, files, dropped) == (1, 27, 0)
    assert struct.unpack_from("<QIIH", data, 68) == (0, 1, length, 3)
    last = {p.header.kind: p.header for p in found if p.header.kind > 20}
    assert [last[kind].tag for kind in (21, 22, 23)] == [manifest, segment, segment]
    assert list(struct.iter_unpack("<BBH6I", data[86:])) == [
        (h.kind, h.code, h.parameter, h.tag, h.stripe + 1, h.length, h.k, h.m, h.seed)
        for h in (last[21], last[22], last[23])
    ]


def test_the_manifest_places_every_file_and_the_stripes_add_up(found, tmp_path):
    data = read_pages(found, 21).rpartition(b"\0")[0] + b"\0"
    redundancy, n, *counts, flags, length = struct.unpack_from("<7I2H", data)
    assert (redundancy, counts, flags, data[32 : 32 + length]) == (
        10_000,
        [1, 0, 0, 0, 0],
        1,
        b"photos",
    )
    at, columns = 32 + length, []
    for layout in (f"<{n}I", f"<{n}H", f"<{n}Q", f"<{n}q", "16s" * n, "<IIQII"):
        columns.append(struct.unpack_from(layout, data, at))
        at += struct.calcsize(layout)
    parents, modes, sizes, times, digests, (_, run, count, holes, dead) = columns
    texts = data[at:].split(b"\0")
    crcs = tuple(crc for (crc,) in struct.iter_unpack("<I4x", read_pages(found, 22)))
    header = [p.header for p in found if p.header.kind == 23][-1]
    block, stripes, k, m = header.length, header.stripe + 1, header.k, header.m
    assert (stripes, holes, dead) == (3, 0, 0)

    paths = [tmp_path / "photos"]
    for entry in range(1, n):
        paths.append(paths[parents[entry]] / os.fsdecode(texts[entry - 1]))
    assert [(p.lstat().st_mode, p.lstat().st_mtime_ns) for p in paths] == [
        *zip(modes, times, strict=True)
    ]
    assert texts[n - 1 :] == [b"/nowhere/at/all", b"2024/d.jpg", b""]

    space, end = bytearray(stripes * k * block), 0
    for entry in sorted((e for e in range(n) if sizes[e]), key=lambda e: sizes[e] < block):
        content = Path(paths[entry]).read_bytes()
        assert digests[entry] == xxhash.xxh3_128_digest(content)
        end += -end % block if sizes[entry] > -end % block else 0
        space[end : end + sizes[entry]] = content
        end += sizes[entry]
        end += -end % block if sizes[entry] >= block else 0
    blocks = [bytes(space[at : at + block]) for at in range(0, len(space), block)]
    assert tuple(map(crc32c, blocks[:count])) == crcs
    assert (k, run, m) == (ceil(ceil(end, block), stripes), ceil(k, 512), ceil(k, 10))

    parities = [p for p in found if (p.header.kind, p.header.number) == (23, k)]
    assert len(parities) == stripes
    for packet in parities:
        members = []
        for j in range(k):
            turn = j // run
            seat = (packet.header.stripe + (turn * 0x9E3779B9 % 2**32) * stripes // 2**32) % stripes
            number = turn * run * stripes + seat * min(run, k - turn * run) + j % run
            members.append(int.from_bytes(blocks[number], "little"))
        assert reduce(xor, members) == int.from_bytes(packet.payload, "little")


def test_the_packets_lie_in_the_stated_order(found):
    firsts = {p.header.kind: p.header for p in found}
    expected = []
    for turn in range(65):
        if turn in (0, 24, 40, 64):
            expected.append((19, 1, (0, 24, 40, 64).index(turn)))
        if turn % 8 == 0:
            expected.append((20, 1, turn // 8))
        for kind, stripes in ((21, 1), (22, 1), (23, 3)):
            header = firsts[kind]
            stored = range(header.k if kind == 23 else 0, header.k + header.m)
            share = stored[len(stored) * turn // 64 : len(stored) * (turn + 1) // 64]
            expected += [(kind, stripe, index) for stripe in range(stripes) for index in share]
    assert [(p.header.kind, p.header.stripe, p.header.number) for p in found] == expected
    assert [p.offset for p in found] == [0, *(p.end for p in found[:-1])]
