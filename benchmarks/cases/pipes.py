"""Peak memory when ten times the sample's size goes through pipes."""

from collections.abc import Iterator

from ..commands import MAX_MIB
from ..harness import Bench, size_text
from ..rows import Row, figure


def run(bench: Bench) -> Iterator[Row]:
    size = 10 * bench.size
    zeros, through = ("head", "-c", size, "/dev/zero"), f"{size_text(size)} pipe, peak memory"
    compare = ("cmp", "-n", size, "-", "/dev/zero")
    _, sender, receiver, _ = bench.pipeline(
        zeros,
        ("fountain", "encode", "-", "-o", "-", "-r", 20),
        ("fountain", "decode", "-", "-o", "-"),
        compare,
    )
    yield figure(f"encode a stream, {through}", sender.peak_mib, "MiB", at_most=256)
    yield figure(f"decode a stream, {through}", receiver.peak_mib, "MiB", at_most=256)
    bench = bench.with_room(size * 3 // 2)
    _, encoder = bench.pipeline(zeros, ("fountain", "encode", "-", "--name", "sample"))
    yield figure(f"encode chunks from a {through}", encoder.peak_mib, "MiB", at_most=MAX_MIB)
    decoder, _ = bench.pipeline(("fountain", "decode", "chunks", "-o", "-"), compare)
    yield figure(f"decode chunks into a {through}", decoder.peak_mib, "MiB", at_most=MAX_MIB)
