"""`fountain.Codec`, against the specification and as its users call it."""

import pickle
import random
import sys
import threading
from array import array
from itertools import combinations

import pytest

import fountain
from fountain import Codec, NotEnoughDataError, UsageError
from fountain.kernels.xor import kernel_names
from fountain.standalone import read_fountain


def sample(k, size):
    return [random.Random(i).randbytes(size) for i in range(k)]


def specified(data, m):
    """Return the repairs as docs/format-codes.md defines them."""
    k, size = len(data), len(data[0])
    lanes = read_fountain.lanes(size - size % 8, 8)
    places = [[at for lane in own for at in range(lane.start, lane.stop)] for own in lanes]
    repairs = [bytearray(size) for _ in range(m)]
    for t, repair in enumerate(repairs):
        for i, row in enumerate(read_fountain.derivative_rows(8, k, t)):
            for j, c in (divmod(symbol, 8) for symbol in row):
                for target, source in zip(places[i], places[c], strict=True):
                    repair[target] ^= data[j][source]
                for at in range(size - size % 8, size):
                    repair[at] ^= (data[j][at] >> c & 1) << i
    return repairs


@pytest.mark.parametrize("size", [0, 1, 7, 8, 64, 511, 512, 1101])
def test_the_bytes_are_as_specified_on_every_kernel(size, monkeypatch):
    data = sample(5, size)
    expected = specified(data, 3)
    for kernel in kernel_names():
        monkeypatch.setenv("FOUNTAIN_KERNEL", kernel)
        assert Codec(5, 3).encode(data) == expected


@pytest.mark.parametrize(("k", "m"), [(1, 0), (1, 3), (4, 3), (255, 1)])
def test_any_k_blocks_give_all_the_others(k, m):
    codec, data = Codec(k, m), sample(k, 77)
    blocks = data + codec.encode(data)
    for left in list(combinations(range(k + m), k))[-35:]:
        given = {index: blocks[index] for index in reversed(left)}
        assert codec.decode(given) == data
        assert codec.rebuild(given, reversed(range(k + m))) == blocks[::-1]
    assert codec.decode(dict(enumerate(blocks))) == data
    assert codec.rebuild(given, []) == []


def test_the_widest_code_decodes_from_its_last_block():
    codec = pickle.loads(pickle.dumps(Codec(1, 255)))
    assert codec.decode({255: codec.encode([b"abcdefghi"])[-1]}) == [b"abcdefghi"]


def test_results_are_bytes_that_do_not_follow_the_given_buffers():
    given = {0: bytearray(b"abcd"), 1: array("H", b"efgh"), 2: memoryview(b"ijkl")}
    results = Codec(3, 1).decode(given)
    given[0][0] = 0
    assert results == [b"abcd", b"efgh", b"ijkl"]
    assert {type(result) for result in results} == {bytes}


def test_an_array_is_encoded_and_decoded_in_place():
    np = pytest.importorskip("numpy")
    codec, stripe = Codec(np.int64(4), 2), np.arange(6 * 99, dtype=np.int32).reshape(6, 99)
    codec.encode(stripe[:4], out=stripe[4:])
    whole = stripe.copy()
    stripe[[0, 2]] = 0
    codec.decode({i: stripe[i] for i in np.array([1, 3, 4, 5])}, out=stripe[:4])
    assert (stripe == whole).all()
    for bad in (stripe.T[:4], np.zeros((4, 8), object)):
        with pytest.raises(TypeError, match="blocks takes a contiguous buffer"):
            codec.encode(bad)


def test_out_is_returned_filled():
    codec, data, out = Codec(2, 1), sample(2, 13), [bytearray(13), bytearray(13)]
    results = codec.decode({1: data[1], 2: codec.encode(data)[0]}, out=out)
    assert out == data
    assert results[0] is out[0]


def test_the_gil_is_released():
    codec, data, turns = Codec(10, 4), sample(10, 1 << 16), []
    codec.encode(data)
    go = threading.Event()
    other = threading.Thread(target=lambda: go.wait() and turns.append(1))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that the other thread runs only if it is let
    try:
        other.start()
        go.set()
        assert any(codec.encode(data) and turns for _ in range(20_000))
    finally:
        sys.setswitchinterval(interval)
        other.join()


SHARED = memoryview(bytearray(12))
A, B = b"abcd", b"efgh"


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda c: Codec(0, 1), UsageError, "k takes 1 to 256"),
        (lambda c: Codec(250, 7), UsageError, "m takes 0 to 6"),
        (lambda c: Codec(2.0, 1), TypeError, "k takes a whole number"),
        (lambda c: c.encode([A]), UsageError, "blocks takes 2 buffers, not 1"),
        (lambda c: c.encode(None), TypeError, "blocks takes a list of buffers"),
        (lambda c: c.encode([A, "efgh"]), TypeError, "blocks takes a contiguous buffer"),
        (lambda c: c.encode([A, b"e"]), UsageError, "one length, not 4 bytes and 1"),
        (lambda c: c.encode([A, B], out=[bytearray(4)]), UsageError, "out takes 2 buffers"),
        (lambda c: c.encode([A, B], out=[bytearray(4), bytearray(3)]), UsageError, "one length"),
        (lambda c: c.encode([A, B], out=[bytearray(4), bytes(4)]), UsageError, "read-only"),
        (lambda c: c.encode([A, B], out=[SHARED[:4], SHARED[3:7]]), UsageError, "overlaps"),
        (lambda c: c.rebuild({0: A, 2: SHARED[:4]}, [1], out=[SHARED[:4]]), UsageError, "overlaps"),
        (
            lambda c: c.rebuild({0: A, 1: SHARED[:4]}, [1], out=[SHARED[1:5]]),
            UsageError,
            "overlaps",
        ),
        (lambda c: c.decode([A, B]), TypeError, "blocks takes a dictionary"),
        (lambda c: c.decode({0: A}), NotEnoughDataError, "2 blocks are needed, and 1"),
        (lambda c: c.decode({0: A, 4: B}), UsageError, "blocks takes 0 to 3, not 4"),
        (lambda c: c.decode({0: A, -1: B}), UsageError, "blocks takes 0 to 3, not -1"),
        (lambda c: c.decode({0: A, "1": B}), TypeError, "blocks takes a whole number"),
        (lambda c: c.rebuild({0: A, 1: B}, [4]), UsageError, "indexes takes 0 to 3"),
        (lambda c: c.rebuild({0: A, 1: B}, [2, 2]), UsageError, "twice"),
    ],
)
def test_a_bad_call_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(fountain.Codec(2, 2))
