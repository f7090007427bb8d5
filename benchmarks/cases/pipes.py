"""Time and peak memory when ten times the sample's size goes through pipes."""

from collections.abc import Iterator

from ..commands import MAX_MIB, scaling
from ..harness import Argument, Bench, Usage, size_text, summary
from ..rows import Row, figure


def run(bench: Bench) -> Iterator[Row]:
    size = 10 * bench.size
    turns = [(_stream(bench, bench.size), _stream(bench, size)) for _ in range(bench.rounds)]
    for end, job in enumerate(("encode a stream", "decode a stream")):
        small, large = (summary([turn[i][end] for turn in turns]) for i in (0, 1))
        yield from scaling(job, bench.size, small, large)
        what = f"{job}, {size_text(size)}, peak memory"
        yield figure(what, large.peak_mib, "MiB", at_most=256)
    through = f"{size_text(size)} pipe, peak memory"
    bench = bench.with_room(size * 3 // 2)
    _, encoder = bench.pipeline(_zeros(size), ("fountain", "encode", "-", "--name", "sample"))
    yield figure(f"encode chunks from a {through}", encoder.peak_mib, "MiB", at_most=MAX_MIB)
    decoder, _ = bench.pipeline(("fountain", "decode", "chunks", "-o", "-"), _compare(size))
    yield figure(f"decode chunks into a {through}", decoder.peak_mib, "MiB", at_most=MAX_MIB)


def _zeros(size: int) -> tuple[Argument, ...]:
    return "head", "-c", size, "/dev/zero"


def _compare(size: int) -> tuple[Argument, ...]:
    return "cmp", "-n", size, "-", "/dev/zero"


def _stream(bench: Bench, size: int) -> list[Usage]:
    """The usage of the sender and of the receiver, which run side by side."""
    sender = "fountain", "encode", "-", "-o", "-", "-r", 20
    receiver = "fountain", "decode", "-", "-o", "-"
    return bench.pipeline(_zeros(size), sender, receiver, _compare(size))[1:3]
