"""The packet API."""

import random
from array import array
from itertools import islice

import pytest

from fountain import Decoder, Encoder, NotEnoughDataError, UsageError
from support.command import sample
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
    encoder = Encoder(data, code=code, packet_size=256, redundancy=60)
    packets = list(islice(encoder.packets(), 2 * encoder.k + 50))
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
