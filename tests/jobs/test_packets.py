"""The packet API."""

import random
import sys
from array import array
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from fountain import (
    Decoder,
    Encoder,
    NotEnoughDataError,
    UnsupportedFormatError,
    UsageError,
    packet_set_id,
)
from support.command import ROOT, sample
from support.damage import packets as packets_of
from support.links import decoded, split, stream_of

CODES = ["hybrid", "lt", "derivative", "bardis", "equal-weight"]


def fed(packets):
    decoder = Decoder()
    assert any(map(decoder.add, packets))
    return decoder


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("size", [0, 1, 129, 130, 20_000, 150_000])
def test_every_code_and_length_comes_through_loss_and_reordering(code, size):
    data = sample(size)
    encoder = Encoder(data, code=code, packet_size=256, redundancy=60, pad=True)
    packets = list(encoder.packets(2 * encoder.k + 50))
    assert {(type(packet), len(packet)) for packet in packets} == {(bytes, 256)}
    random.Random(0).shuffle(packets)
    assert fed(packets[len(packets) // 10 :]).result() == data


@pytest.mark.parametrize("code", CODES)
def test_only_a_rateless_code_goes_on_without_end(code):
    packets = list(islice(Encoder(sample(5000), code, 256).packets(), 3000))
    assert (len(set(packets)) > 2000) == (len(packets) == 3000) == (code in ("hybrid", "lt"))


def test_the_data_packets_alone_suffice_and_repairs_need_a_hair_more():
    data = sample(100_000)
    encoder = Encoder(data, packet_size=256)
    assert fed(encoder.packets()).received == encoder.k
    extra = []
    for start in range(1, 21):
        decoder = fed(islice(encoder.packets(), start * encoder.k, None))
        assert decoder.result() == data
        extra.append(decoder.received - encoder.k)
    assert max(extra) <= 25 and sum(extra) / len(extra) <= 4


def test_data_of_more_than_one_stripe():
    data = sample(9_500_000)
    encoder = Encoder(data, packet_size=128, redundancy=2)
    assert encoder.k > 2 * 65_536
    assert fed(islice(encoder.packets(), 100, None)).result() == data


def test_bad_and_foreign_packets_are_counted_and_ignored():
    data = sample(5000)
    good = list(islice(Encoder(data, packet_size=256).packets(), 26))
    foreign = next(Encoder(data, packet_size=256).packets())
    flipped = [good[1][:at] + bytes([good[1][at] ^ 1]) + good[1][at + 1 :] for at in range(256)]
    bad = [b"", b"noise", good[1][:-1], good[1] + b"\0", good[1] + good[2], *flipped]
    decoder = Decoder()
    assert not any(map(decoder.add, [*bad, good[0], foreign, *bad]))
    assert (decoder.received, decoder.ignored) == (1, 2 * len(bad) + 1)
    assert any(map(decoder.add, good)) and decoder.result() == data
    assert decoder.add(b"noise") and decoder.add(good[0])


def test_progress_rises_with_new_packets_and_is_1_only_at_the_end():
    decoder, seen = Decoder(), []
    assert decoder.progress == 0
    for packet in islice(Encoder(sample(20_000), packet_size=256).packets(), 50, None):
        with pytest.raises(NotEnoughDataError):
            decoder.result()
        if decoder.add(packet):
            break
        seen.append(decoder.progress)
        assert not decoder.add(packet) and decoder.progress == seen[-1]
    assert seen == sorted(seen) and 0.45 < seen[50] < 0.55 and seen[-1] < decoder.progress == 1


def test_buffers_may_be_of_any_kind_and_used_again():
    numbers = array("I", range(3000))
    expected, encoder = numbers.tobytes(), Encoder(memoryview(numbers), packet_size=256)
    numbers[0] = 7
    decoder, buffer = Decoder(), bytearray(256)
    for packet in islice(encoder.packets(), 5, 200):
        buffer[:] = packet
        decoder.add(memoryview(buffer))
    assert decoder.result() == expected


def test_packets_are_those_of_a_stream():
    data = sample(60_000)
    assert decoded(b"".join(islice(Encoder(data).packets(), 10, 60))) == data
    assert fed(reversed(split(stream_of(data, k=4)))).result() == data


def test_a_set_id_makes_the_packets_repeatable():
    def first(**options):
        return list(islice(Encoder(b"data", **options).packets(), 5))

    assert first(set_id=5) == first(set_id=5) != first()


@pytest.mark.parametrize("options", [{"code": "raptor"}, {"packet_size": 56}, {"set_id": -1}])
def test_bad_options_raise_usage_errors(options):
    with pytest.raises(UsageError):
        Encoder(b"data", **options)


def packets_in(fixture):
    files = sorted((ROOT / "fixtures/refused" / fixture).iterdir())
    return [packet.forged() for path in files for packet in packets_of(path)]


@pytest.mark.parametrize(
    ("fixture", "error", "words"),
    [
        ("newer-version", UnsupportedFormatError, "format version 2 is not known"),
        ("unknown-code", UnsupportedFormatError, "code 99 is unknown"),
        ("two-files-one-id", NotEnoughDataError, "another file with this set id"),
    ],
)
def test_the_decoder_says_why_as_the_command_does(fixture, error, words):
    decoder = Decoder()
    assert not any(map(decoder.add, packets_in(fixture)))
    with pytest.raises(error, match=words):
        decoder.result()


def test_sound_stripes_of_two_files_with_one_id_fail_the_files_digest():
    def stripes(seed):
        encoder = Encoder(sample(20_000, seed), packet_size=256, k=40, m=0, set_id=1)
        return list(islice(encoder.packets(), encoder.k))

    one, other = stripes(1), stripes(2)
    decoder = Decoder()
    assert not any(map(decoder.add, one[:40] + other[40:]))
    with pytest.raises(NotEnoughDataError, match="another file"):
        decoder.result()


def test_k_and_m_are_those_of_each_stripe():
    packets = list(Encoder(sample(7900), "derivative", 256, k=20, m=3).packets())
    first = packets_of(packets[0])[0]
    assert (first.k, first.m) == (20, 3)
    assert fed(packets[3:]).result() == sample(7900)


def test_a_decoder_that_is_told_its_set_ignores_others_and_tells_the_name():
    wanted = split(stream_of(b"wanted", name="caf\u00e9", set_id=0xAB))
    for told in (0xAB, "00000000000000ab"):
        decoder = Decoder(told)
        assert not any(map(decoder.add, split(stream_of(b"other"))))
        assert (decoder.set_id, decoder.name, decoder.received) == (0xAB, None, 0)
        assert any(map(decoder.add, wanted))
        assert (decoder.result(), decoder.name) == (b"wanted", "caf\u00e9")


@pytest.mark.parametrize(("block", "k"), [(20_000, 20), (200, 100)])
def test_threads_may_share_a_decoder(block, k):
    data = sample(10 * k * block)
    encoder = Encoder(data, packet_size=block + 56, k=k, m=k * 2 // 5)
    packets = list(islice(encoder.packets(), encoder.k * 7 // 5))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for _ in range(5):
            decoder = Decoder()
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(decoder.add, packets))
            assert (decoder.result(), decoder.received) == (data, len(packets))
    finally:
        sys.setswitchinterval(interval)


def test_packets_end_after_a_count_or_after_the_repair_asked_for():
    data = sample(200_000)
    assert len(list(Encoder(data).packets(500))) == 500
    encoder = Encoder(data, packet_size=256, redundancy=30)
    assert 1.3 <= len(list(islice(encoder.packets(), 5000))) / encoder.k < 1.31
    assert len(set(encoder.packets(5000))) == 5000
    assert len(list(islice(Encoder(data, m=7).packets(), 5000))) == Encoder(data).k + 7
    with pytest.raises(UsageError, match=r"^n takes"):
        encoder.packets(-1)


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("size", [0, 1, 100, 1000])
def test_a_small_message_gets_small_packets(code, size):
    encoder = Encoder(sample(size), code, 1400)
    packets = list(encoder.packets(2))
    assert encoder.k == 1
    assert {len(packet) for packet in packets} == {encoder.packet_size}
    assert encoder.packet_size < size + 150
    assert fed(packets[1:]).result() == sample(size)


def test_a_finished_decoder_leaves_the_next_message_to_another():
    first, second = Encoder(b"first"), Encoder(b"second")
    decoder, packet = fed(first.packets()), next(second.packets())
    assert not decoder.add(packet)
    assert (decoder.result(), decoder.ignored) == (b"first", 1)
    assert packet_set_id(bytearray(packet)) == second.set_id != decoder.set_id
    assert packet_set_id(packet[:-1]) is packet_set_id(b"") is None
