"""Streams through pipes and lossy links, and as one file."""

import io
import os
import random
import subprocess
import sys
import time
from itertools import chain, zip_longest
from math import comb
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import HEADER_SIZE, Header
from fountain.storage import system
from support.command import FOUNTAIN, fountain, make_file, overwrite, sample, shell
from support.links import by_stripe, decoded, lossy, split, stream_of

pytestmark = pytest.mark.usefixtures("here")

SMALL = {"k": 50, "m": 40, "packet_size": 256}
STRIPE = 50 * 200 - 71
"""Bytes of a file without a name in a SMALL stripe."""
DATA = sample(6 * STRIPE)

CODES = {
    "hybrid": {},
    "lt": {"code": "lt"},
    "classic lt": {"systematic": False},
    "derivative": {"code": "derivative"},
    "5 components": {"components": 5, "k": 8, "m": 6},
    "listed derivatives": {"derivatives": (11, 73, 140, 167), "k": 2, "m": 4},
    "bardis": {"code": "bardis"},
    "equal-weight": {"code": "equal-weight"},
}


def heads(stream, size=4096):
    return [Header.read(packets[0]) for packets in by_stripe(stream, size)]


@pytest.mark.slow
def test_default_stripes_hold_16_mib_and_survive_14_percent_loss_or_a_cut_of_2_mib():
    data = make_file("f", 33 << 20)
    stream = fountain("encode", "f", "-o", "-", "-r", 20).stdout
    first, last = heads(stream)
    assert first.k * first.length - first.record >= 16 << 20
    assert last.k > first.k, "the short tail joins the stripe before it"
    assert len(stream) < 1.22 * len(data)
    assert fountain("decode", "-", "-o", "-", input=lossy(stream, 0.14)).stdout == data
    for at in (0, (first.k + first.m) * 4096 - 1000, len(stream) - (2 << 20)):
        assert decoded(stream[:at] + stream[at + (2 << 20) :]) == data


@pytest.mark.skipif(sys.platform != "linux", reason="ru_maxrss has other units elsewhere")
def test_neither_end_of_a_pipe_holds_what_it_carries():
    size = 400 << 20
    peak = (
        f"{sys.executable} -c 'import resource as r, subprocess as s, sys; s.run(sys.argv[1:]);"
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)'"
    )
    done = shell(
        f"head -c {size} /dev/zero | {peak} fountain encode - -o - -q"
        f" | {peak} fountain decode - -q | wc -c"
    )
    assert int(done.out) == size
    assert [int(kib) < 256 << 10 for kib in done.err.split()] == [True, True], done.err


@pytest.mark.parametrize("options", CODES.values(), ids=CODES)
def test_every_code_carries_every_length_through_loss(options):
    options = {"k": 20, "m": 30, "packet_size": 259, **options}
    full = heads(stream_of(sample(20_000), **options), 259)[0]
    components = 3 if "derivatives" in options else options.get("components", 1)
    components = 8 if options.get("code") == "derivative" else components
    capacity = full.k * (full.length - full.length % components) - full.record
    for size in (0, 1, capacity - 1, capacity, capacity + 1, 2 * capacity, 3 * capacity - 1):
        data = sample(size)
        stream = stream_of(data, **options)
        plan = library.encode(io.BytesIO(data), io.BytesIO(), dry_run=True, **options)
        assert plan.total_size == len(stream)
        stripes = by_stripe(stream, 259)
        assert b"".join(chain(*stripes)) == stream
        assert decoded(b"".join(chain(*(packets[2:] for packets in stripes)))) == data


@pytest.mark.parametrize("code", ["hybrid", "lt", "derivative", "bardis", "equal-weight"])
def test_every_code_works_with_its_defaults(code):
    data = sample(700_000)
    done = fountain("encode", "-", "-o", "-", "--code", code, input=data)
    assert code in done.err
    assert decoded(lossy(done.stdout, 0.03)) == data


def test_each_packet_fills_one_datagram_with_a_header_of_4_percent():
    stream = fountain("encode", "-", "-o", "-", "--packet-size", 1400, input=DATA).stdout
    assert {Header.read(packet).size for packet in split(stream, 1400)} == {1400}
    assert HEADER_SIZE <= 0.04 * 1400


@pytest.mark.parametrize("size", [0, 5000, 100_000])
def test_a_short_input_survives_the_loss_that_a_full_stripe_does(size):
    data = sample(size)
    stream = stream_of(data, redundancy=20)
    assert all(decoded(lossy(stream, 0.16, seed=seed)) == data for seed in range(40))


def test_a_short_derivative_stripe_has_the_fewest_repairs_that_match_a_full_one():
    def failure(k, m, loss):
        n = k + m
        return sum(comb(n, j) * loss**j * (1 - loss) ** (n - j) for j in range(m + 1, n + 1))

    for size in (10, 1000, 9000):
        (short,) = heads(
            stream_of(sample(size), code="derivative", k=100, m=20, packet_size=256), 256
        )
        full = failure(100, 20, 1 / 12)
        assert failure(short.k, short.m, 1 / 12) <= full < failure(short.k, short.m - 1, 1 / 12)


