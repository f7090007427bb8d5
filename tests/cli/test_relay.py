"""recode as a pipe stage."""

import io
import os
import random
from itertools import chain
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import BLOCK, Header
from support.command import fountain, make_file, sample, shell
from support.links import by_stripe, decoded, lossy, split, stream_of

pytestmark = pytest.mark.usefixtures("here")

SMALL = {"k": 50, "m": 40, "packet_size": 256}
DATA = sample(60_000)


def relayed(stream, warnings=None, **options):
    out, warn = io.BytesIO(), pytest.fail if warnings is None else warnings.append
    library.recode(io.BytesIO(stream), out, warn=warn, **{"seed": 0, **options})
    return out.getvalue()


def sizes(stream):
    return [len(set(packets)) for packets in by_stripe(stream, 256)]


def test_three_hops_of_15_percent_deliver_with_recoding_and_not_without():
    data = sample(1_000_000)
    sent = fountain(
        "encode", "-", "-o", "-", "-r", 40, "-k", 1000, "--packet-size", 256, input=data
    )
    plain = topped = sent.stdout
    for hop in range(3):
        plain, topped = (lossy(stream, 0.15, 256, hop) for stream in (plain, topped))
        if hop < 2:
            topped = fountain("recode", "-", "-o", "-", input=topped).stdout
            assert len(topped) == len(sent.stdout)
    fountain("decode", "-", input=plain, code=3)
    assert fountain("decode", "-", input=topped).stdout == data


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"code": "lt"},
        {"degree": "fixed:15"},
        {"systematic": False},
        {"code": "derivative"},
        {"code": "bardis"},
        {"code": "equal-weight"},
    ],
    ids=str,
)
def test_every_code_is_topped_up_to_its_redundancy_with_ordinary_packets(options):
    stream = stream_of(DATA, **SMALL, **options)
    topped = relayed(lossy(stream, 0.1, 256))
    assert sizes(topped) == sizes(stream) and len(topped) == len(stream)
    assert {Header.read(packet).kind for packet in split(topped, 256)} == {BLOCK}
    assert library.verify(io.BytesIO(topped), deep=True)[0].status == "intact"
    assert decoded(lossy(topped, 0.1, 256, seed=1)) == DATA


def test_a_stripe_that_is_not_whole_is_forwarded_as_it_came():
    stripes, warnings = by_stripe(stream_of(DATA, **SMALL), 256), []
    held, absent = stripes[1][20:50], stripes[1][:20]
    topped = relayed(b"".join(chain(stripes[0], held, *stripes[2:])), warnings)
    assert by_stripe(topped, 256)[1] == held
    assert len(warnings) == 1 and "1 stripe had too few" in warnings[0]
    assert decoded(topped + b"".join(absent)) == DATA


def test_packets_shuffled_across_many_stripes_are_still_topped_up():
    stream = stream_of(DATA * 3, **SMALL)
    packets = split(lossy(stream, 0.1, 256), 256)
    random.Random(0).shuffle(packets)
    assert sizes(relayed(b"".join(packets))) == sizes(stream)


def test_late_packets_of_stripes_given_up_are_forwarded_and_counted_once():
    stripes = by_stripe(stream_of(sample(100_000), k=2, m=0, packet_size=256), 256)[:300]
    stream, warnings = b"".join(packets[i] for i in (0, 0) for packets in stripes), []
    assert len(relayed(stream, warnings)) == len(stream)
    assert "300 stripes had too few" in warnings[0]


def test_noise_and_other_sets_are_not_forwarded():
    stream = stream_of(DATA, **SMALL)
    noisy = stream[:5000] + sample(999) + stream[5000:] + stream_of(b"other")
    out, warnings = io.BytesIO(), []
    library.recode(io.BytesIO(noisy), out, seed=0, warn=warnings.append)
    assert len(warnings) == 1 and "only the first set" in warnings[0]
    topped = out.getvalue()
    assert len(topped) == len(stream) and decoded(topped) == DATA


def test_parallel_relays_make_different_packets_unless_seeded():
    class Trickle(io.BytesIO):
        def read1(self, size):
            return super().read1(min(size, 700))

    stream, out = lossy(stream_of(DATA, **SMALL), 0.1, 256), io.BytesIO()
    library.recode(Trickle(stream), out, seed=0)
    assert out.getvalue() == relayed(stream)
    one, other = (set(split(relayed(stream, seed=None), 256)) for _ in range(2))
    assert one & other <= set(split(stream, 256))


def test_listed_derivatives_are_forwarded_with_a_warning():
    stream, warnings = stream_of(DATA[:3000], derivatives=(11, 73), packet_size=256), []
    assert relayed(stream, warnings) == stream
    assert len(warnings) == 1 and "only be forwarded" in warnings[0]


def test_two_damaged_copies_in_a_folder_make_one_whole_stream():
    stream = stream_of(DATA, **SMALL)
    os.mkdir("copies")
    for half in (0, 1):
        Path(f"copies/{half}").write_bytes(b"".join(split(stream, 256)[half::2]))
    shell("mkfifo link; cat link > whole & fountain recode copies -o link; wait $!")
    assert sizes(Path("whole").read_bytes()) == sizes(stream)
    assert decoded(Path("whole").read_bytes()) == DATA


def test_chunks_and_streams_each_point_to_their_own_form():
    make_file("f", 1000)
    library.encode("f", "chunks")
    library.encode("f", "one", single=True)
    assert "-n N -o DIR" in fountain("recode", "chunks", "-o", "-", code=2).err
    assert "-o -" in fountain("recode", "one", "-n", 3, "-o", "mixed", code=2).err
    assert "does not apply to a stream" in fountain("recode", "one", "-n", 3, "-o", "-", code=2).err
    assert "--set" in fountain("recode", "one", "chunks", "-o", "-", code=2).err
    fountain("recode", "-", "-o", "-", input=b"no packets", code=3)
