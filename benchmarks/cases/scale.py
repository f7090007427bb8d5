"""Time per byte and peak memory of each command on chunks, at ten times the sample's size.

So that the chunks alone have to fit in memory, both samples are sparse files of zeros, and `decode`
writes to /dev/null.
"""

from collections.abc import Iterator

from ..commands import MAX_MIB, encode, lose, repair, scaling
from ..harness import Bench, Usage, size_text, summary
from ..rows import Row, figure


def run(bench: Bench) -> Iterator[Row]:
    small, large = bench.size, 10 * bench.size
    bench = bench.with_room(large * 16 // 10)
    turns = [(_commands(bench, small), _commands(bench, large)) for _ in range(bench.rounds)]
    for job in turns[0][0]:
        little, big = (summary([turn[i][job] for turn in turns]) for i in (0, 1))
        yield from scaling(job, small, little, big)
        if job.startswith(("encode", "decode")):
            what = f"{job}, {size_text(large)}, peak memory"
            yield figure(what, big.peak_mib, "MiB", at_most=MAX_MIB)


def _commands(bench: Bench, size: int) -> dict[str, Usage]:
    """One run of each command, every one on what the one before it left."""
    with (bench.folder / "sample").open("wb") as sample:
        sample.truncate(size)
    usage = {"encode": encode(bench)(), "verify": bench.fountain("verify", "chunks")}
    lose(bench, 4)
    usage["decode to /dev/null, 4 lost"] = bench.fountain("decode", "chunks", "-o", "-")
    usage["recode -n 2"] = bench.fountain("recode", "chunks", "-n", 2, "-o", "mixed")
    bench.clear("mixed")
    usage["repair, 4 lost"] = repair(bench, lost=4)()
    usage["extend -m 1"] = bench.fountain("extend", "chunks", "-m", 1)
    bench.clear("chunks")
    return usage
