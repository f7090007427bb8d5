"""Sealing and scanning, against the definition of a packet."""

import random
import struct
from array import array

import pytest

from fountain.format.packet import Header, find_runs
from fountain.kernels.checksums.crc import crc32c
from fountain.kernels.framing import packets as framing
from support.command import sample

LIMIT = 5000


def plain_packet(header, payload):
    front = header._replace(length=len(payload)).template()[:48]
    front += struct.pack("<I", crc32c(front + payload))
    return front + struct.pack("<I", crc32c(front)) + payload


def plain_scan(data):
    found, at = [], 0
    while 0 <= (at := data.find(framing.MARKER, at)) <= len(data) - 56:
        length, crc, header_crc = struct.unpack_from("<3I", data, at + 44)
        payload, step = data[at + 56 : at + 56 + length], 1
        if crc32c(data[at : at + 52]) == header_crc:
            state = framing.OVERSIZE if length > LIMIT else framing.DAMAGED
            if len(payload) == length <= LIMIT and crc32c(data[at : at + 48] + payload) == crc:
                state, step = framing.INTACT, 56 + length
            found.append((at, state))
        at += step
    return found


def one_by_one(data, runs, base=0):
    return [
        (base + at + i * Header.read(data, at).size, state)
        for at, count, state in runs
        for i in range(count)
    ]


def jumble(rng, parts, depth=2):
    """Packets, whole and not, that may hold packets in turn."""
    data = b""
    for _ in range(parts):
        payload = rng.randbytes(rng.choice([0, 1, 255, 256, 700]))
        if depth and rng.random() < 0.3:
            payload = jumble(rng, 3, depth - 1)
        whole = plain_packet(Header(number=rng.randrange(9)), payload)
        at = rng.randrange(len(whole))
        cut, changed = whole[:at], whole[:at] + b"\xf7" + whole[at + 1 :]
        data += rng.choice([whole, whole, whole * 2, cut, changed, whole[at:], framing.MARKER])
    return data


@pytest.mark.parametrize("block", [0, 1, 63, 1000])
@pytest.mark.parametrize("filling", [0, 3])
def test_every_way_of_framing_gives_the_defined_bytes(block, filling):
    header, keys = Header(set_id=5, length=block + filling), array("Q", [0, 7, 9 | 3 << 32])
    blocks = [sample(block, seed) for seed in range(3)]
    expected = [
        plain_packet(header._replace(number=key & 0xFFFFFFFF, tag=key >> 32), data + bytes(filling))
        for key, data in zip(keys, blocks, strict=True)
    ]
    template, joined = header.template(), b"".join(blocks)
    assert framing.frame_each(template, keys, joined, block) == expected
    assert framing.frame(template, keys, joined, block) == b"".join(expected)
    payloads = b"".join(packet[56:] for packet in expected)
    assert framing.headers(template, keys, payloads) == b"".join(p[:56] for p in expected)


@pytest.mark.parametrize(
    "call",
    [
        lambda template, keys: framing.frame(template[:55], keys, bytes(20), 10),
        lambda template, keys: framing.frame(template, keys, bytes(19), 10),
        lambda template, keys: framing.frame_each(template, keys, bytes(22), 11),
        lambda template, keys: framing.headers(template, keys, bytes(19)),
        lambda template, keys: framing.checks(template, 0),
    ],
)
def test_buffers_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError):
        call(Header(length=10).template(), array("Q", [0, 1]))


def test_no_flipped_bit_passes_for_intact():
    packet = plain_packet(Header(), b"payload")
    assert framing.intact(packet[:56], packet[56:])
    assert not framing.intact(packet[:56], packet[56:-1])
    for bit in range(8 * len(packet)):
        damaged = (int.from_bytes(packet, "big") ^ 1 << bit).to_bytes(len(packet), "big")
        assert not framing.intact(damaged[:56], damaged[56:])


def test_checks_are_the_crcs_of_whole_symbols():
    data = sample(250)
    assert framing.checks(data, 100) == struct.pack(
        "<2I", crc32c(data[:100]), crc32c(data[100:200])
    )


@pytest.mark.parametrize("seed", range(40))
def test_a_scan_finds_what_the_definition_does_wherever_the_input_is_split(seed):
    rng = random.Random(seed)
    data = jumble(rng, 30)
    expected = plain_scan(data)
    assert one_by_one(data, framing.scan(data, LIMIT, True)[0]) == expected
    split = rng.randrange(len(data))
    runs, consumed, wanted = framing.scan(data[:split], LIMIT, False)
    assert consumed <= split < consumed + wanted
    rest = data[consumed:]
    later = one_by_one(rest, framing.scan(rest, LIMIT, True)[0], consumed)
    assert one_by_one(data, runs) + later == expected


def test_alike_packets_make_one_run_and_any_number_of_runs_is_returned():
    alike = b"".join(plain_packet(Header(number=i, tag=i), b"x") for i in range(2000))
    assert framing.scan(alike, LIMIT, True)[0] == [(0, 2000, framing.INTACT)]
    unlike = b"".join(plain_packet(Header(stripe=i), b"x") for i in range(2000))
    assert framing.scan(unlike, LIMIT, True)[0] == [
        (57 * i, 1, framing.INTACT) for i in range(2000)
    ]


def test_a_packet_is_found_behind_a_mass_of_false_headers():
    """Checking each one's payload on its own would read a terabyte."""
    false, true = plain_packet(Header(), b"\1" * (8 << 20))[:56], plain_packet(Header(), b"true")
    data = false * 150_000 + true + bytes(8 << 20)
    runs = framing.scan(data, 8 << 20, True)[0]
    assert len(runs) == 150_001 and runs[-1] == (56 * 150_000, 1, framing.INTACT)


def test_a_length_past_the_limit_is_not_waited_for():
    header = plain_packet(Header(), bytes(LIMIT + 1))[:56]
    assert framing.scan(header, LIMIT, False)[0] == [(0, 1, framing.OVERSIZE)]


@pytest.mark.parametrize(
    "parts",
    [
        [[7]],
        [[3, 4, 5]],
        [[3, 4], [6], [6, 7], [2]],
        [[1], [2 + (1 << 32), 3 + (1 << 32)]],
        [[(1 << 32) - 2, (1 << 32) - 1], [1 << 32]],
    ],
)
def test_a_run_is_cut_where_the_numbers_do_not_follow_each_other(parts):
    def packet(key):
        return Header(number=key & 0xFFFF_FFFF, tag=key >> 32).pack(b"payload")

    data = b"".join(packet(key) for keys in parts for key in keys)
    (run,), _, _ = find_runs(memoryview(data), 100)
    found = list(run.consecutive())
    assert [[each.header.key for each in part.each()] for part in found] == parts
    assert [part.header.key for part in found] == [keys[0] for keys in parts]
    assert all(part.data == data[part.offset - 100 : part.end - 100] for part in found)
