"""The size of a repair file, and the damage that it repairs, for one file and for a real tree."""

import json
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

from .. import damage
from ..damage import Sectors
from ..harness import Bench, program, size_text
from ..rows import Row, figure, ratio


def with_repair_file(harm_it: Callable[[Sectors], None]) -> Callable[[Path], None]:
    def harm(top: Path) -> None:
        Sectors(top).scatter(0.04)
        harm_it(Sectors(top.with_suffix(".repair")))

    return harm


def both_ends(sectors: Sectors) -> None:
    tenth = sectors.count // 10
    sectors.invert([*range(tenth), *range(sectors.count - tenth, sectors.count)])


HARMS: dict[str, Callable[[Path], None]] = {
    "a burst of 8%": lambda top: Sectors(top).burst(0.08),
    "8% of sectors": lambda top: Sectors(top).scatter(0.08),
    "deleted files of 6%": lambda top: damage.delete_files(top, 0.06),
    "inserted bytes": damage.insert_bytes,
    "4% and a tenth at each end of the repair file": with_repair_file(both_ends),
    "4% and a fifth of the repair file's sectors": with_repair_file(lambda s: s.scatter(0.2)),
}


def run(bench: Bench) -> Iterator[Row]:
    original = bench.folder / "original"
    damage.write_noise(original, bench.size)
    yield from try_harms(bench, original, f"one file of {size_text(bench.size)}")
    bench.clear(original)
    damage.copy_real_tree(original, bench.size)
    yield from try_harms(bench, original, f"{len(damage.files_in(original)):,} real files")


def try_harms(bench: Bench, original: Path, name: str) -> Iterator[Row]:
    data, repair_file = bench.folder / "data", bench.folder / "data.repair"
    files = damage.files_in(original)
    bench.clear(data, repair_file)
    bench.run("cp", "-a", original, data)
    peak = bench.fountain("protect", data).peak_mib
    shutil.copy(repair_file, bench.folder / "first.copy")
    size = sum(path.stat().st_size for path in files)
    allowed, taken = 0.11 * size + 300 * len(files), repair_file.stat().st_size
    yield ratio(
        f"repair file, {name}",
        100 * taken / size,
        "11% and 300 bytes a file",
        100 * allowed / size,
        unit="%",
        at_most=1,
    )
    for what, harm in HARMS.items():
        if what.startswith("deleted") and data.is_file():
            continue
        harm(data)
        command = [program("fountain"), "verify", "--json", str(repair_file)]
        report = subprocess.run(command, capture_output=True, check=False).stdout
        peak = max(peak, bench.fountain("repair", repair_file).peak_mib)
        bench.clear(*bench.folder.glob("data.damaged"), *data.rglob("*.damaged"))
        bench.run("diff", "-rq", original, data)
        bench.check_same(repair_file, "first.copy")
        margin = json.loads(report)["sets"][0]["margin"]
        yield figure(f"repaired with this margin, {name}: {what}", margin, "blocks", at_least=1)
    yield figure(f"protect and repair: peak memory, {name}", peak, "MiB", at_most=640)
