"""A receiver faces the network: junk, forged sets, limits and keys."""

import errno
import io
import os
import random
from pathlib import Path

import pytest
import xxhash

import fountain as library
from fountain.engine.splitter import InputStripe
from fountain.folders import tar
from fountain.format.packet import BLOCK, STREAM, UNEVEN, Header
from fountain.format.record import Label, Record
from fountain.format.status import MAX_SETS, Status
from fountain.links.send_options import LinkSizer
from fountain.storage import descriptors
from support.command import fountain, make_file, sample, snapshot
from support.lossy_link import Listening, junk, packets_of, send_datagrams

pytestmark = pytest.mark.usefixtures("here")

KEY = b"0123456789abcdef0123456789abcdef"


def sent(*sources, **options):
    link = io.BytesIO()
    library.send(link, sources, **options)
    return link.getvalue()


def received(capture, **options):
    receiver = library.receive(io.BytesIO(capture), "out", sync=False, **options)
    return list(receiver), receiver.exit_code


def stripe(data, *, name=b"f", number=0, offset=0, digest=None, set_id=7, flags=0):
    """Return the one packet of a stripe whose record says what it is told to."""
    label = Label(name)
    shape = LinkSizer(1, 4000, label.record_size, flags).shape(len(data), last=bool(digest))
    blocks = memoryview(bytearray(data.ljust(shape.size, b"\0")))
    forged = InputStripe(shape, Record(label, set_id, number, offset, len(data), digest), blocks)
    forged.seal()
    return forged.header().pack(blocks)


def digest(data):
    return xxhash.xxh3_128_digest(data)


@pytest.mark.parametrize(
    "name",
    [
        b"../escape",
        b"HERE/escape",
        b"..",
        b".",
        b"",
        b"a\0b",
        b"x" * 1000,
        b"a.fountain-draft",
        rb"..\escape",
        b"C:escape",
        b"NUL",
    ],
)
def test_no_name_leads_out_of_the_folder(name, here):
    name = name.replace(b"HERE", bytes(here))
    (report,), code = received(stripe(b"hi", name=name, digest=digest(b"hi")))
    (stored,) = os.listdir("out")
    assert code == 0 and os.listdir(".") == ["out"] and report.output == os.path.join("out", stored)
    assert Path(report.output).read_bytes() == b"hi" and not stored.endswith("-draft")


def test_stripes_in_any_order_make_the_file():
    parts = [stripe(b"cc", number=2, offset=4, digest=digest(b"aabbcc")), stripe(b"aa")]
    assert received(b"".join([*parts, stripe(b"bb", number=1, offset=2)]))[1] == 0
    assert snapshot("out") == {"f": b"aabbcc"}


@pytest.mark.parametrize(
    "stripes",
    [
        [stripe(b"aa"), stripe(b"bb", number=1, offset=2, digest=digest(b"other"))],
        [stripe(b"bb", number=1, offset=2, digest=digest(b"other")), stripe(b"aa")],
        [stripe(b"aa"), stripe(b"bb", number=1, offset=3, digest=digest(b"aa\0bb"))],
        [
            stripe(b"aa"),
            stripe(b"XX", number=5, offset=0),
            stripe(b"bb", number=1, offset=2, digest=digest(b"aabb")),
        ],
        [
            stripe(b"XX", number=5, offset=9),
            stripe(b"aa", digest=digest(b"aa")),
        ],
    ],
    ids=["digest", "digest read back", "hole", "overwrite", "past the end"],
)
def test_stripes_that_do_not_make_the_file_are_never_committed(stripes):
    (report,), code = received(b"".join(stripes))
    assert (code, report.status) == (3, "lost") and "digest" in report.reason
    assert not os.listdir("out")


@pytest.mark.parametrize(
    ("offset", "claimed", "written", "reason"),
    [(2, b"other", b"aabb", "digest"), (1, b"aabb", b"aa", "overlaps")],
)
def test_a_live_feed_with_a_wrong_digest_or_an_overlap_is_not_success(
    offset, claimed, written, reason
):
    last = stripe(b"bb", number=1, offset=offset, digest=digest(claimed), flags=UNEVEN)
    out = io.BytesIO()
    receiver = library.receive(io.BytesIO(stripe(b"aa", flags=UNEVEN) + last), out, live=True)
    assert reason in next(receiver).reason
    assert out.getvalue() == written and receiver.exit_code == 3


def test_a_file_past_the_size_limit_is_refused_and_the_next_is_taken():
    make_file("large", 50_001)
    make_file("small", 50_000)
    done = fountain(
        "receive", "-", "-o", "out", "--max-size", 50_000, input=sent("large", "small"), code=3
    )
    assert done.out.count("LOST") == 1 and "raise --max-size" in done.out
    assert os.listdir("out") == ["small"]


def test_a_stripe_past_the_memory_limit_is_refused():
    make_file("f", 600_000)
    (report,), code = received(sent("f"), max_memory=1 << 20)
    assert code == 3 and "raise max_memory" in report.reason


