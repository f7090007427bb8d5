"""What docs/links.md and docs/format-links.md state, beyond the examples of every page."""

import hashlib
import hmac
import io
import re
import shutil
import struct
import subprocess

import pytest
import xxhash

import fountain
from fountain.codes import registry
from fountain.engine.piece_decoder import solve_blocks
from fountain.format.packet import Header, parse_packet
from fountain.format.status import STATUS, Status
from fountain.links.send_options import SendOptions
from support.command import FOUNTAIN, ROOT, shell
from support.examples import examples, free_port, run
from support.lossy_link import Running, packets_of, shown_examples, wait_until


def test_the_example_of_a_status_packet():
    text = (ROOT / "docs/format-links.md").read_text()
    packet = bytes.fromhex("".join(re.findall(r"^    ((?:[0-9a-f]{2} )+)", text, re.MULTILINE)))
    status = Status(
        0x0123456789AB0000, 9, ended=True, finished=9, position=1, age=1.5, interval=0.2
    )
    status = status._replace(run=0x11223344, start=7, again=(range(3, 4),))
    assert status.pack() == packet and Status.read(parse_packet(packet)) == status


@pytest.mark.parametrize(
    "packet",
    [
        Status(1, 1).pack(),
        Status(0, 1 << 31).pack(),
        Status(0, 5, finished=1, start=2).pack(),
        Status(0, 5, again=(range(4, 6),)).pack(),
        Status(0, 1, finished=2).pack(),
        Header(kind=STATUS).pack(bytes(40)),
    ],
)
def test_a_status_that_is_not_valid_is_not_read(packet):
    assert Status.read(parse_packet(packet)) is None


def test_a_tag_is_the_start_of_the_hmac_of_its_packet():
    secret, link = b"0123456789abcdef", io.BytesIO()
    fountain.send(link, io.BytesIO(b"hi"), key=secret + b"\n")
    capture = link.getvalue()
    size = Header.read(capture).size
    assert capture[size : size + 16] == hmac.digest(secret, capture[:size], hashlib.sha256)[:16]


@pytest.mark.parametrize(
    ("row", "sizes"),
    [
        ("one file of 100 bytes", [100]),
        ("each of 100 such files", [100] * 100),
        ("one file of 1 MB", [10**6]),
        ("one file of 16 MB", [16 * 10**6]),
    ],
)
def test_the_table_of_packets(row, sizes):
    reports = [
        fountain.send(io.BytesIO(), [io.BytesIO(bytes(size)) for size in sizes], **options)[0]
        for options in ({}, {"loss": 0.1}, {"loss": 0.1, "burst": 1})
    ]
    counts = [reports[0].k, *(report.packets for report in reports)]
    line = " | ".join([row, *(f"{count:,}" for count in counts)])
    assert f"| {line} |" in (ROOT / "docs/links.md").read_text()


@pytest.mark.skipif(not shutil.which("age"), reason="age is not installed")
def test_the_recipe_for_secrecy(here):
    run(examples("docs/links.md", "Examples"), here)
    (script,) = shown_examples("docs/links.md", "Secrecy")
    assert "photos/cat.jpg" in shell(script).out


def test_a_feed_is_as_the_format_says():
    link = io.BytesIO()
    fountain.send(link, io.BytesIO(b"hi\n"), live=True)
    packets = [parse_packet(packet) for packet in packets_of(link.getvalue())]
    pieces = [packet for packet in packets if packet.header.kind == 193]
    assert [piece.header.key for piece in pieces] == [0, 1]
    assert pieces[0].payload == struct.pack("<QHB", 0, 3, 1 | 2 | 4) + b"hi\n"
    assert pieces[1].payload == struct.pack("<QHB", 3, 16, 8) + xxhash.xxh3_128_digest(b"hi\n")
    repair = [packet for packet in packets if packet.header.kind == 194]
    header = repair[0].header
    assert (header.stripe, header.seed, header.k, header.length) == (0, 0, 2, 32)
    indices = [packet.header.number for packet in repair]
    assert indices == list(range(2, 2 + header.m))
    code = registry.from_options("derivative", 2, header.m)
    blocks = solve_blocks(code, [0, 1], [bytes(piece.payload) for piece in pieces], indices, 32)
    assert code.components == 8 and blocks == b"".join(packet.payload for packet in repair)


def units():
    """The units of the diode's guide by their names, with this installation's command."""
    text = (ROOT / "docs/diode.md").read_text().replace("/usr/local/bin/fountain", FOUNTAIN)
    return dict(re.findall(r"^```ini\n# /etc/systemd/system/(\S+)\n(.*?)^```", text, re.M | re.S))


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_takes_the_units(here):
    for name, unit in units().items():
        (here / name).write_text(unit)
    done = subprocess.run(["systemd-analyze", "verify", *units()], capture_output=True, text=True)
    assert len(units()) == 2 and (done.returncode, done.stdout + done.stderr) == (0, "")


@pytest.mark.slow
def test_the_commands_of_the_units_carry_a_file_and_stop_cleanly(here):
    address = f"127.0.0.1:{free_port()}"

    def command(name):
        line = re.search(r"^ExecStart=(.*)", units()[name].replace("\\\n", ""), re.M)[1]
        line = line.replace("10.0.0.2:9000", address).replace("%d/", "").replace("%t/", "")
        return line.replace("/srv/", "").replace("%%", "%").split()[1:]

    for folder in "outbox", "fountain-send", "fountain-receive":
        (here / folder).mkdir()
    (here / "link.key").write_bytes(bytes(range(40, 72)))
    with Running(*command("fountain-receive.service")) as receiver:
        wait_until((here / "inbox").exists)
        with Running(*command("fountain-send.service")) as sender:
            (here / "outbox/f").write_text("hi")
            wait_until(lambda: (here / "inbox/f").exists() and not (here / "outbox/f").exists())
            sender.stop(code=0)
        receiver.stop(code=0)
    assert "files_total" in (here / "fountain-receive/link.prom").read_text()


def test_the_table_of_a_feeds_packets():
    repair = SendOptions(live=True).repair
    ratios = " | ".join(f"{repair.packets(k) / k:.1f}" for k in (1, 2, 8, 45, 100))
    assert f"| {ratios} |" in (ROOT / "docs/real-time.md").read_text()
