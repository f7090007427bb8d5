"""The time and peak memory of each everyday command, against the same command of --baseline.

Each release works in a folder of its own, on what it wrote itself, and they take turns at each job.
A time is judged by the median of each round's ratio, since a shared machine's speed drifts by more
than the 5% that is allowed. Give some 40 rounds, and no --warm: each command reuses the memory that
the last one freed, and warming would put seconds between the two that are compared.
"""

import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..commands import fresh, lose, setting
from ..damage import Sectors
from ..harness import Argument, Bench, Usage, program, summary
from ..rows import Row, paired, ratio

ALLOWED = 1.05
_PACKETS = """
import itertools, random, fountain
data = random.Random(0).randbytes(10_000_000)
for _ in range(20):
    packets = fountain.Encoder(data, packet_size=1280).packets()
    decoder = fountain.Decoder()
    any(map(decoder.add, itertools.islice(packets, 800, None)))
    assert decoder.result() == data
"""


@dataclass(frozen=True)
class Release:
    """The jobs, as one release runs them. Each needs what those before it in `run` left."""

    bench: Bench
    fountain: Path
    python: Path

    def _write(self, output: str, *arguments: Argument) -> Usage:
        return fresh(self.bench, output, self.fountain, *arguments)()

    def start_up(self) -> Usage:
        return self._write("few", "encode", "small", "-o", "few")

    def encode(self, *options: Argument) -> Usage:
        return self._write("chunks", "encode", "sample", "-o", "chunks", *options)

    def verify(self) -> Usage:
        self.bench.drop_cache("chunks")
        return self.bench.run(self.fountain, "verify", "chunks")

    def recode(self) -> Usage:
        usage = self._write("mixed", "recode", "chunks", "-n", 4, "-o", "mixed")
        self.bench.clear("mixed")
        return usage

    def repair(self) -> Usage:
        lose(self.bench, 4)
        return self.bench.run(self.fountain, "repair", "chunks")

    def extend(self) -> Usage:
        usage = self.bench.run(self.fountain, "extend", "chunks", "-m", 1)
        self.bench.clear("chunks/sample.0014.chunk")
        return usage

    def decode(self, lost: int) -> Usage:
        lose(self.bench, lost)
        usage = self._write("restored", "decode", "chunks", "-o", "restored")
        self.bench.check_same("sample", "restored")
        self.bench.clear("restored")
        return usage

    def encode_stream(self) -> Usage:
        self.bench.clear("chunks")
        return self._write("stream", "encode", "sample", "--single", "-o", "stream")

    def decode_stream(self) -> Usage:
        sender = "cat", "stream/sample.stream"
        receiver = self.fountain, "decode", "-", "-o", "-"
        return self.bench.pipeline(sender, receiver, ("cmp", "-", "sample"))[1]

    def protect(self) -> Usage:
        self.bench.clear("stream")
        self.bench.run("cp", "-p", "sample", "data")
        return self._write("data.repair", "protect", "data")

    def verify_protected(self) -> Usage:
        self.bench.drop_cache("data", "data.repair")
        return self.bench.run(self.fountain, "verify", "data.repair")

    def repair_protected(self) -> Usage:
        Sectors(self.bench.folder / "data").burst(0.05)
        self.bench.drop_cache("data", "data.repair")
        usage = self.bench.run(self.fountain, "repair", "data.repair")
        self.bench.check_same("sample", "data")
        self.bench.clear("data.damaged")
        return usage

    def packets(self) -> Usage:
        return self.bench.run(self.python, "-c", _PACKETS)

    def simulate(self) -> Usage:
        lt = "--code", "lt", "-k", 60, "-m", 12, "--degree", "fixed:18", "--loss", "5%"
        return self.bench.run(self.fountain, "simulate", *lt, "--trials", 200_000, "--threads", 1)


def run(bench: Bench) -> Iterator[Row]:
    other = bench.baseline_program()
    bench = bench.with_room(6 * bench.size)
    inputs = [bench.sample(), bench.sample(1024, "small")]
    ours = _release(bench, "ours", Path(program("fountain")), Path(sys.executable), inputs)
    baseline = _release(bench, "baseline", other, other.with_name("python"), inputs)
    large = setting(bench)
    jobs: dict[str, Callable[[Release], Usage]] = {
        "start-up: encode 1 KiB": Release.start_up,
        f"encode 10+4, {large}": Release.encode,
        f"verify, {large}": Release.verify,
        f"recode -n 4, {large}": Release.recode,
        f"repair 4 lost chunks, {large}": Release.repair,
        f"extend -m 1, {large}": Release.extend,
        f"decode, 4 lost, {large}": lambda release: release.decode(4),
        f"encode 20+10, {large}": lambda release: release.encode("-k", 20, "-m", 10),
        f"decode 20+10, 10 lost, {large}": lambda release: release.decode(10),
        f"encode --inner 2, {large}": lambda release: release.encode("--inner", 2),
        f"decode --inner 2, 4 lost, {large}": lambda release: release.decode(4),
        f"encode a stream, {large}": Release.encode_stream,
        f"decode a stream from a pipe, {large}": Release.decode_stream,
        f"protect, {large}": Release.protect,
        f"verify a protected file, {large}": Release.verify_protected,
        f"repair a burst of 5%, {large}": Release.repair_protected,
        "Encoder and Decoder, 20 x 10 MB": Release.packets,
        "simulate lt (72,60)": Release.simulate,
    }
    for what, job in jobs.items():
        contenders = partial(job, ours), partial(job, baseline)
        runs, other_runs = bench.in_pairs(*contenders, repeat=10 if job is Release.start_up else 1)
        yield paired(what, _seconds(runs), "baseline", _seconds(other_runs), at_most=ALLOWED)
        peak, other_peak = summary(runs).peak_mib, summary(other_runs).peak_mib
        what += ", peak memory"
        yield ratio(what, peak, "baseline", other_peak, unit="MiB", at_most=ALLOWED)


def _seconds(runs: list[Usage]) -> list[float]:
    return [run.seconds for run in runs]


def _release(bench: Bench, name: str, fountain: Path, python: Path, inputs: list[Path]) -> Release:
    folder = bench.folder / name
    folder.mkdir()
    for path in inputs:
        os.link(path, folder / path.name)
    return Release(replace(bench, folder=folder), fountain, python)
