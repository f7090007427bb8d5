"""protect, verify and repair at ten times the size: memory, and time for each byte."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from ..commands import scaling
from ..damage import Sectors, write_noise
from ..harness import Bench, Unavailable, Usage, size_text
from ..rows import Row, figure


def run(bench: Bench) -> Iterator[Row]:
    """Both sizes lie on the disk, because the larger, with its repaired copy, needs 21 times."""
    if shutil.disk_usage(bench.disk).free < 24 * bench.size:
        raise Unavailable(f"it needs {size_text(24 * bench.size)} free under --disk")
    small, large = (write_noise(bench.disk / f"{n}x", n * bench.size) for n in (1, 10))

    def protect(path: Path) -> Usage:
        bench.clear(f"{path}.repair")
        return bench.fountain("protect", path, "--no-sync")

    def verify(path: Path) -> Usage:
        return bench.fountain("verify", f"{path}.repair")

    def repair(path: Path) -> Usage:
        Sectors(path).burst(0.05)
        usage = bench.fountain("repair", f"{path}.repair", "--no-sync")
        bench.clear(f"{path}.damaged")
        verify(path)
        return usage

    size, peak = size_text(10 * bench.size), 0.0
    for job in (protect, verify, repair):
        usage = bench.alternate({"small": partial(job, small), "large": partial(job, large)})
        peak = max(peak, usage["large"].peak_mib)
        yield from scaling(f"{job.__name__} (repair file)", bench.size, *usage.values())
    yield figure(f"protect, verify, repair: peak memory, {size}", peak, "MiB", at_most=512)
