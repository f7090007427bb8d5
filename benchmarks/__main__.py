"""Measures fountain beside its peers, and prints one Markdown table.

With no arguments it measures the headline rows, in about five minutes. It exits 1 if a case failed
or could not finish. A missed target is shown in the table, and does not change the exit code.
"""

import argparse
import compileall
import json
import os
import pkgutil
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from . import cases
from .harness import MIB, Bench, Failed, NotAsked, Unavailable
from .machine import describe_machine
from .report import HEADER, draw_chart, manual_table, table_line
from .rows import Row

NAMES = [module.name for module in pkgutil.iter_modules(cases.__path__)]


def _absolute(text: str) -> Path:
    """Return an absolute path with links kept, since a virtual environment is found through one."""
    return Path(text).expanduser().absolute()


def parse_arguments() -> argparse.Namespace:
    memory = "/dev/shm" if os.path.isdir("/dev/shm") else "/tmp"
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument_group("what to measure").add_argument
    add("cases", nargs="*", metavar="CASE", help="every row of these cases")
    add("--all", action="store_true", help="every row of every case")
    add("--headline", action="store_true", help="only the headline rows of the named cases")
    add("--list", action="store_true", help="describe the cases; * marks those with headline rows")
    add("--baseline", type=_absolute, metavar="PROGRAM", help="another release's `fountain`")
    add("--baseline-source", type=_absolute, metavar="DIR", help="a checkout of that release")
    add("--load", type=Path, nargs="+", metavar="FILE", help="show saved rows; measure nothing")
    add = parser.add_argument_group("how").add_argument
    add("--dir", type=_absolute, default=memory, help="where to work (%(default)s)")
    add("--disk", type=_absolute, default="/var/tmp", help="for the largest files (%(default)s)")
    add("--size", type=int, default=1024, metavar="MIB", help="of the sample (%(default)s)")
    add("--rounds", type=int, default=3, help="times are medians of these (%(default)s)")
    add("--warm", type=int, default=0, metavar="MIB", help="memory to touch before each command")
    add("--cpu", action="store_true", help="give commands' CPU time, for a busy machine")
    add = parser.add_argument_group("output").add_argument
    add("--json", type=_absolute, metavar="FILE", help="save the rows, for --load")
    add("--table", type=_absolute, metavar="FILE", help="save the table without its targets")
    add("--chart", type=_absolute, metavar="FILE", help="draw the speeds, as PNG or SVG")
    options = parser.parse_args()
    _check(options, parser)
    return options


def _check(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse now what would otherwise fail after minutes of measuring."""
    if unknown := set(options.cases) - set(NAMES):
        parser.error(f"there is no case {min(unknown)!r}; choose from {', '.join(NAMES)}")
    if options.all and (options.cases or options.headline):
        parser.error("--all goes with neither --headline nor the names of cases")
    if min(options.size, options.rounds) < 1:
        parser.error("--size and --rounds must be at least 1")
    outputs = [path.parent for path in (options.json, options.table, options.chart) if path]
    for folder in (options.dir, options.disk, options.baseline_source, *outputs):
        if folder and not folder.is_dir():
            parser.error(f"{folder} is not a folder")
    baseline = options.baseline
    if baseline and not (baseline.is_file() and os.access(baseline, os.X_OK)):
        parser.error(f"{baseline} is not a program")


def list_cases() -> None:
    for name in NAMES:
        case = import_module(f"{cases.__name__}.{name}")
        mark = "*" if hasattr(case, "headline") else " "
        print(f"{mark} {name:16} {(case.__doc__ or name).splitlines()[0]}")


def compile_fountain() -> None:
    """Give an editable install the bytecode that pip gives any other."""
    for package in ("fountain", "fountain.cli"):
        for folder in import_module(package).__path__:
            compileall.compile_dir(folder, quiet=2)


def run_case(name: str, options: argparse.Namespace) -> Iterator[Row]:
    """Yield a case's rows, or its headline rows, from folders that are deleted afterwards."""
    case = import_module(f"{cases.__name__}.{name}")
    every_row = (options.all or options.cases) and not options.headline
    run = case.run if every_row else getattr(case, "headline", None)
    if run is None:
        return
    start = time.monotonic()
    with (
        TemporaryDirectory(prefix="fountain-bench-", dir=options.dir.resolve()) as folder,
        TemporaryDirectory(prefix="fountain-bench-", dir=options.disk.resolve()) as disk,
        # What the commands remember is kept out of the user's own state.
        TemporaryDirectory(prefix="fountain-bench-", dir=options.dir.resolve()) as state,
        mock.patch.dict(os.environ, XDG_STATE_HOME=state),
    ):
        yield from run(
            Bench(
                Path(folder),
                Path(disk),
                size=options.size * MIB,
                rounds=options.rounds,
                warming=options.warm * MIB,
                by_cpu=options.cpu,
                baseline=options.baseline,
                baseline_source=options.baseline_source,
            )
        )
    print(f"({name} took {time.monotonic() - start:.0f} s)", file=sys.stderr)


def measure(options: argparse.Namespace, problems: list[str]) -> Iterator[Row]:
    """Yield the rows asked for, and add to `problems` each case that does not finish."""
    compile_fountain()
    for name in options.cases or NAMES:
        try:
            yield from run_case(name, options)
        except (Unavailable, Failed, ModuleNotFoundError) as error:
            if isinstance(error, NotAsked) and not options.cases:
                print(f"({name} is left out: {error})", file=sys.stderr)
            else:
                problems.append(f"{name} did not finish: {error}")


def load(paths: list[Path]) -> tuple[str, Iterator[Row]]:
    """Return the machine and the rows of saved runs."""
    runs = [json.loads(path.read_text()) for path in paths]
    machines = dict.fromkeys(run["machine"] for run in runs)
    return "; ".join(machines), (Row(**row) for run in runs for row in run["rows"])


def main() -> int:
    # `python -m` puts the checkout first, whose `fountain` would hide the installed, compiled one.
    sys.path[:] = [path for path in sys.path if Path(path) != Path(__file__).parents[1]]
    options = parse_arguments()
    if options.list:
        list_cases()
        return 0
    problems: list[str] = []
    if options.load:
        machine, source = load(options.load)
    else:
        machine, source = describe_machine(), measure(options, problems)
        machine += "; commands by CPU time" if options.cpu else ""
    print(f"{machine}\n\n{HEADER}")
    rows = []
    for row in source:
        rows.append(row)
        print(table_line(row), flush=True)
        if options.json:  # after each row, so that an interrupted run keeps what it measured
            document = {"machine": machine, "rows": [asdict(each) for each in rows]}
            options.json.write_text(json.dumps(document, indent=1) + "\n")
    if options.table:
        options.table.write_text(manual_table(rows), encoding="utf-8")
    if options.chart:
        draw_chart(rows, machine, options.chart)
    for problem in problems:
        print(problem, file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    sys.exit(main())
