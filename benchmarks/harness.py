"""What cases work with: a folder, sample files, and ways to time commands and calls."""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

from . import machine

MIB = 1 << 20
GIB = 1 << 30
_LAUNCHER = Path(__file__).with_name("launcher.py")

Argument = str | int | Path


class Unavailable(Exception):
    """A case cannot go on here, for want of a peer or of room. The message says what it needs."""


class NotAsked(Unavailable):
    """A case needs an option that was not given. That is no error unless the case was named."""


class Failed(Exception):
    """A command failed, or its output was wrong."""


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_mib: float = 0.0


Contender = Callable[[], Usage]
"""Prepares what it needs, untimed, and returns the usage of the part that counts."""


def summary(runs: Sequence[Usage]) -> Usage:
    """Return the median time and the highest peak."""
    return Usage(median(run.seconds for run in runs), max(run.peak_mib for run in runs))


def program(name: str) -> str:
    """Return the path of a program, preferably the one installed beside this Python."""
    found = shutil.which(name, path=os.path.dirname(sys.executable)) or shutil.which(name)
    if not found:
        raise Unavailable(f"{name} is not installed")
    return found


def timed(call: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> Usage:
    start = clock()
    call()
    return Usage(clock() - start)


def size_text(size: int) -> str:
    return f"{size / GIB:.3g} GiB" if size >= GIB else f"{size / MIB:.4g} MiB"


@dataclass(frozen=True)
class Bench:
    folder: Path
    """Empty when the case starts, and deleted when it ends. Commands run in it."""
    disk: Path
    """The same, but on a disk, for files that do not fit in memory."""
    size: int
    rounds: int
    warming: int = 0
    """Bytes of free memory to touch before each command."""
    by_cpu: bool = False
    """Whether commands are timed by their CPU time, and not by the clock."""
    baseline: Path | None = None
    """The `fountain` program of another installed release, if one was given."""
    baseline_source: Path | None = None
    """A checkout of that release, if one was given."""

    @property
    def file_system(self) -> str:
        return machine.file_system(self.folder)

    def alternate(self, contenders: Mapping[str, Contender], repeat: int = 1) -> dict[str, Usage]:
        """Give each contender a turn in every round, and return the summary of its runs.

        Quick ones can ask for `repeat` times as many rounds.
        """
        runs: dict[str, list[Usage]] = {name: [] for name in contenders}
        for _ in range(self.rounds * repeat):
            for name, contender in contenders.items():
                runs[name].append(contender())
        return {name: summary(done) for name, done in runs.items()}

    def in_pairs(
        self, first: Contender, second: Contender, repeat: int = 1
    ) -> tuple[list[Usage], list[Usage]]:
        """Return every run of two contenders, which take turns at starting a round."""
        firsts: list[Usage] = []
        seconds: list[Usage] = []
        turns = [(first, firsts), (second, seconds)]
        for _ in range(self.rounds * repeat):
            for contender, runs in turns:
                runs.append(contender())
            turns.reverse()
        return firsts, seconds

    def with_room(self, size: int) -> "Bench":
        """Return this bench if its folder can take `size` more bytes, or else one on the disk."""
        room = shutil.disk_usage(self.folder).free
        if self.file_system == "tmpfs":
            room = min(room, machine.available_memory() - GIB)
        if size <= room:
            return self
        if size > shutil.disk_usage(self.disk).free:
            raise Unavailable(f"it needs {size_text(size)}; use --disk, or a smaller --size")
        return replace(self, folder=self.disk)

    def sample(self, size: int | None = None, name: str | Path = "sample") -> Path:
        """Write a file of incompressible bytes, no MiB of which equals another."""
        size = self.size if size is None else size
        noise, path = memoryview(random.Random(0).randbytes(2 * MIB)), self.folder / name
        with path.open("wb") as file:
            for i, start in enumerate(range(0, size, MIB)):
                shift = i * 4099 % MIB
                file.write(noise[shift : shift + min(MIB, size - start)])
        return path

    def clear(self, *names: str | Path) -> None:
        """Delete these files or folders, where they exist."""
        for path in (self.folder / name for name in names):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def drop_cache(self, *names: str | Path) -> None:
        """Write these files and folders to the disk, and drop their pages from the page cache.

        fountain's checks read the medium even if a file is cached, so a peer must start from the
        same state. On tmpfs there is no medium, and this changes nothing for either.
        """
        for top in (self.folder / name for name in names):
            for path in top.rglob("*") if top.is_dir() else [top]:
                if path.is_file():
                    machine.drop_cached_pages(path)

    def uncached(self, contender: Contender, *names: str | Path) -> Contender:
        """Return a contender that starts with none of these files and folders in the page cache."""

        def run() -> Usage:
            self.drop_cache(*names)
            return contender()

        return run

    def baseline_program(self) -> Path:
        """Return the other release's `fountain`, for a case that cannot run without it."""
        if self.baseline is None:
            raise NotAsked("it needs --baseline")
        return self.baseline

    def check_same(self, first: str | Path, second: str | Path) -> None:
        replace(self, warming=0).run("cmp", first, second)

    def fountain(self, *arguments: Argument, ok: Collection[int] = (0,)) -> Usage:
        return self.run("fountain", *arguments, ok=ok)

    def run(self, *command: Argument, ok: Collection[int] = (0,)) -> Usage:
        """Run a command, discarding its output. An exit code not in `ok` fails the case."""
        return self.pipeline(command, ok=ok)[0]

    def pipeline(self, *commands: Sequence[Argument], ok: Collection[int] = (0,)) -> list[Usage]:
        """Run commands joined by pipes, and return the usage of each."""
        lines = [[program(str(name)), *map(str, rest)] for name, *rest in commands]
        if self.warming:
            machine.warm_memory(self.warming)
        with ExitStack() as stack:
            errors = stack.enter_context(tempfile.TemporaryFile())
            reports = [stack.enter_context(tempfile.TemporaryFile()) for _ in lines]
            processes: list[subprocess.Popen[bytes]] = []
            for line, report in zip(lines, reports, strict=True):
                source = processes[-1].stdout if processes else None
                process = subprocess.Popen(
                    [sys.executable, "-IS", _LAUNCHER, str(report.fileno()), *line],
                    stdin=source or subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL if line is lines[-1] else subprocess.PIPE,
                    stderr=errors,
                    pass_fds=[report.fileno()],
                    cwd=self.folder,
                )
                processes.append(stack.enter_context(process))
                if source:
                    source.close()
            codes = [process.wait() for process in processes]
            if any(code not in ok for code in codes):
                said = os.pread(errors.fileno(), 2000, 0).decode(errors="replace").strip()
                text = " | ".join(" ".join(line)[:200] for line in lines)
                raise Failed(f"{text} exited with {codes}: {said}")
            figures = [os.pread(report.fileno(), 100, 0).split() for report in reports]
        return [
            Usage(float(cpu if self.by_cpu else wall), int(peak) / MIB)
            for wall, cpu, peak in figures
        ]
