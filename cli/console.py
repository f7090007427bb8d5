"""All that a command prints: reports, warnings, errors and the progress bar."""

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

import click

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError, UsageError
from fountain.messages import Alert
from fountain.reports import Report
from fountain.storage import system
from fountain.storage.pipes import Pipe, is_pipe, open_pipe
from fountain.text import reason, show

from .hints import worded

Result = TypeVar("Result", bound=Report)
Lines = Callable[[Result], Iterable[str]]
"""Returns the text of a report."""


class Console:
    """A context manager, which clears the progress bar on leaving."""

    def __init__(self, threads: int | None, as_json: bool, quiet: bool, verbose: bool) -> None:
        self.threads = threads
        self.as_json = as_json
        self.quiet = quiet
        self.verbose = verbose
        self.data_on_stdout = False
        """If so, reports go to standard error."""
        self.unit = "B"
        self._bar: Any = None
        self._shows_progress = not quiet and system.is_terminal(2)
        self._json_sets: list[dict[str, Any]] = []
        if click_context := click.get_current_context(silent=True):
            click_context.find_root().obj = self  # for `main`, which reports a failure through it

    @classmethod
    def take(cls, arguments: dict[str, Any]) -> "Console":
        """Return the console for a command's arguments, and remove the common ones from them."""
        common = ("threads", "as_json", "quiet", "verbose")
        return cls(**{name: arguments.pop(name) for name in common})

    def __enter__(self) -> "Console":
        return self

    def __exit__(self, *_: object) -> None:
        self._clear_bar()

    def callbacks(self) -> dict[str, Any]:
        """Return a verb's `threads`, `progress` and `warn` arguments."""
        return {"threads": self.threads, "progress": self.progress, "warn": self.warn}

    def context(self, sync: bool = True, cluster: str | None = None) -> Context:
        """Return a context that reports to this console."""
        return Context(self.threads, sync, self.progress, self.warn, cluster)

    def progress(self, done: int, total: int | None) -> None:
        """Move the progress bar, if standard error is a terminal."""
        if not self._shows_progress:
            return
        if self._bar is None or done < self._bar.n:
            from tqdm import tqdm  # for start-up time

            self._clear_bar()
            divisor = 1024 if self.unit == "B" else 1000
            self._bar = tqdm(
                total=total, unit=self.unit, unit_scale=True, unit_divisor=divisor, leave=False
            )
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def _clear_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def say(self, line: str) -> None:
        """Print a line of the report, unless -q."""
        if not self.quiet:
            self.print(line)

    def print(self, text: str) -> None:
        """Print what was asked for, even with -q."""
        self._write(worded(text), to_stderr=self.data_on_stdout)

    def warn(self, message: str) -> None:
        """Print a warning, unless -q silences it."""
        if not self.quiet or isinstance(message, Alert):
            self.alert(message)

    def alert(self, message: str) -> None:
        """Print a warning that -q does not silence."""
        self._write(f"fountain: warning: {worded(message)}", to_stderr=True)

    def _write(self, text: str, to_stderr: bool) -> None:
        if self._bar is not None:
            self._bar.clear()
        stream = sys.stderr if to_stderr else sys.stdout
        if stream is not None:
            stream.write(text + "\n")
            stream.flush()

    def print_json(self, document: object, *, one_line: bool = False) -> None:
        """Print a JSON document."""
        import json  # for start-up time

        self.print(json.dumps(_as_unicode(document), indent=None if one_line else 2))

    def print_json_failure(self, message: str) -> None:
        """Print the document of a command that failed, with the sets that it finished."""
        self.print_json({"sets": self._json_sets, "error": message}, one_line=True)

    def report(
        self, outcomes: Iterable[Result | FountainError], lines: Lines[Result], whole: bool = False
    ) -> int:
        """Print each set's report or error as it comes, and return the worst exit code.

        Trouble is printed even under -q, so that cron sends mail: its first line, or all of it
        if it is a loss or `whole` is set.
        """
        worst = 0
        failures: list[str] = []
        for outcome in outcomes:
            self._clear_bar()
            worst = max(worst, outcome.exit_code)
            if isinstance(outcome, FountainError):
                for report in outcome.results:
                    self._print_report(cast(Result, report), lines)
                self._write(f"fountain: {worded(outcome)}", to_stderr=True)
                failures.append(worded(outcome))
                continue
            self._print_report(outcome, lines)
            if outcome.exit_code and self.quiet and not self.as_json:
                text = [worded(line) for line in lines(outcome)]
                if not whole and outcome.exit_code < NotEnoughDataError.exit_code:
                    text = text[:1]
                if text:
                    self._write("\n".join(text), to_stderr=True)
            if outcome.exit_code > 1 and self.as_json:
                failures.append(worded(next(iter(lines(outcome)), "a set is lost")))
        if self.as_json:
            error = {"error": "\n".join(failures)} if failures else {}
            self.print_json({"sets": self._json_sets, **error})
        return worst

    def _print_report(self, report: Result, lines: Lines[Result]) -> None:
        if self.as_json:
            self._json_sets.append(report.as_json())
        elif not self.quiet:
            for line in lines(report):
                self.print(line)

    def stdin(self, carrying: str) -> Pipe:
        """Return standard input. Raises UsageError if it is a terminal."""
        if system.is_terminal(0):
            raise UsageError(f"standard input is a terminal; pipe {carrying} in, or name a file")
        return standard(0, "rb", "standard input")

    def stdout(self, packets: bool) -> Pipe:
        """Return standard output for data, and send reports to standard error from now on."""
        if packets and system.is_terminal(1):
            raise UsageError("packets are not written to a terminal; redirect them, or use -o DIR")
        self.data_on_stdout = True
        return standard(1, "wb", "standard output")

    def given(self, sources: Sequence[str]) -> list[str | Pipe]:
        """Return the SOURCE arguments, with `-` and named pipes opened."""
        return [self._open_source(source) for source in dict.fromkeys(sources)]

    def _open_source(self, source: str) -> str | Pipe:
        if source == "-":
            return self.stdin("packets")
        return away_from_terminal(open_pipe(source, "rb")) if is_pipe(source) else source


def away_from_terminal(pipe: Pipe) -> Pipe:
    """Return a pipe for packets that was opened by its name, unless that is a terminal's."""
    if pipe.fd is not None and system.is_terminal(pipe.fd):
        raise UsageError(f"{show(pipe.path)} is a terminal, which carries no packets")
    return pipe


def standard(fd: int, mode: str, name: str) -> Pipe:
    """Return a standard descriptor as a pipe, whatever it is."""
    try:
        return Pipe(open(fd, mode, buffering=0, closefd=False), name)
    except OSError as error:
        raise StorageError(f"cannot use {name}: {reason(error)}") from error


def _as_unicode(value: object) -> object:
    """Return names as UTF-8 in every locale. Any other byte stays a lone surrogate (PEP 383)."""
    if isinstance(value, str) and not value.isascii():
        return value.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    if isinstance(value, dict):
        return {key: _as_unicode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_unicode(item) for item in value]
    return value
