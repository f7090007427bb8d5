"""Small valid inputs for each target. As a script, it writes them under the folder it is given."""

import io
import os
import struct
import sys
import tempfile
from pathlib import Path

from checksums import unsealed
from targets import CONTENT, DIGEST, SET_ID, usable_packets

import fountain
from fountain.folders import index, tar
from fountain.format import packet
from fountain.format.record import Label, Record
from fountain.format.repair_file import packets as repair_packets
from fountain.format.repair_file import version1

_FIXTURES = Path(__file__).parents[1] / "fixtures" / "good"
_CHUNKS = (
    {"k": 2, "m": 2},
    {"k": 2, "m": 2, "derivatives": (11, 73)},
    {"k": 2, "m": 2, "components": 9, "packet_size": 200},
    {"k": 3, "m": 3, "code": "bardis"},
    {"k": 3, "m": 3, "code": "lt", "degree": "fixed:2"},
    {"k": 2, "m": 3, "code": "lt", "systematic": False},
    {"k": 3, "m": 2, "code": "hybrid"},
    {"k": 4, "m": 4, "code": "equal-weight"},
    {"k": 4, "m": 6, "code": "column"},
    {"k": 1, "m": 0, "inner": 1, "symbol_size": 64, "packet_size": 400},
)
_STREAMS = ({"k": 2, "m": 2}, {"code": "lt"}, {"k": 2, "m": 1, "code": "derivative"})
_DEGREES = (
    b"fixed:3",
    b"robust:0.1,0.5",
    b"1 0.2\n2 0.8\n",
    b'\xef\xbb\xbfMy table\n"Degree";"Weight (%)"\n1;2,5\n2;97,5\ntotal;100\n',
    b"| d | p |\n|--|--|\n| 1 | 1/4 | # x\n",
)
_LISTINGS = (
    b'<a href="a%20b&amp;c">x</a><A HREF=../d/e/>',
    b'<?xml version="1.0"?><multistatus xmlns="DAV:"><response><href>/d/f</href>'
    b"<getcontentlength>3</getcontentlength><resourcetype/>"
    b"<getlastmodified>Mon, 12 Jan 1998 09:25:56 GMT</getlastmodified></response></multistatus>",
)


def _read_all(paths):
    return [Path(path).read_bytes() for path in paths]


def _chunk_sets(file, folder):
    """Yield the chunks of sets of every kind."""
    for number, options in enumerate(_CHUNKS):
        options = {"packet_size": 128, "set_id": number, "sync": False} | options
        yield _read_all(fountain.encode(file, folder / str(number), **options).paths)
    (recoded,) = fountain.recode(folder / "0", folder / "mixed", 3, seed=0, sync=False)
    yield _read_all(recoded.written)


def _streams(file):
    for options in _STREAMS:
        stream = io.BytesIO()
        fountain.encode(file, stream, packet_size=128, set_id=SET_ID, **options)
        yield stream.getvalue()


def _links():
    """Yield what a sender emits for a file and for a live feed, without repeated statuses."""
    for options in ({"name": "f"}, {"live": True}):
        link = io.BytesIO()
        fountain.send(link, io.BytesIO(CONTENT), packet_size=256, **options)
        yield b"".join(dict.fromkeys(_single_packets(link.getvalue())))[:2000]


def _feeds():
    """Yield a feed of several pieces, whole and with one lost, and a feed of release 1.0."""
    link = io.BytesIO()
    fountain.send(link, io.BytesIO(3 * CONTENT), live=True, packet_size=128, delay=0.001)
    packets = list(dict.fromkeys(_single_packets(link.getvalue())))
    yield b"".join(packets)
    yield b"".join(one for one in packets if packet.Header.read(one).key != 1)
    yield (Path(__file__).parents[1] / "fixtures/links/feed.capture").read_bytes()[:4000]


def _single_packets(data, *kinds):
    singles = (one for run in usable_packets(data) for one in run.each())
    return [bytes(one.data) for one in singles if not kinds or one.header.kind in kinds]


