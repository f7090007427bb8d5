"""Buffers and file objects of every kind that a Python caller may pass."""

import array
import codecs
import ctypes
import io
import socket
import threading
from types import SimpleNamespace

import pytest

from fountain import StorageError, UsageError
from fountain.arguments import as_bytes
from fountain.storage.pipes import Pipe
from support.command import sample


@pytest.mark.parametrize(
    "value",
    [b"", bytearray(b"ab"), array.array("I", [1, 2]), memoryview(bytes(24)).cast("I", (2, 3))],
)
def test_any_plain_buffer_is_seen_as_its_bytes(value):
    view = as_bytes(value, "data")
    assert (view.format, view.ndim, bytes(view)) == ("B", 1, bytes(value))


@pytest.mark.parametrize(
    "value", ["text", 7, (ctypes.py_object * 2)(1, 2), memoryview(b"abc")[::2]]
)
def test_other_buffers_are_refused_by_name(value):
    with pytest.raises(TypeError, match=r"^data takes"):
        as_bytes(value, "data")


async def later(_):
    return b""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "file",
    [
        b"data",
        io.StringIO("text"),
        codecs.getreader("utf-8")(io.BytesIO(b"text")),
        SimpleNamespace(read=later),
        SimpleNamespace(read=lambda size: None),
        SimpleNamespace(read=lambda size: bytes(size + 1)),
        SimpleNamespace(write=len),
    ],
)
def test_what_cannot_be_read_as_a_binary_file_is_refused_by_name(file):
    with pytest.raises(TypeError, match=r"^source takes") as refusal:
        Pipe(file, argument="source").read(memoryview(bytearray(10)))
    assert isinstance(refusal.value, UsageError)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "file",
    [
        SimpleNamespace(write=later),
        SimpleNamespace(write=io.StringIO().write),
        SimpleNamespace(read=bytes),
    ],
)
def test_what_cannot_be_written_as_a_binary_file_is_refused_by_name(file):
    with pytest.raises(TypeError, match=r"^dest takes"):
        Pipe(file, argument="dest").write([b"x"])


@pytest.mark.parametrize("buffering", [0, -1])
def test_non_blocking_sockets_lose_nothing(buffering):
    data, received = sample(2 << 20), bytearray()
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    theirs.setblocking(False)

    def send():
        with ours, ours.makefile("wb", buffering) as file:
            Pipe(file).write([data])

    sender = threading.Thread(target=send)
    sender.start()
    with theirs, theirs.makefile("rb", buffering) as file:
        pipe, buffer = Pipe(file), memoryview(bytearray(3000))
        while count := pipe.read(buffer):
            received += buffer[:count]
    sender.join()
    assert received == data


def test_a_subclass_that_changes_read_is_not_bypassed():
    class Shouting(io.BytesIO):
        def read(self, size):
            return super().read(size).upper()

    buffer = memoryview(bytearray(2))
    assert Pipe(Shouting(b"ab")).read(buffer) == 2 and buffer == b"AB"


def test_a_failing_close_counts_once_something_was_written():
    def fail():
        raise OSError("the tape is full")

    pipe = Pipe(SimpleNamespace(write=len, close=fail))
    pipe.close()
    pipe.write([b"x"])
    with pytest.raises(StorageError, match="the tape is full"):
        pipe.close()
