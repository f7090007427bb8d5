"""What is fuzzed. Each target takes any bytes, and raises only if it has found a bug.

Unless its docstring says more, a parser must accept its input or raise a named error.
"""

import io
import os
import struct
import tempfile
import threading
from contextlib import suppress
from functools import cache

import xxhash
from checksums import plain_scan, sealed

import fountain
from fountain.codes import degrees as degree_forms
from fountain.context import Context
from fountain.engine.inner_code import correct_packet
from fountain.folders import index, tar
from fountain.folders.unpacking import Unpacker
from fountain.format import packet
from fountain.format.description import ChunkLayout, Description
from fountain.format.inner import Checks
from fountain.format.record import Label, Record
from fountain.format.repair_file import version1, version2
from fountain.format.shape import shape_of
from fountain.format.status import Status
from fountain.kernels.framing import packets as framing
from fountain.links.inputs import open_packet_input
from fountain.links.link_relay import LinkRelay
from fountain.links.listener import listen
from fountain.links.outputs import open_output
from fountain.links.receive_options import ReceiveOptions
from fountain.links.reports import Stats
from fountain.links.transmitter import Transmitter
from fountain.storage import scanner
from fountain.storage.pipes import Pipe
from fountain.storage.remote.failures import RemoteError
from fountain.storage.remote.listings import linked_paths, parse_multistatus

CONTENT = bytes(range(7, 67))
"""The file that every seed encodes."""
SET_ID = 9
DIGEST = 16

_SCAN_LIMIT = 200
_MOST_OUTPUT = 1 << 20

TARGETS = {}


def target(function):
    TARGETS[function.__name__] = function
    return function


def named_errors():
    return suppress(fountain.FountainError)


def usable_packets(data):
    runs = packet.find_runs(memoryview(data))[0]
    return [run for run in runs if run.intact and not run.header.unsupported()]


@target
def packets(data):
    """The kernel agrees with the definition, and so does a scan through short reads."""
    check = _scan_in_short_reads if sum(data[-1:]) % 2 else _scan_at_once
    check(sealed(data))


def _scan_at_once(data):
    found = []
    for at, count, state in framing.scan(data, _SCAN_LIMIT, True)[0]:
        size = packet.Header.read(data, at).size
        found += [(at + number * size, state) for number in range(count)]
    assert found == plain_scan(data, _SCAN_LIMIT)


def _scan_in_short_reads(data):
    file, step = io.BytesIO(data), 40 + 3 * sum(data[-1:])
    batches = scanner.scan(lambda buffer: file.readinto(buffer[:step]), window_size=512)
    streamed = [(one.offset, one.intact) for runs in batches for run in runs for one in run.each()]
    expected = plain_scan(data, packet.MAX_PAYLOAD)
    assert streamed == [(at, state == framing.INTACT) for at, state in expected]


@target
def descriptions(data):
    """A description that is accepted has a layout, and survives being packed and read again."""
    for run in usable_packets(sealed(data)):
        header = run.header
        with named_errors():
            if header.kind not in (packet.HEAD, packet.TAIL):
                assert shape_of(header).capacity >= 0
                continue
            described = Description.read(header, run.payload)
            again = packet.parse_packet(described.pack(header.chunk))
            assert Description.read(again.header, again.payload) == described
            if described.size is not None:
                assert ChunkLayout(described, header.chunk).size > header.size


@target
def inner_checks(data):
    """A packet that the inner code corrects is intact."""
    data = sealed(data)
    for run in usable_packets(data):
        if run.header.kind in (packet.FRONT_CHECKS, packet.BACK_CHECKS):
            with named_errors():
                if checks := Checks.read(run):
                    symbols = checks.symbols(lambda at, size: data[at : at + size])
                    corrected = correct_packet(checks, [symbols])
                    assert corrected is None or corrected.intact


@target
def records(data):
    """The first byte is the length of a name. The rest is a stripe, which gets its digest."""
    size = Label(bytes(sum(data[:1]))).record_size
    stripe = memoryview(data[1:] + xxhash.xxh3_128_digest(data[1:]))
    if size <= len(stripe) and (record := Record.check(stripe, size, SET_ID, 1)):
        assert record.length + record.label.record_size <= len(stripe)
        assert Label.read(record.label.pack()) == record.label


@target
def catalogs(data):
    """The catalog of a repair file of version 2, which gets its digest."""
    with named_errors():
        version2.read_log(xxhash.xxh3_128_digest(data) + data).arrange(SET_ID)


def _use_manifest(manifest):
    tree = manifest.tree
    for entry in range(len(tree)):
        assert not {"", ".", ".."} & set(tree.path("top", entry).split("/"))
    for entry in tree.stored_files():
        assert manifest.placement.span(entry).stop <= manifest.blocks


@target
def manifests_v1(data):
    """In a manifest that is accepted, no path leaves the tree and no file leaves the blocks."""
    with named_errors():
        version1.read_head(bytes(DIGEST) + data)
    with named_errors():
        _use_manifest(version1.read_manifest(data))


@cache
def _catalog_v2(catalog):
    return version2.read_log(xxhash.xxh3_128_digest(catalog) + catalog).catalog