def test_one_packet_of_data_gets_only_the_copies_that_it_needs():
    assert len(split(stream_of(b"a line\n"))) == 11


def test_loss_duplicates_reordering_noise_and_missing_ends_together():
    draw = random.Random(1)
    packets = split(lossy(stream_of(DATA, **SMALL), 0.1, 256), 256)
    packets += draw.sample(packets, 100)
    draw.shuffle(packets)
    noisy = b"".join(draw.randbytes(draw.choice((0, 0, 7, 300))) + p for p in packets)
    assert fountain("decode", "-", input=noisy[700:-700]).stdout == DATA


def test_a_stripe_needs_no_more_packets_than_determine_it():
    stripes = by_stripe(stream_of(DATA, code="derivative", **SMALL), 256)
    last_k = [packet for packets in stripes for packet in packets[-50:]]
    assert decoded(b"".join(last_k)) == decoded(b"".join(reversed(last_k))) == DATA


def test_a_stream_read_backwards_waits_in_a_temporary_file_that_leaves_no_trace():
    data = sample(6 << 20)
    backwards = b"".join(reversed(split(stream_of(data, k=60))))
    os.mkdir("spool")
    done = fountain("decode", "-", input=backwards, env={"TMPDIR": "spool"})
    assert done.stdout == data and not os.listdir("spool")
    full = shell("ulimit -f 1024; fountain decode -", input=backwards, code=4)
    assert "TMPDIR" in full.err


def test_chunks_can_come_through_a_pipe():
    data = make_file("f", 5 << 20)
    done = shell(
        "fountain encode f -q; rm chunks/f.000[0-3]*; cat chunks/* | fountain decode - -o -"
    )
    assert done.stdout == data


def read_within(pipe, size, seconds=60):
    data, deadline = b"", time.monotonic() + seconds
    while len(data) < size and system.wait_for(pipe.fileno(), deadline - time.monotonic()):
        if not (part := os.read(pipe.fileno(), size - len(data))):
            break
        data += part
    return data


def test_a_stripe_is_written_as_soon_as_it_is_verified():
    first, *rest = by_stripe(stream_of(DATA, **SMALL), 256)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([FOUNTAIN, "decode", "-", "-q"], **pipes) as decoder:
        decoder.stdin.write(b"".join(first[5:70]))
        assert read_within(decoder.stdout, STRIPE) == DATA[:STRIPE]
        assert decoder.communicate(b"".join(chain(*rest)))[0] == DATA[STRIPE:]
    assert decoder.returncode == 0


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.needs("bash")
def test_flush_delivers_each_line_of_a_producer_that_pauses(threads):
    script = (
        f"fountain encode - -o - -q --flush 50ms --threads {threads}"
        f" | fountain recode - -o - | fountain decode - -q"
    ).replace("fountain", FOUNTAIN)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(["bash", "-o", "pipefail", "-c", script], **pipes) as link:
        for line in (b"first\n", b"second\n" * 2000, b"third\n"):
            link.stdin.write(line)
            assert read_within(link.stdout, len(line)) == line
        assert link.communicate()[0] == b""
    assert link.returncode == 0


def test_rate_holds_the_sender_back():
    started, stream = time.monotonic(), stream_of(DATA, rate=500_000, **SMALL)
    assert time.monotonic() - started > 0.9 * len(stream) / 500_000
    assert decoded(stream) == DATA


def test_a_stream_cut_anywhere_is_whole_or_refused():
    stream = stream_of(DATA, **SMALL)
    enough = len(stream) - 40 * 256
    for end in [*range(0, enough, 45 * 256), enough - 1]:
        out = io.BytesIO()
        with pytest.raises(library.NotEnoughDataError):
            library.decode(io.BytesIO(stream[:end]), out)
        assert DATA.startswith(out.getvalue()) and len(out.getvalue()) % STRIPE == 0
    assert decoded(stream[:enough]) == DATA


def test_a_stream_cut_between_stripes_exits_3_and_leaves_no_file():
    two = b"".join(chain(*by_stripe(stream_of(DATA, **SMALL), 256)[:2]))
    done = fountain("decode", "-", "-o", "out", input=two, code=3)
    assert "cut short" in done.err and f"missing bytes: {2 * STRIPE} to the end" in done.err
    assert not os.listdir()
    assert fountain("verify", "-", "--json", input=two, code=3).sets[0]["status"] == "lost"