def _page(repair_file, kind):
    """Return the content of the only page of a kind."""
    singles = map(packet.parse_packet, _single_packets(repair_file, kind))
    data_blocks = {one.header.number: one for one in singles if one.header.number < one.header.k}
    blocks = b"".join(data_blocks[number].payload for number in sorted(data_blocks))
    content = repair_packets.page_content(memoryview(blocks))
    return bytes(content[: repair_packets.content_length(blocks)])


def _manifest_v1():
    repair_file = (_FIXTURES / "repair-file" / "tree.repair").read_bytes()
    summary = packet.parse_packet(_single_packets(repair_file, repair_packets.SUMMARY)[0])
    checks = version1.read_head(summary.payload).checks
    content = _page(repair_file, repair_packets.LIST)
    return content[: checks.start] + content[checks.stop :]


def _catalogs_and_manifest_v2():
    first, updated = (
        (_FIXTURES / name / "tree.repair").read_bytes()
        for name in ("repair-file-2", "repair-file-2-updated")
    )
    packets = _single_packets(updated, repair_packets.CATALOG_2)
    catalogs = list(dict.fromkeys(one[packet.HEADER_SIZE + DIGEST :] for one in packets))
    manifest = _page(first, repair_packets.MANIFEST_2)
    return catalogs, struct.pack("<H", len(catalogs[0])) + catalogs[0] + manifest


def _tree(folder):
    tree = folder / "tree"
    tree.mkdir()
    (tree / "f").write_bytes(CONTENT)
    os.link(tree / "f", tree / "hard")
    (tree / "link").symlink_to("f")
    return tree


def _tar(tree, folder):
    stored = io.BytesIO()
    fountain.encode(tree, folder / "packed", k=1, m=0, set_id=SET_ID, sync=False)
    fountain.decode(folder / "packed", stored)
    return stored.getvalue()


def _index():
    writer = index.IndexWriter()
    writer.add(tar.Member(b"top", tar.FOLDER, 0o755, 1))
    writer.add(tar.Member(b"top/f", tar.FILE, 0o644, 1, 5))
    writer.add(tar.Member(b"top/hard", tar.HARD_LINK, 0o644, 1, 5, b"top/f"))
    writer.finish()
    return b"".join(writer.content(SET_ID, 0))


def _record():
    label = Label(b"name", 0o644, 1)
    stripe = memoryview(bytearray(label.record_size + 8))
    Record(label, SET_ID, 1, 100, 5, bytes(DIGEST)).seal(stripe)
    return bytes([len(label.name)]) + stripe[:-DIGEST]


def seeds():
    """Return the inputs for each target, by its name."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file = folder / "f"
        file.write_bytes(CONTENT)
        os.utime(file, (1, 1))
        sets = list(_chunk_sets(file, folder))
        streams = list(_streams(file))
        tree = _tree(folder)
        stored_folder = _tar(tree, folder)
        catalogs, manifest = _catalogs_and_manifest_v2()
    links, feeds = list(_links()), list(_feeds())
    last_chunks = [chunks[-1] for chunks in sets]
    whole = [b"".join(chunks[skipped:]) for chunks in sets for skipped in (0, 1)]
    with_packets = {
        "packets": last_chunks,
        "descriptions": [one for chunk in last_chunks for one in _single_packets(chunk)],
        "inner_checks": [chunk for chunk in last_chunks if _single_packets(chunk, packet.PARITY)],
        "datagrams": [one for link in links for one in _single_packets(link)],
        "decoder": streams,
        "live_receiver": [*links, *feeds],
        "relay": [*links, *feeds],
        "verbs": [data for data in whole + streams + links if data],
    }
    return {name: list(map(unsealed, inputs)) for name, inputs in with_packets.items()} | {
        "records": [_record()],
        "catalogs": catalogs,
        "manifests_v1": [_manifest_v1()],
        "manifests_v2": [manifest],
        "folder_index": [_index()],
        "folder_tar": [hole + stored_folder for hole in (b"\0\0", b"\x20\x20")],
        "degree_tables": list(_DEGREES),
        "server_listings": list(_LISTINGS),
    }


if __name__ == "__main__":
    for target, inputs in seeds().items():
        corpus = Path(sys.argv[1], target)
        corpus.mkdir(parents=True, exist_ok=True)
        for number, data in enumerate(inputs):
            (corpus / f"seed-{number}").write_bytes(data)
