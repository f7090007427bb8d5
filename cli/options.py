"""The option types, and the options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from fountain import codes
from fountain.storage import system
from fountain.text import show

from . import mistakes, values

Function = TypeVar("Function", bound=Callable[..., Any])


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """An option type made of a parser from `values` and a check from `mistakes`.

    The check's warning is silenced by -q, unless it is `urgent`.
    """

    def __init__(
        self,
        name: str,
        parse: Callable[[str], Any],
        find_mistake: Callable[[str, Any], str | None] | None = None,
        urgent: bool = False,
    ) -> None:
        self.name = name
        self._parse = parse
        self._find_mistake = find_mistake
        self._urgent = urgent

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):
            return value
        try:
            parsed = self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)
        if self._find_mistake and param and ctx and not ctx.resilient_parsing:
            mistake = self._find_mistake(value, parsed)
            if mistake and (self._urgent or ctx.params.get("quiet") is not True):
                flag = f"{param.opts[-1]} " if isinstance(param, click.Option) else ""
                click.echo(f"fountain: warning: {flag}{show(value)} {show(mistake)}", err=True)
        return parsed


class _Path(Parsed):
    """A path or URL. It is not looked at here: the library says what is wrong with it."""

    def shell_complete(self, ctx: click.Context, param: click.Parameter, incomplete: str) -> Any:
        return click.Path().shell_complete(ctx, param, incomplete)


def parse_code(text: str) -> str:
    """Parse the name of a code."""
    return values.parse_name(text, "code", codes.NAMES)


def _parse_output(text: str) -> str:
    """Return `-` for standard output's other names, so that no report is mixed into the data."""
    if text in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"):
        return "-"
    return values.parse_path(text)


def paths_argument(
    name: str, metavar: str, required: bool = False
) -> Callable[[Function], Function]:
    """Return the argument for a command's paths. Where no shell expands patterns, it does."""

    def expand(_: click.Context, __: click.Parameter, paths: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(found for path in paths or () for found in system.expand_pattern(path))

    return click.argument(
        name, nargs=-1, required=required, type=PATH, metavar=metavar, callback=expand
    )


COUNT = Parsed("n", values.parse_count)
SIZE = Parsed("size", values.parse_size)
RATE = Parsed("rate", values.parse_rate, mistakes.in_rate)
PERCENT = Parsed("percent", values.parse_percent)
PERCENT_OR_SIZE = Parsed("percent|size", values.parse_percent_or_size)
SHARE = Parsed("p", values.parse_share, mistakes.in_share)
TARGET = Parsed("p", values.parse_share, mistakes.in_target, urgent=True)
DURATION = Parsed("time", values.parse_duration)
BYTE_RANGE = Parsed("start-end", values.parse_byte_range, mistakes.in_byte_range)
SET_ID = Parsed("hex", values.parse_set_id)
CODE = Parsed("name", parse_code)
PATH = _Path("path", values.parse_path, mistakes.in_path)
OUTPUT = _Path("path", _parse_output, mistakes.in_path)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """Combine several options into one decorator, in the order given."""

    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def example(*lines: str) -> str:
    """Return the examples that end a command's help."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def once(ctx: click.Context, _: click.Parameter, given: tuple[str, ...]) -> str | None:
    """Refuse different values for one option, of which click would keep only the last."""
    if len(set(given)) > 1:
        raise click.BadParameter("it takes one value; run the command once for each")
    return given[0] if given else None


common = together(
    click.option(
        "--threads", type=COUNT, metavar="N", help="Threads to use.  [default: the cores, up to 8]"
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the report as JSON."),
    click.option("-q", "--quiet", is_flag=True, is_eager=True, help="Print only errors."),
    click.option("-v", "--verbose", is_flag=True, help="Print more detail."),
)
"""Passes `threads`, `as_json`, `quiet` and `verbose`, which are the arguments of Console.

-q is eager so that it is known when the other options are parsed, which may warn.
"""

code_details = together(
    click.option(
        "--components",
        type=COUNT,
        metavar="W",
        help="derivative: parts in a block, 2 to 16.  [default: 8, more above 256 chunks]",
    ),
    click.option(
        "--derivatives",
        type=Parsed("list", values.parse_counts),
        help="derivative, with -k 2: Gabrielyan's numbers, such as 11,73,140.",
    ),
    click.option(
        "--degree",
        type=PATH,
        metavar="FORM",
        help="lt: robust:C,DELTA, ideal, fixed:D, binomial:T, poisson:L, dense, or a file.",
    ),
    click.option(
        "--systematic/--no-systematic",
        default=True,
        help="lt: send the data as it is first, or never.",
    ),
    click.option(
        "--weight", type=COUNT, metavar="W", help="equal-weight: the odd weight of a column."
    ),
    click.option(
        "--seed",
        type=COUNT,
        default=0,
        metavar="N",
        help="Which draw of a random code.  [default: 0]",
    ),
)
"""The keywords of `registry.from_options`."""

no_sync = click.option(
    "--no-sync",
    "sync",
    flag_value=False,
    default=True,
    help="Do not wait for outputs to reach the disk.",
)
cluster = click.option(
    "--cluster", metavar="ADDRESS", help="Give the work to the workers of this Dask scheduler."
)
base = click.option(
    "--base", type=PATH, metavar="DIR", help="Repair files: where the protected files are now."
)


def _no_pipe(ctx: click.Context, _: click.Parameter, dests: tuple[str, ...]) -> tuple[str, ...]:
    if "-" in dests or "" in dests:
        raise click.BadParameter("chunks go to a folder or URL")
    return dests


new_chunks = click.option(
    "-o",
    "--output",
    "dest",
    multiple=True,
    type=PATH,
    metavar="DEST",
    callback=_no_pipe,
    help="Where new chunks go.  [default: the source folder that holds fewest]",
)