@target
def manifests_v2(data):
    """As for version 1. The input is the length of a catalog, that catalog, and the manifest."""
    if len(data) >= 2:
        end = 2 + struct.unpack_from("<H", data)[0]
        if _catalog_v2.cache_info().currsize > 1000:
            _catalog_v2.cache_clear()
        with named_errors():
            _use_manifest(version2.read_manifest(data[end:], _catalog_v2(data[2:end])))


def _check_member(member):
    assert not {b"", b".", b".."} & set(member.path.split(b"/"))


@target
def folder_index(data):
    """The end of a folder's tar. No member that it lists has a path that leads elsewhere."""
    stored = data.ljust(tar.padded(len(data)), b"\0") + tar.END
    with named_errors():
        found = index.Index.find(lambda at, size: stored[at : at + size], SET_ID, len(stored))
        for member in found.members() if found else ():
            _check_member(member)


class _NoWriter:
    """Takes the members in place of a folder on disk."""

    def __init__(self):
        self.refused = {}
        self.add = _check_member
        self.write = self.end_file = self.drop_file = lambda *_: None
        self.has_file = lambda path: len(path) % 2 == 0

    def add_files(self, folder, files, buffer):
        for name, start, size, *_ in files:
            assert start + size <= len(buffer)
            _check_member(tar.Member(folder + b"/" + name, tar.FILE, 0, 0))


@target
def folder_tar(data):
    """The first two bytes place a hole in a tar. No member's path leads elsewhere."""
    start, length = (64 * byte for byte in data[:2].ljust(2, b"\0"))
    unpacker = Unpacker(SET_ID, _NoWriter())
    with named_errors():
        unpacker.feed(0, data[2 : 2 + start])
        unpacker.feed(start + length, data[2 + start + length :])
        unpacker.finish()


class _Sink(io.BytesIO):
    def write(self, data):
        if self.tell() > _MOST_OUTPUT:
            raise OSError("full")
        return super().write(data)


@target
def datagrams(data):
    """What a receiver parses before it takes memory: statuses, and the headers of blocks."""
    for run in usable_packets(sealed(data)):
        if status := Status.read(run):
            status = status._replace(age=0.0)  # a float cannot hold every count of milliseconds
            assert Status.read(packet.parse_packet(status.pack())) == status
        with named_errors():
            assert shape_of(run.header).capacity >= 0


@cache
def _table_file():
    """Return a file, in memory if possible: a disk would take longer than the parser."""
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    return tempfile.NamedTemporaryFile(buffering=0, dir=folder)


@target
def degree_tables(data):
    """A table of degrees in a file, or a form such as `fixed:3`."""
    if data[:1].isalpha() and b":" in data[:20]:
        with named_errors():
            degree_forms.parse(data.decode(errors="replace"))
        return
    file = _table_file()
    file.seek(0)
    file.write(data)
    file.truncate()
    with named_errors():
        degree_forms.read(file.name)


@target
def server_listings(data):
    """No name in a page of links leads out of its folder."""
    if data.startswith(b"<?"):
        with suppress(RemoteError):
            assert parse_multistatus(data)
    else:
        for path in linked_paths("http://host/d/", data.decode(errors="surrogateescape")):
            assert ".." not in path.split("/")


# The rest run whole decoders behind the parsers, and are much slower.


@target
def decoder(data):
    """`Decoder` never returns other bytes than the seeds encode."""
    taker = fountain.Decoder()
    with named_errors():
        for run in usable_packets(sealed(data)):
            for one in run.each():
                taker.add(one.data)
        assert taker.result() == CONTENT


@target
def live_receiver(data):
    """A receiver of a live feed survives any datagrams, and with a key it takes none of them."""
    link = io.BytesIO(sealed(data))
    with named_errors():
        list(fountain.receive(link, _Sink(), live=True, max_memory=1 << 20, warn=lambda _: None))
    link.seek(0)
    assert not list(fountain.receive(link, _Sink(), live=True, key=CONTENT, warn=lambda _: None))


@target
def relay(data):
    """A relay between links survives any datagrams."""
    nowhere = open_output(Pipe(_Sink()), None, None, None)
    source = open_packet_input(Pipe(io.BytesIO(sealed(data))), None, None, Stats(), Context.quiet())
    with Transmitter(nowhere, None, None, Stats()) as transmitter:
        handler = LinkRelay(transmitter, ReceiveOptions(max_memory=1 << 20), 0, False)
        list(listen(source, handler, None, threading.Event()))


@target
def verbs(data):
    """The reading verbs return or raise a named error, and never return other bytes."""
    data = sealed(data)
    output = _Sink()
    with named_errors():
        fountain.decode(io.BytesIO(data), output, partial=len(data) % 2 == 0, threads=1)
        assert output.getvalue() == CONTENT
    with named_errors():
        fountain.verify(io.BytesIO(data), deep=True, threads=1)
    with named_errors():
        fountain.info(io.BytesIO(data))
    with named_errors(), tempfile.TemporaryDirectory() as folder:
        for _ in fountain.receive(io.BytesIO(data), folder, sync=False):
            pass
