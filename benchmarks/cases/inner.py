"""What `--inner 2` adds to encoding and decoding at 10+4."""

from collections.abc import Iterator

from ..commands import MAX_MIB, decode, encode, lose, setting
from ..harness import Bench
from ..rows import Row, figure, ratio


def run(bench: Bench) -> Iterator[Row]:
    bench.sample()
    encoding = bench.alternate(
        {"plain": encode(bench), "inner": encode(bench, "--inner", 2, into="inner")}
    )
    lose(bench, 4)
    lose(bench, 4, "inner")
    decoding = bench.alternate({"plain": decode(bench), "inner": decode(bench, "inner")})
    bench.check_same("sample", "restored")
    for job, usage in (("encode --inner 2", encoding), ("decode --inner 2, 4 lost", decoding)):
        ours, plain = usage["inner"], usage["plain"]
        yield ratio(f"{job}, {setting(bench)}", ours.seconds, "plain", plain.seconds, at_most=1.5)
        yield figure(f"{job}, peak memory", ours.peak_mib, "MiB", at_most=MAX_MIB)
