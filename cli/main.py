"""The `fountain` command: finds the subcommand, and turns errors and signals into exit codes."""

import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from types import FrameType
from typing import Any

import click

from fountain import __version__
from fountain.errors import BUG, FountainError, StorageError, UsageError
from fountain.storage import system
from fountain.text import reason, show

from .hints import worded

JOBS = {
    "Chunks and streams": {
        "encode": "Split files or folders into data and repair chunks, or a stream.",
        "decode": "Rebuild files from chunks or a stream.",
        "verify": "Say whether each set is intact, degraded or lost.",
        "repair": "Rewrite missing and damaged chunks, or protected files.",
        "extend": "Add repair chunks to a set.",
        "recode": "Mix new chunks from any that are held, or relay a stream.",
        "ls": "List what is stored or protected, without reading it.",
        "info": "Describe the sets in some sources, quickly.",
        "rm": "Remove a set from all its places.",
    },
    "Archives (verify, repair, decode, ls and info take repair files too)": {
        "protect": "Write repair data beside files that stay as they are.",
        "scrub": "Look for rot, a share at a time, and pass over edits.",
        "status": "Say where each archive and set stands, without reading it.",
    },
    "Links": {
        "send": "Send files, folders or a live feed over a one-way link.",
        "receive": "Receive files, folders or a live feed from a one-way link.",
    },
    "The laboratory": {
        "simulate": "Measure how often a code survives a lossy channel.",
        "optimize": "Find the best lt degrees, or the fewest repairs that are safe.",
    },
}
"""Each command with its summary, under the headings that the help gives them."""
COMMANDS = {name: summary for job in JOBS.values() for name, summary in job.items()}

_SIGPIPE = 13
_OTHER_TOOLS_WORDS = {
    "create": "protect",
    "sync": "protect",
    "check": "verify",
    "fix": "repair",
    "split": "encode",
    "join": "decode",
    "restore": "decode",
    "extract": "decode",
    "list": "ls",
    "remove": "rm",
    "delete": "rm",
}


class _Commands(click.Group):
    """Imports a subcommand only when it is used, which keeps start-up short."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f".{cmd_name}", __package__).command
        command.short_help = COMMANDS[cmd_name]
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for job, summaries in JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), text) for name, text in summaries.items()])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            raise click.UsageError(f"there is no command '{args[0]}'; {_guess(args[0])}", ctx)
        return super().resolve_command(ctx, args)


def _guess(word: str) -> str:
    """Return advice for a word that is no command."""
    from difflib import get_close_matches  # for start-up time

    near = [_OTHER_TOOLS_WORDS[word]] if word in _OTHER_TOOLS_WORDS else []
    near = near or get_close_matches(word, COMMANDS, 1)
    return f"did you mean `fountain {near[0]}`?" if near else f"try {', '.join(COMMANDS)}"


def _version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        from fountain.kernels.xor import kernel_name

        formats = "writes format version 1 and repair file version 3"
        click.echo(f"fountain {__version__} ({formats}, {kernel_name()} kernel)")
        ctx.exit()


@click.group(
    "fountain",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  fountain encode photos.tar\n  fountain decode chunks/",
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and the kernel in use, and exit.",
)
def command() -> None:
    """Split a file into data and repair chunks, and rebuild it from any sufficient subset.

    \b
    Exit status:
      0      done; for verify, nothing is missing or damaged
      1      the data is safe but degraded
      2      wrong or ambiguous usage
      3      not enough data, or none found
      4      I/O error or refusal
      70     a bug in fountain
      128+n  ended by signal n, a closed pipe included
    """


class _Signalled(BaseException):
    """Unwinds the stack, so that drafts are discarded before the signal takes effect."""

    def __init__(self, number: int) -> None:
        self.number = number


def _unwind(number: int, _: FrameType | None) -> None:
    _handle_signals(signal.SIG_DFL)  # a second one kills, which is safe too
    raise _Signalled(number)


def _handle_signals(handler: Callable[[int, FrameType | None], None] | signal.Handlers) -> None:
    for number in system.stopping_signals:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)


def _prepare_process() -> None:
    _handle_signals(_unwind)
    system.let_signals_interrupt()
    system.lift_limits()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(  # type: ignore[union-attr]
                encoding=system.output_encoding, errors="backslashreplace", newline="\n"
            )


def _run(arguments: list[str]) -> int:
    """Run a command line, report any failure, and return the exit code."""
    context = None
    try:
        if "_FOUNTAIN_COMPLETE" in os.environ:
            command.main(arguments, "fountain")
        # Not through `main`, where click would turn a closed pipe into exit code 1.
        with command.make_context("fountain", list(arguments)) as context:
            code = int(command.invoke(context) or 0)
        if context.obj is not None and context.obj.data_on_stdout:
            _confirm_stdout()
        return code
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return UsageError.exit_code
    except Exception as error:
        if system.is_broken_pipe(error, 1):
            raise _Signalled(_SIGPIPE) from None
        message, code = _explain(error)
        if code == BUG and os.environ.get("FOUNTAIN_TRACEBACK"):
            raise
    with suppress(OSError):
        click.echo(f"fountain: {message}", err=True)
        _print_json_failure(message, context and context.obj, arguments)
    return code


def _confirm_stdout() -> None:
    """Raise if data on standard output was not stored. Some file systems say so only on close."""
    try:
        os.close(os.dup(1))
    except OSError as error:
        raise StorageError(f"cannot write standard output: {reason(error)}") from error


def _explain(error: Exception) -> tuple[str, int]:
    """Return the message and the exit code for an exception."""
    if isinstance(error, click.ClickException):
        context = error.ctx if isinstance(error, click.UsageError) else None
        path = context.command_path if context else "fountain"
        return f"{show(error.format_message())}\nsee `{path} --help`", UsageError.exit_code
    if isinstance(error, FountainError):
        return worded(error), error.exit_code
    if isinstance(error, OSError):
        subject = f"{show(str(error.filename))}: " if error.filename else ""
        return subject + reason(error), StorageError.exit_code
    if _is_out_of_memory(error):
        advice = "try --threads 1, or a smaller -k or --packet-size"
        return f"out of memory; {advice}", StorageError.exit_code
    advice = "this is a bug; FOUNTAIN_TRACEBACK=1 shows where"
    return f"internal error: {show(repr(error))}\n{advice}", BUG


def _is_out_of_memory(error: Exception) -> bool:
    """Return True for each of the ways in which Python reports a limit on memory."""
    if isinstance(error, ImportError):
        return "failed to map" in str(error) or "annot allocate" in str(error)
    if isinstance(error, RuntimeError):
        return "can't start new thread" in str(error) or "can't allocate" in str(error)
    return isinstance(error, MemoryError)


def _print_json_failure(message: str, console: Any, arguments: list[str]) -> None:
    """Print a JSON document for a failure, if one was asked for. `console` is the command's."""
    if console is None and "--json" in arguments:
        from .console import Console  # for start-up time

        console = Console(None, as_json=True, quiet=False, verbose=False)
        console.data_on_stdout = any(pair == ("-o", "-") for pair in pairwise(arguments))
    if console is not None and console.as_json:
        console.print_json_failure(message)


def main() -> None:
    try:
        _prepare_process()
        code = _run(sys.argv[1:])
        _handle_signals(signal.SIG_DFL)
    except _Signalled as signalled:
        code = 128 + signalled.number
    try:
        sys.stdout.flush()
    except (OSError, AttributeError):  # already reported; Python would report it again on leaving
        os.dup2(system.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(code)
