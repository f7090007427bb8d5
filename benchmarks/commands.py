"""Contenders that several cases share. Commands work on `sample`, `chunks` and `restored`."""

import time
from collections.abc import Callable, Iterator

from .harness import Argument, Bench, Failed, Usage, size_text, timed
from .harness import Contender as Contender
from .rows import Row, ratio

MAX_MIB = 128
"""The peak memory allowed to any command on chunks."""


def setting(bench: Bench) -> str:
    return f"{size_text(bench.size)} on {bench.file_system}"


def scaling(job: str, size: int, small: Usage, large: Usage) -> Iterator[Row]:
    """Compare a job's time and peak memory on ten times `size` with those on `size`."""
    what, base = f"{job}, {size_text(10 * size)}", size_text(size)
    yield ratio(what, large.seconds, f"10 x {base}", 10 * small.seconds, at_most=1.2)
    what += ", peak memory"
    yield ratio(what, large.peak_mib, base, small.peak_mib, unit="MiB", at_most=1.1)


def calls(call: Callable[[], object], expected: object, count: int) -> Contender:
    """Return a contender that checks one result, and gives the mean CPU time of the calls."""

    def repeat() -> None:
        for _ in range(count):
            call()

    def contender() -> Usage:
        if call() != expected:
            raise Failed("a round trip did not return the data")
        return Usage(timed(repeat, time.process_time).seconds / count)

    return contender


def fresh(bench: Bench, output: str, *command: Argument) -> Contender:
    """Return a contender that runs a command just after deleting what it wrote the last time."""

    def contender() -> Usage:
        bench.clear(output)
        return bench.run(*command)

    return contender


def encode(bench: Bench, *options: Argument, into: str = "chunks") -> Contender:
    return fresh(bench, into, "fountain", "encode", "sample", "-o", into, *options)


def decode(bench: Bench, source: str = "chunks") -> Contender:
    return fresh(bench, "restored", "fountain", "decode", source, "-o", "restored")


def lose(bench: Bench, count: int, folder: str = "chunks") -> None:
    """Delete the first data chunks, where they exist."""
    bench.clear(*(f"{folder}/sample.{i:04}.chunk" for i in range(count)))


def repair(bench: Bench, lost: int) -> Contender:
    def contender() -> Usage:
        lose(bench, lost)
        return bench.fountain("repair", "chunks")

    return contender