def test_a_full_disk_loses_the_file_but_not_the_receiver(monkeypatch):
    make_file("a", 10)
    make_file("b", 10)
    capture, append_sparse = sent("a") + sent("b"), descriptors.append_sparse

    def fail_once(*arguments):
        monkeypatch.setattr(descriptors, "append_sparse", append_sparse)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(descriptors, "append_sparse", fail_once)
    (first, second), code = received(capture)
    assert (first.status, second.status, code) == ("lost", "arrived", 3)
    assert "No space" in first.reason and os.listdir("out") == ["b"]


@pytest.mark.parametrize("announced", [True, False], ids=["send", "plain stream"])
def test_a_flood_does_not_push_out_a_transfer(announced):
    data = make_file("f", 200_000)
    packets = [packet for packet in packets_of(sent("f")) if announced or packet[5] == BLOCK]
    flood, warnings = junk(seed=1), []
    mixed = [part for packet in packets for part in (packet, *(next(flood) for _ in range(40)))]
    limits = {"max_sets": 64, "max_memory": 1 << 20, "max_spool": 0}
    reports, _ = received(b"".join(mixed), count=1, warn=warnings.append, **limits)
    assert [report.name for report in reports if report.status == "arrived"] == ["f"]
    assert snapshot("out") == {"f": data}
    assert any("raise max_sets" in warning for warning in warnings)


def test_an_announced_set_outlasts_junk_that_has_more_packets():
    data = make_file("f", 5000)
    status, first, *rest = packets_of(sent("f", redundancy=0))
    header = Header(flags=STREAM, code=4, k=100, record=71)
    flood = [header._replace(set_id=number << 16).pack(b"x" * 80) * 10 for number in range(1, 100)]
    received(b"".join([status, first, *flood, *rest]), max_sets=8)
    assert snapshot("out") == {"f": data}


def test_sets_that_were_dropped_unread_are_not_success():
    unknown = Header(flags=STREAM, code=99, k=1, record=71).pack(bytes(80))
    warnings = []
    assert received(unknown, warn=warnings.append) == ([], 3)
    assert "passing over packets" in warnings[0]


def test_a_claim_of_very_many_files_makes_one_report():
    (report,), code = received(Status(1 << 16, MAX_SETS, ended=True, finished=MAX_SETS).pack())
    assert (report.status, report.number, report.count, code) == ("lost", 1, MAX_SETS, 3)


def test_many_senders_that_claim_many_files_make_few_reports():
    claims = [Status(sender << 16, 200, ended=True, finished=200).pack() for sender in range(100)]
    reports, _ = received(b"".join(claims))
    assert sum(report.count for report in reports) == 20_000 and len(reports) < 400


def test_only_datagrams_that_the_key_vouches_for_are_taken():
    Path("key").write_bytes(KEY)
    Path("copy").write_bytes(b"\xef\xbb\xbf" + KEY + b"\r\n")
    for name in ("right", "wrong", "none"):
        make_file(name, 20_000)
    with Listening("-o", "out", "--key", "copy", "--count", 1, "--timeout", 20) as receiver:
        library.send(receiver.address, "wrong", key=KEY[::-1])
        library.send(receiver.address, "none")
        send_datagrams(receiver.address, [b"", b"x", bytes(16), sample(17)])
        library.send(receiver.address, "right", key="key")
        receiver.finish()
    assert os.listdir("out") == ["right"] and receiver.err.count("--key") == 1


def test_a_key_holds_on_a_pipe_however_reads_divide_it():
    class Trickle(io.BytesIO):
        def read1(self, size):
            return super().read1(min(size, draw.randint(1, 100)))

    draw = random.Random(0)
    data = make_file("right", 20_000)
    make_file("wrong", 20_000)
    capture = sent("wrong", key=KEY[::-1]) + sent("wrong") + sent("right", key=KEY, redundancy=0)
    assert [report.name for report in library.receive(Trickle(capture), "out", key=KEY)] == [
        "right"
    ]
    assert snapshot("out") == {"right": data}


def test_a_hostile_folder_writes_nothing_outside():
    os.mkdir("top")
    Path("top/aaaaaaaaaaa").write_text("x")
    packets = packets_of(sent("top", redundancy=0, packet_size=60_000))
    (block,) = (packet for packet in packets if packet[5] == BLOCK)
    header = Header.read(block)
    content = bytearray(block[56 : len(block) - header.record])
    at = content.index(b"top/aaaaaaaaaaa\0")
    content[at : at + 15] = b"top/../../abcde"
    content[at + 148 : at + 156] = b" " * 8
    content[at + 148 : at + 155] = b"%06o\0" % sum(content[at : at + 512])
    assert tar.role_at(content, header.set_id, 0) == tar.MEMBER
    label = Label(b"top")
    shape = LinkSizer(1, 60_000, label.record_size).shape(len(content), last=True)
    record = Record(label, header.set_id, 0, 0, len(content), digest(content))
    blocks = memoryview(content + bytes(label.record_size))
    record.seal(blocks)
    (report,), code = received(shape.header(header.set_id, 0).pack(blocks))
    assert (report.status, code) == ("lost", 3)
    assert not os.listdir("out") and sorted(os.listdir(".")) == ["out", "top"]
