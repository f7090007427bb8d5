"""Datagrams keep their bytes, bounds and order through the batched calls and the queue."""

import hmac
import random
import socket
import sys
import time
from array import array

import pytest

from fountain.kernels import datagrams as native
from fountain.kernels.datagrams import plain
from fountain.kernels.datagrams.tags import Key
from fountain.storage.platforms.sockets import enlarge_buffer


@pytest.fixture(
    params=[plain, native] if sys.platform == "linux" else [plain], ids=lambda m: m.__name__
)
def ends(request):
    """An outbox, an inbox with the smallest queue, and the socket that the inbox reads."""
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sending,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listening,
    ):
        listening.bind(("127.0.0.1", 0))
        enlarge_buffer(listening, 1 << 20)
        inbox = request.param.Inbox(listening, 0)
        yield request.param.Outbox(sending, listening.getsockname()), inbox, listening
        inbox.close()


def send(outbox, datagrams, duration=0.0):
    outbox.send(b"".join(datagrams), array("I", map(len, datagrams)), 0.0, duration)


def take(inbox, timeout=5.0):
    """Return some datagrams, through the smallest buffers that are allowed."""
    data, sizes = memoryview(bytearray(1 << 16)), array("I", [0]) * 128
    count, used = inbox.take(data, sizes, timeout)
    assert sum(sizes[:count]) == used
    ends = [sum(sizes[: place + 1]) for place in range(count)]
    return [bytes(data[end - size : end]) for end, size in zip(ends, sizes, strict=False)]


def test_datagrams_of_any_sizes_go_round_a_queue_that_is_never_empty(ends):
    outbox, inbox, _ = ends
    draw, sent, taken = random.Random(0), [], []
    for _ in range(300):
        size = draw.choice([0, 1, 57, 1452, 1452, 9000, 65_507])
        datagrams = [
            draw.randbytes(size) for _ in range(draw.randint(1, min(70, 65_507 // (size or 1))))
        ]
        datagrams.append(draw.randbytes(draw.randint(1, 100)))
        send(outbox, datagrams)
        sent += datagrams
        while len(taken) < len(sent) - 1:
            taken += take(inbox) or pytest.fail("a datagram was lost")
    while len(taken) < len(sent):
        taken += take(inbox) or pytest.fail("a datagram was lost")
    assert taken == sent and sum(map(len, sent)) > 3 * (2 << 20)


def test_a_full_queue_loses_the_newest_datagrams_and_spoils_none(ends):
    outbox, inbox, _ = ends
    sent = [bytes([number]) * 50_000 for number in range(200)]
    send(outbox, sent, duration=0.05)
    taken = []
    while more := take(inbox, 0.2):
        taken += more
    assert 0 < len(taken) < len(sent) and taken == [one for one in sent if one in taken]
    if sys.platform == "linux":
        assert inbox.overflows() == len(sent) - len(taken)


def test_sending_takes_the_time_that_it_is_given(ends):
    start = time.monotonic()
    send(ends[0], [b"x"] * 10, duration=0.1)
    assert time.monotonic() - start >= 0.09


def test_buffers_that_do_not_fit_are_refused(ends):
    outbox, inbox, _ = ends
    if isinstance(outbox, plain.Outbox):
        return  # Python checks its own bounds
    with pytest.raises(ValueError, match="do not add up"):
        outbox.send(b"abc", array("I", [4]), 0.0, 0.0)
    with pytest.raises(ValueError, match="one message"):
        inbox.take(memoryview(bytearray(1500)), array("I", [0]) * 128, 0.0)
    inbox.close()
    with pytest.raises(ValueError, match="closed"):
        take(inbox)


@pytest.mark.parametrize("key_size", [16, 64, 65, 4096])
def test_tags_are_those_of_hmac_and_any_changed_byte_fails_one(key_size):
    draw = random.Random(key_size)
    secret, packets = draw.randbytes(key_size), [draw.randbytes(size) for size in (1, 64, 100)]
    key, data = Key(secret), b"".join(packets)
    signed = key.sign(data, array("I", map(len, packets)))
    assert signed == b"".join(one + hmac.digest(secret, one, "sha256")[:16] for one in packets)
    starts, ends = [0, 17, 97], [17, 97, 213]
    assert key.authentic(signed, starts, ends) == (data, 0)
    for place in range(17, 97):
        spoiled = bytearray(signed)
        spoiled[place] ^= 1
        assert key.authentic(spoiled, starts, ends) == (packets[0] + packets[2], 1)
    assert key.authentic(signed, [0, 0, 97], [16, 17, 214]) == (packets[0], 2)
