"""Runs the cases and prints one Markdown table. Exits 1 if a case failed or could not finish."""

import argparse
import compileall
import json
import os
import pkgutil
import sys
from collections.abc import Iterator
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from . import cases
from .harness import MIB, Bench, Failed, Unavailable
from .machine import describe_machine
from .report import HEADER, draw_chart, table_line
from .rows import Row

NAMES = [module.name for module in pkgutil.iter_modules(cases.__path__)]


def parse_arguments() -> argparse.Namespace:
    memory = Path("/dev/shm" if os.path.isdir("/dev/shm") else "/tmp")
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all")
    add("--list", action="store_true", help="describe the cases")
    add("--dir", type=Path, default=memory, help="where to work (default: %(default)s)")
    add("--disk", type=Path, default="/var/tmp", help="for the largest files (%(default)s)")
    add("--size", type=int, default=1024, metavar="MIB", help="of the sample (%(default)s)")
    add("--rounds", type=int, default=3, help="times are medians of these (%(default)s)")
    add(
        "--warm",
        type=int,
        default=0,
        metavar="MIB",
        help="touch this much memory before each command",
    )
    add("--json", type=Path, metavar="FILE", help="save the rows")
    add("--chart", type=Path, metavar="FILE", help="draw the ratios, as PNG or SVG")
    add("--load", type=Path, nargs="+", metavar="FILE", help="show saved rows; measure nothing")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(NAMES):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(NAMES)}")
    if min(options.size, options.rounds) < 1:
        parser.error("--size and --rounds must be at least 1")
    for folder in (options.dir, options.disk):
        if not folder.is_dir():
            parser.error(f"{folder} is not a folder")
    return options


def compile_fountain() -> None:
    """Gives an editable install the bytecode that pip gives any other."""
    for package in ("fountain", "fountain.cli"):
        for folder in import_module(package).__path__:
            compileall.compile_dir(folder, quiet=2)


def measure(options: argparse.Namespace, problems: list[str]) -> Iterator[Row]:
    compile_fountain()
    for name in options.cases or NAMES:
        with (
            TemporaryDirectory(prefix="fountain-bench-", dir=options.dir.resolve()) as folder,
            TemporaryDirectory(prefix="fountain-bench-", dir=options.disk.resolve()) as disk,
        ):
            bench = Bench(
                Path(folder), Path(disk), options.size * MIB, options.rounds, options.warm * MIB
            )
            try:
                yield from import_module(f"{cases.__name__}.{name}").run(bench)
            except (Unavailable, Failed, ModuleNotFoundError) as error:
                problems.append(f"{name} did not finish: {error}")


def main() -> int:
    # `python -m` puts the checkout first, whose `fountain` would hide the installed, compiled one.
    sys.path[:] = [path for path in sys.path if Path(path) != Path(__file__).parents[1]]
    options = parse_arguments()
    if options.list:
        for name in NAMES:
            about = import_module(f"{cases.__name__}.{name}").__doc__ or "\n"
            print(f"{name:16} {about.splitlines()[0]}")
        return 0
    problems: list[str] = []
    source: Iterator[Row]
    if options.load:
        saved = [json.loads(path.read_text()) for path in options.load]
        machine, source = saved[0]["machine"], (Row(**r) for run in saved for r in run["rows"])
    else:
        machine, source = describe_machine(), measure(options, problems)
    print(f"{machine}\n\n{HEADER}")
    rows = []
    for row in source:
        rows.append(row)
        print(table_line(row), flush=True)
    if options.json:
        document = {"machine": machine, "rows": [asdict(row) for row in rows]}
        options.json.write_text(json.dumps(document, indent=1) + "\n")
    if options.chart:
        draw_chart(rows, machine, options.chart)
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
