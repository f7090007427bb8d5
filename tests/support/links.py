"""Lossy links for streams: as functions of bytes, and as a UDP relay on loopback."""

import io
import random
import socket
import threading

import fountain
from fountain.format.packet import Header


def stream_of(data, **options):
    out = io.BytesIO()
    fountain.encode(io.BytesIO(data), out, **options)
    return out.getvalue()


def decoded(stream, **options):
    """What the library's `decode` makes of a stream that comes through a pipe."""
    out = io.BytesIO()
    fountain.decode(io.BytesIO(stream), out, **options)
    return out.getvalue()


def split(stream, size=4096):
    assert len(stream) % size == 0
    return [stream[at : at + size] for at in range(0, len(stream), size)]


def by_stripe(stream, size=4096):
    """The packets of each stripe, in the order of the stripes' numbers."""
    stripes = {}
    for packet in split(stream, size):
        stripes.setdefault(Header.read(packet).stripe, []).append(packet)
    return [stripes[number] for number in sorted(stripes)]


def lossy(stream, loss, size=4096, seed=0):
    draw = random.Random(seed).random
    return b"".join(packet for packet in split(stream, size) if draw() >= loss)


class UdpRelay:
    """Passes datagrams from its own `port` to `target`, and drops some. A context manager."""

    def __init__(self, target, loss):
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._socket.bind(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self.sizes, self.dropped = set(), 0
        self._thread = threading.Thread(target=self._serve, args=(target, loss), daemon=True)

    def _serve(self, target, loss):
        draw = random.Random(0).random
        while datagram := self._socket.recv(1 << 16):
            self.sizes.add(len(datagram))
            if draw() < loss:
                self.dropped += 1
            else:
                self._socket.sendto(datagram, ("127.0.0.1", target))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._socket.sendto(b"", ("127.0.0.1", self.port))
        self._thread.join(5)
        self._socket.close()