def test_lost_stripes_are_named_and_partial_keeps_the_rest():
    stripes = by_stripe(stream_of(DATA, **SMALL), 256)
    stripes[0], stripes[3] = [], stripes[3][:10]
    stream = b"".join(chain(*stripes))
    done = fountain("decode", "-", input=stream, code=3)
    assert f"0-{STRIPE - 1}, {3 * STRIPE}-{4 * STRIPE - 1}" in done.err and done.stdout == b""
    fountain("decode", "-", "--partial", "-o", "out", input=stream, code=3)
    hole = 3 * STRIPE + 10 * 200
    kept = [bytes(STRIPE), DATA[STRIPE:hole], bytes(4 * STRIPE - hole), DATA[4 * STRIPE :]]
    assert Path("out").read_bytes() == b"".join(kept)


def test_a_decoder_that_is_stuck_on_a_stripe_says_so_once():
    stripes = by_stripe(stream_of(sample(40 * STRIPE), **SMALL), 256)
    done = fountain("decode", "-", input=b"".join(chain(stripes[0], *stripes[2:])), code=3)
    assert done.err.count(f"waiting for the stripe at byte {STRIPE};") == 1


def test_a_failed_producer_leaves_a_stream_that_is_not_taken_for_whole():
    Path("f").write_bytes(DATA)
    options = ("-o", "-", "-k", 50, "--packet-size", 256)
    Path("dies.py").write_text(
        "import sys; sys.stdout.buffer.write(open('f', 'rb').read()); sys.exit(1)"
    )
    stream = fountain("encode", "--exec", f'"{sys.executable}" dies.py', *options, code=4).stdout
    assert "to the end" in fountain("decode", "-", input=stream, code=3).err


def test_a_file_that_is_fed_its_own_stream_is_refused():
    make_file("f", 100_000)
    done = shell("ulimit -f 20000; fountain encode f -o - -k 5 --threads 1 >> f", code=4)
    assert "changed while it was read" in done.err


def test_the_sender_of_much_repair_meets_no_closed_pipe():
    make_file("f", 800_000)
    shell("fountain encode f -o - -k 200 -r 2000 | fountain decode - -o - | cmp - f")


def test_two_streams_on_one_link_are_told_apart():
    other = sample(20_000, 1)
    a, b = stream_of(DATA, name="a", **SMALL), stream_of(other, name="b", set_id=0xB0B, **SMALL)
    mixed = b"".join(chain(*zip_longest(split(a, 256), split(b, 256), fillvalue=b"")))
    assert decoded(mixed) == DATA
    assert decoded(mixed, set="b") == decoded(mixed, set="0xb0b") == other
    fountain("decode", "-", "--set", "c", input=mixed, code=3)


def test_a_stream_inside_a_stream_is_not_followed_by_a_late_receiver():
    inside = stream_of(DATA, **SMALL)
    outside = stream_of(inside)
    assert decoded(outside[100:]) == inside


def test_verify_and_info_read_streams():
    stream = stream_of(DATA, name="f", **SMALL)
    (told,) = fountain("info", "-", "--json", input=stream).sets
    assert [told[key] for key in ("name", "size", "code", "k", "m")] == [
        *("f", len(DATA), "hybrid", 50, 40)
    ]
    for start, code, status in ((0, 0, "intact"), (7, 1, "degraded"), (45, 3, "lost")):
        (state,) = fountain("verify", "-", "--json", input=stream[start * 256 :], code=code).sets
        assert (state["status"], state["margin"]) == (status, 40 - start)


def test_single_writes_the_stream_as_one_file_that_outlives_damage():
    data = make_file("f", 300_000)
    fountain("encode", "f", "--single", "-o", "card", "--set-id", 1)
    assert os.listdir("card") == ["f.stream"]
    assert Path("card/f.stream").read_bytes() == fountain("encode", "f", "-o-", "--set-id=1").stdout
    fountain("encode", "f", "--single", "-o", "card", code=4)
    overwrite("card/f.stream", 0, bytes(60_000))
    fountain("decode", "card", "-o", "back/")
    assert Path("back/f").read_bytes() == data
    assert os.stat("back/f").st_mtime_ns == os.stat("f").st_mtime_ns


def test_single_with_force_replaces_only_a_stream():
    make_file("f", 1000)
    library.encode("f", ".", single=True)
    library.encode("f", ".", single=True, force=True)
    Path("f.stream").write_bytes(b"notes")
    fountain("encode", "f", "--single", "-o", ".", "--force", code=4)
    assert Path("f.stream").read_bytes() == b"notes"


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"packet_size": 100}, "packet_size=128"),
        ({"inner": 2}, "for chunks"),
        ({"rate": 0}, "rate=1"),
        ({"endless": True, "flush": 1}, "neither flush"),
        ({"k": 65_536, "packet_size": 1 << 20}, "try packet_size="),
        ({"k": 1, "packet_size": 128, "name": "n" * 100}, "try packet_size="),
    ],
)
def test_options_that_cannot_work_are_refused_with_advice(options, advice):
    with pytest.raises(library.UsageError, match=advice):
        stream_of(b"data", **options)
