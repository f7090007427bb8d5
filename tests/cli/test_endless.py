"""encode --endless, and receivers that join it at any moment."""

import io
from contextlib import suppress
from pathlib import Path

import pytest

import fountain as library
from fountain.format.packet import Header
from support.command import fountain, make_file, shell
from support.links import decoded, lossy, split
from support.lossy_link import Running

pytestmark = pytest.mark.usefixtures("here")


class Capture(io.BytesIO):
    """A reader that hangs up after so many bytes, and may first do something else."""

    def __init__(self, size, then=None):
        super().__init__()
        self.size, self.then = size, then

    def write(self, data):
        if self.tell() >= self.size:
            if self.then is None:
                raise BrokenPipeError
            self.then()
        return super().write(data)


def captured(packets, **options):
    out = Capture(packets * 256)
    with suppress(BrokenPipeError):
        library.encode("f", out, endless=True, packet_size=256, **options)
    return out.getvalue()[: packets * 256]


def test_a_late_receiver_exits_with_the_file_and_the_closed_pipe_ends_the_sender():
    data = make_file("f", 2_000_000)
    done = shell(
        "set +e; fountain encode f -o - -k 100 --endless | tail -c +1234567"
        " | fountain decode - -q -o out/; echo ${PIPESTATUS[0]} ${PIPESTATUS[2]}"
    )
    assert done.out == "141 0\n" and done.err == ""
    assert Path("out/f").read_bytes() == data


def test_no_packet_is_sent_twice():
    make_file("f", 30_000)
    names = [(h.stripe, h.index) for h in map(Header.read, split(captured(3000, k=40), 256))]
    assert len(set(names)) == 3000


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"m": 0},
        {"code": "lt"},
        {"degree": "fixed:2"},
        {"systematic": False},
        {"code": "derivative"},
        {"code": "bardis"},
        {"code": "equal-weight"},
    ],
    ids=str,
)
@pytest.mark.parametrize("size", [0, 30_000])
def test_every_code_reaches_a_late_receiver_that_loses_most_packets(options, size):
    data = make_file("f", size)
    stream = captured(6000, k=40, **options)
    assert decoded(lossy(stream[1000 * 256 :], 0.6, 256)) == data


def test_a_receiver_needs_about_k_packets_from_anywhere():
    data = make_file("f", 100_000)
    stream = captured(4000)
    k = Header.read(stream).k
    for start in (300, 700, 3000):
        assert decoded(stream[start * 256 : (start + k + 25) * 256]) == data


@pytest.mark.parametrize(
    ("reader", "expected"), [("verify -", "intact"), ("info -", "300,000 bytes")]
)
def test_verify_and_info_stop_listening_once_they_have_the_file(reader, expected):
    make_file("f", 300_000)
    done = shell(
        "ulimit -f 50000; set +o pipefail;"
        f"fountain encode f -o - --endless | fountain recode - -o - | fountain {reader}"
    )
    assert expected in done.out


def test_a_file_that_changes_ends_the_stream():
    make_file("f", 30_000)
    with pytest.raises(library.InputChangedError):
        library.encode("f", Capture(500_000, lambda: make_file("f", 30_001)), endless=True)


def test_endless_needs_a_file_and_a_pipe():
    done = fountain("encode", "-", "-o", "-", "--endless", input=b"data", code=2)
    assert "ordinary file" in done.err and done.stdout == b""
    make_file("f", 10)
    assert "-o -" in fountain("encode", "f", "--endless", code=2).err


@pytest.mark.parametrize("size", [3000, 300_000, 3_000_000])
def test_a_packet_that_had_not_all_come_when_verify_stopped_listening_is_no_damage(size):
    class Trickle(io.RawIOBase):
        def readinto(self, buffer):
            return sender.stdout.readinto(buffer[:33_333])

    make_file("f", size)
    with Running("encode", "f", "-o", "-", "--endless") as running:
        sender = running.process
        assert [report.status for report in library.verify(Trickle())] == ["intact"]
