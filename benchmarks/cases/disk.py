"""`encode` and `decode` at 10+4 on the disk.

fountain waits for its output to be stored, so cp is followed by sync; zfec does not wait.
"""

from collections.abc import Iterator
from dataclasses import replace

from ..harness import Bench
from ..rows import Row
from .files import compare


def run(bench: Bench) -> Iterator[Row]:
    bench = replace(bench, folder=bench.disk)
    bench.run("sync", bench.sample())
    yield from compare(bench, 10, 4)
