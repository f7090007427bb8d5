"""The splitter, the stripe encoder and the stream encoder."""

import io
from array import array

import pytest

from fountain.codes import registry
from fountain.engine.splitter import StripeSplitter, split_bytes
from fountain.engine.stream_encoder import StreamEncoder, packet_lists, round_indices
from fountain.engine.stripe_encoder import encode_blocks
from fountain.engine.stripe_sizes import StreamSizer, StripeSizer
from fountain.format.packet import STREAM, parse_packet
from fountain.format.record import MIN_RECORD, Label
from fountain.format.shape import Shape
from fountain.kernels.memory import Scratch
from fountain.storage.inputs import Input
from fountain.storage.pipes import Pipe
from support.command import sample

CODE = registry.from_options("derivative", 6, 3)
FULL = Shape(CODE, 80, MIN_RECORD)
EDGES = [0, 1, *(n * FULL.capacity + step for n in (1, 2, 3) for step in (-1, 0, 1))]


def source_of(data):
    return Input(Pipe(io.BytesIO(data)))


def stream_sizer():
    return StreamSizer(FULL._replace(flags=STREAM), {})


@pytest.mark.parametrize("size", EDGES)
@pytest.mark.parametrize("sizer", [StripeSizer(FULL), stream_sizer()], ids=["chunks", "stream"])
def test_splitting_in_memory_gives_the_stripes_that_reading_does(sizer, size):
    data = sample(size)
    splitter = StripeSplitter(source_of(data), sizer, 7)
    read = []
    while stripe := splitter.take():
        stripe.seal()
        read.append((stripe.shape, stripe.record, bytes(stripe.blocks)))
    in_memory = split_bytes(data, sizer, 7, Label())
    assert [(s.shape, s.record, bytes(s.blocks)) for s in in_memory] == read
    assert b"".join(blocks[: record.length] for _, record, blocks in read) == data


def test_a_buffer_of_words_is_split_as_its_bytes():
    words = array("I", range(300))
    split = [split_bytes(data, stream_sizer(), 7, Label()) for data in (words, words.tobytes())]
    assert split[0] == split[1]


def test_any_choice_of_indices_gives_the_same_packets_as_all_of_them():
    stripe = split_bytes(sample(FULL.capacity), StripeSizer(FULL), 7, Label())[0]

    def packets(indices):
        batches = encode_blocks(CODE, stripe.header(), stripe.blocks, indices, Scratch())
        return [packet for batch in batches for packet in batch.packets()]

    everything = packets(range(9))
    assert [parse_packet(packet).header.key for packet in everything] == list(range(9))
    for chosen in range(1 << 9):
        indices = [index for index in range(9) if chosen >> index & 1]
        assert packets(indices) == [everything[index] for index in indices]


@pytest.mark.parametrize("size", EDGES)
def test_a_stream_is_the_same_from_threads_and_from_memory(size):
    data, sizer = sample(size), stream_sizer()
    threaded = []
    encoder = StreamEncoder(source_of(data), sizer, 7)
    encoder.run(lambda batches: threaded.extend(batch.framed() for batch in batches), threads=2)
    in_memory = [b"".join(part) for part in packet_lists(split_bytes(data, sizer, 7, Label()))]
    assert b"".join(threaded) == b"".join(in_memory)
    assert len(b"".join(threaded)) == sizer.coded_size(size)


def test_later_rounds_bring_new_packets_until_the_code_runs_out():
    sent = [index for number in range(5) for index in round_indices(CODE, number)]
    assert sorted(sent[:201]) == list(range(201))
    assert set(sent) == set(range(CODE.max_packets))
