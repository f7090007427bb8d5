"""What a key costs when the sample is sent and received through a pipe."""

import filecmp
import os
from collections.abc import Iterator
from functools import partial

from ..commands import setting
from ..harness import Bench, Failed, Usage
from ..rows import Row, paired


def run(bench: Bench) -> Iterator[Row]:
    bench = bench.with_room(2 * bench.size)
    bench.sample()
    (bench.folder / "link.key").write_bytes(os.urandom(32))
    runs = bench.in_pairs(partial(_copy, bench, "--key", "link.key"), partial(_copy, bench))
    keyed, plain = ([usage.seconds for usage in usages] for usages in runs)
    what = f"send and receive through a pipe with --key, {setting(bench)}"
    yield paired(what, keyed, "without", plain, at_most=2.5)


def _copy(bench: Bench, *options: str) -> Usage:
    """Return the usage of the slower end."""
    ends = bench.pipeline(
        ("fountain", "send", "-", "sample", *options),
        ("fountain", "receive", "-", "-o", "received", *options),
    )
    if not filecmp.cmp(bench.folder / "sample", bench.folder / "received/sample", shallow=False):
        raise Failed("the file arrived with other bytes")
    bench.clear("received")
    return max(ends, key=lambda usage: usage.seconds)
