"""Files and live feeds through a lossy link on loopback, and a transfer during a flood of junk."""

import filecmp
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from itertools import islice
from pathlib import Path
from statistics import median
from types import ModuleType

from ..harness import MIB, Bench, Failed
from ..network import Background
from ..rows import Row, figure

_FILES, _LARGEST_FILE = 200, 5_000_000
_FEED_SECONDS = 30
_FLOOD_RATE = 100_000
"""Datagrams a second."""


def link_tools() -> ModuleType:
    """Return the tests' lossy link."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    return import_module("support.lossy_link")


def run(bench: Bench) -> Iterator[Row]:
    yield from many_files(bench)
    yield from live_feed("a 100-byte line every 100 ms", 1, 0.1, most_bytes=20)
    yield from live_feed("1 MB/s", 100, 0.01, most_bytes=1.6)
    yield from flood(bench)


def many_files(bench: Bench) -> Iterator[Row]:
    links, draw = link_tools(), random.Random(0)
    sizes = [0, _LARGEST_FILE]
    sizes += [draw.randrange(_LARGEST_FILE) for _ in range(_FILES // 2 - 1)]
    sizes += [int(_LARGEST_FILE ** draw.random()) for _ in range(_FILES // 2 - 1)]
    draw.shuffle(sizes)
    files = [bench.sample(size, f"file{number}") for number, size in enumerate(sizes)]
    out = bench.folder / "files"
    channel = {"loss": 0.1, "burst": 20, "duplicate": 0.02, "reorder": 0.05}
    with (
        links.Listening("-o", out, "--count", _FILES, "--timeout", 5, "-q") as receiver,
        links.LossyLink(receiver.address, **channel) as link,
    ):
        bench.fountain("send", link.address, *files, "--loss", "10%", "--rate", "400Mbit")
        receiver.finish(code=None)
    whole, _, _ = filecmp.cmpfiles(bench.folder, out, [file.name for file in files], shallow=False)
    what = f"{_FILES} files through 10% loss in bursts of 20"
    yield figure(f"{what}: arrived", len(whole), "files", at_least=_FILES)
    yield figure(f"{what}: bytes on the wire", link.bytes / sum(sizes), "times")


def live_feed(name: str, lines_at_once: int, period: float, most_bytes: float) -> Iterator[Row]:
    links = link_tools()
    written: list[float] = []
    options = ("--live", "--loss", "10%")
    with (
        links.Listening("--live", "--count", 1, "--timeout", 5, "-q") as receiver,
        links.LossyLink(receiver.address, loss=0.1) as link,
        links.Running("send", link.address, *options, stdin=subprocess.PIPE) as sender,
    ):
        output = links.output_of(receiver)
        while not link.datagrams:
            time.sleep(0.01)
        start = time.monotonic()
        for turn in range(round(_FEED_SECONDS / period)):
            time.sleep(max(0, start + turn * period - time.monotonic()))
            numbers = range(len(written), len(written) + lines_at_once)
            sender.process.stdin.write(b"".join(b"%099d\n" % number for number in numbers))
            written += [time.monotonic()] * lines_at_once
        sender.finish()
        receiver.finish(code=None)
    output.join()
    delays = [came - written[int(line)] for came, line in output.lines if len(line) == 100]
    what = f"live, {name}, 10% loss"
    yield figure(f"{what}: lines that came", 100 * len(delays) / len(written), "%", at_least=99.9)
    yield figure(f"{what}: median delay", median(delays), "s", at_most=0.2)
    on_wire = link.bytes / (100 * len(written))
    yield figure(f"{what}: bytes on the wire", on_wire, "times", at_most=most_bytes)


def flood(bench: Bench) -> Iterator[Row]:
    links = link_tools()
    sample = bench.sample(min(bench.size, 100 * MIB))
    junk = list(islice(links.junk(), 100_000))
    address = f"udp://127.0.0.1:{import_module('support.examples').free_port()}"
    receive = ("fountain", "receive", address, "-o", "flooded", "--count", 1, "--timeout", 5)
    sent = 0
    with Background(bench, *receive) as receiver:
        while not (bench.folder / "flooded").exists() and not receiver.has_ended:
            time.sleep(0.01)
        with Background(bench, "fountain", "send", address, sample, "--rate", "200Mbit") as sender:
            start = time.monotonic()
            while not sender.has_ended and not receiver.has_ended:
                time.sleep(max(0, start + sent / _FLOOD_RATE - time.monotonic()))
                first = sent % len(junk)
                links.send_datagrams(address, junk[first : first + 500])
                sent += 500
            seconds = time.monotonic() - start
        usage = receiver.wait(10)
    if usage is None:
        raise Failed("the transfer did not finish during the flood")
    bench.check_same(sample, "flooded/sample")
    what = f"receive during a flood of {sent / seconds:,.0f} junk datagrams a second, peak memory"
    yield figure(what, usage.peak_mib, "MiB", at_most=256)
