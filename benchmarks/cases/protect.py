"""protect, verify and repair of one file against par2cmdline-turbo, and bad sectors survived."""

import random
import shutil
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

from ..damage import Sectors, write_noise
from ..harness import Bench, Failed, Unavailable, Usage, size_text
from ..rows import Row, faster, figure, ratio

PEER = "par2cmdline-turbo"
PEER_BLOCKS = 2000


def turbo() -> Path:
    """The program inside the wheel. Its Python wrapper would add to its time."""
    spec = find_spec("par2")
    if spec is None or not spec.submodule_search_locations:
        raise Unavailable(f"{PEER} is not installed")
    return Path(next(iter(spec.submodule_search_locations)), "binaries", "par2")


def headline(bench: Bench) -> Iterator[Row]:
    yield from (row for row in speeds(bench) if row.peer is not None)


def run(bench: Bench) -> Iterator[Row]:
    yield from speeds(bench)
    yield bad_sectors(bench, bench.folder / "data")


def speeds(bench: Bench) -> Iterator[Row]:
    """Checks read the medium, so both tools verify and repair with nothing in the page cache."""
    par2, size = turbo(), size_text(bench.size)
    original = write_noise(bench.folder / "original", bench.size)
    data = Path(shutil.copy2(original, bench.folder / "data"))

    def create(*command: str | Path, old: str) -> Usage:
        bench.clear(*bench.folder.glob(old))
        return bench.run(*command)

    def check(*command: str | Path) -> Usage:
        bench.drop_cache(*bench.folder.glob("data*"))
        return bench.run(*command)

    def repair(*command: str | Path) -> Usage:
        shutil.copystat(original, data)  # par2 leaves a new time, which would make it an edit
        Sectors(data).burst(0.05)
        usage = check(*command)
        bench.check_same(data, original)
        bench.clear("data.damaged", "data.1")
        return usage

    peer_create = (par2, "create", "-qq", "-r10", f"-b{PEER_BLOCKS}", "data.par2", "data")
    jobs: list[tuple[str, int, Callable[[], Usage], Callable[[], Usage]]] = [
        (
            "protect -r 10",
            5,
            lambda: create("fountain", "protect", "data", old="*.repair"),
            lambda: create(*peer_create, old="*.par2"),
        ),
        (
            "verify a protected file",
            8,
            lambda: check("fountain", "verify", "data.repair"),
            lambda: check(par2, "verify", "-qq", "data.par2"),
        ),
        (
            "repair a burst of 5%",
            5,
            lambda: repair("fountain", "repair", "data.repair"),
            lambda: repair(par2, "repair", "-qq", "data.par2"),
        ),
    ]
    peak = 0.0
    for what, target, ours, peer in jobs:
        usage = bench.alternate({"ours": ours, "peer": peer})
        peak = max(peak, usage["ours"].peak_mib)
        yield faster(f"{what}, {size}", usage["ours"].seconds, PEER, usage["peer"].seconds, target)
    yield figure(f"protect, verify, repair: peak memory, {size}", peak, "MiB", at_most=640)


def bad_sectors(bench: Bench, data: Path) -> Row:
    """The peer gets as many repair blocks as fit in our repair file, with its own index free."""
    par2, sectors = turbo(), Sectors(data)
    blocks = -(-(bench.folder / "data.repair").stat().st_size * PEER_BLOCKS // bench.size)
    bench.clear(*bench.folder.glob("*.par2"))
    bench.run(par2, "create", "-qq", f"-c{blocks}", f"-b{PEER_BLOCKS}", "data.par2", "data")
    order = random.Random(3).sample(range(sectors.count), sectors.count // 8)

    def most_survived(bound: int, *verify: str | Path) -> int:
        """Bisects on the length of one random sequence. Exit 1 means repairable for both tools."""
        survived, fatal = 0, min(bound, len(order))
        while fatal - survived > max(1, survived // 200):
            count = (survived + fatal) // 2
            sectors.invert(order[:count])
            try:
                bench.run(*verify, ok=(1,))
                survived = count
            except Failed:
                fatal = count
            sectors.invert(order[:count])
        return survived

    ours = most_survived(len(order), "fountain", "verify", "data.repair")
    peer = most_survived(2 * blocks, par2, "verify", "-qq", "data.par2")
    what = f"random bad sectors survived in the same space, {size_text(bench.size)}"
    return ratio(what, ours, PEER, peer, unit="sectors")
