"""Option types and the options that several commands share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])

CODES = ("derivative", "bardis", "lt", "hybrid", "equal-weight")
_NUMBER = r"(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?"


def parse_size(text: str) -> int:
    """`4096`, `64k`, `64K`, `64KiB`, `1.5M`, in powers of 1024. A rate may end in `/s`."""
    match = re.fullmatch(rf"({_NUMBER}) ?(?:([kmgt])i?)?b?(?:/s)?", text.strip().lower())
    if match is None:
        raise ValueError(f"'{text}' is not a size; write it like 4096, 64K or 1.5M")
    size: float = float(match[1]) * 1024 ** (" kmgt".index(match[4] or " "))
    if size >= 1 << 62:
        raise ValueError(f"'{text}' is too large")
    return round(size)


def _number_and_sign(text: str, example: str) -> tuple[float, bool]:
    plain = text.strip().lower()
    if not re.fullmatch(r"[1-9]\d*,\d{3} ?%?", plain):  # a decimal comma, unless it could be 1,000
        plain = plain.replace(",", ".")
    match = re.fullmatch(rf"({_NUMBER}) ?(%?)", plain)
    if match is None:
        raise ValueError(f"'{text}' is not a rate; write it like {example}")
    return float(match[1]), bool(match[4])


def parse_percent(text: str) -> float:
    """`30` and `30%` are 30. A bare number below 1 could be either, and is refused."""
    value, signed = _number_and_sign(text, "30 or 30%")
    if 0 < value < 1 and not signed:
        raise ValueError(f"'{text}' is ambiguous; write {value * 100:g}% or {value:g}%")
    return value


def parse_share(text: str) -> float:
    """`0.05` and `5%` are 0.05."""
    value, signed = _number_and_sign(text, "0.05 or 5%")
    if value > (100 if signed else 1):
        raise ValueError(
            f"'{text}' is more than all" + ("" if signed else f"; did you mean {value:g}%?")
        )
    return float(f"{value / 100:.15g}") if signed else value


def parse_seconds(text: str) -> float:
    match = re.fullmatch(rf"({_NUMBER}) ?(ms|s)?", text.strip().lower().replace(",", "."))
    if match is None:
        raise ValueError(f"'{text}' is not a time; write it like 2, 0.5 or 200ms")
    return float(match[1]) / (1000 if match[4] == "ms" else 1)


def parse_set_id(text: str) -> int:
    if not re.fullmatch(r"(0x)?[0-9a-f]{1,16}", text.strip().lower()):
        raise ValueError(f"'{text}' is not a set id, which has up to 16 hexadecimal digits")
    return int(text, 16)


def parse_numbers(text: str) -> tuple[int, ...]:
    words = text.strip("() ").replace(",", " ").split()
    if not words or not all(word.isdecimal() for word in words):
        raise ValueError(f"'{text}' is not a list of numbers like 11,73,140")
    return tuple(map(int, words))


def parse_code(text: str) -> str:
    name = text.strip().lower().replace("_", "-")
    if name not in CODES:
        raise ValueError(f"there is no code '{text}'; choose from {', '.join(CODES)}")
    return name


class Parsed(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A type whose parser raises ValueError with the message for the user."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


SIZE = Parsed("size", parse_size)
PERCENT = Parsed("percent", parse_percent)
SHARE = Parsed("p", parse_share)
SECONDS = Parsed("seconds", parse_seconds)
SET_ID = Parsed("hex", parse_set_id)
CODE = Parsed("name", parse_code)
PATH = click.Path(readable=False)
"""Only for completion: the library says what is wrong with a path."""


class _Output(click.Path):
    """Standard output's other names are `-`, so that no report is mixed into the data."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return "-" if value in ("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1") else value


OUTPUT = _Output()


def together(*decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """Several options as one decorator, in the order given."""

    def decorate(function: Function) -> Function:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def example(*lines: str) -> str:
    """The end of a command's help."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def once(ctx: click.Context, _: click.Parameter, values: tuple[str, ...]) -> str | None:
    """For a `multiple` option of which click would otherwise drop all values but the last."""
    if len(set(values)) > 1:
        raise click.BadParameter("it takes one value; run the command once for each")
    return values[0] if values else None


common = together(
    click.option(
        "--threads", type=int, metavar="N", help="Threads to use.  [default: the cores, up to 8]"
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the report as JSON."),
    click.option("-q", "--quiet", is_flag=True, help="Print only errors."),
    click.option("-v", "--verbose", is_flag=True, help="Print more detail."),
)
"""Passes `threads`, `as_json`, `quiet` and `verbose`, which are the arguments of Console."""

code_details = together(
    click.option(
        "--components",
        type=int,
        metavar="W",
        help="derivative: parts in a block, 2 to 8.  [default: 8]",
    ),
    click.option(
        "--derivatives",
        type=Parsed("list", parse_numbers),
        help="derivative, with -k 2: Gabrielyan's numbers, such as 11,73,140.",
    ),
    click.option(
        "--degree",
        metavar="FORM",
        help="lt: robust:C,DELTA, ideal, fixed:D, binomial:T, poisson:L, dense, or a file.",
    ),
    click.option(
        "--systematic/--no-systematic",
        default=True,
        help="lt: send the data as it is first, or never.",
    ),
    click.option(
        "--weight", type=int, metavar="W", help="equal-weight: the odd weight of a column."
    ),
    click.option(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="Which draw of a random code.  [default: 0]",
    ),
)
"""The keywords of `registry.design`."""

sources = together(
    click.argument("sources", nargs=-1, required=True, type=PATH, metavar="SOURCE..."),
    click.option(
        "--set",
        "wanted",
        metavar="NAME_OR_ID",
        multiple=True,
        callback=once,
        help="Handle only this set.",
    ),
)
no_sync = click.option(
    "--no-sync",
    "sync",
    flag_value=False,
    default=True,
    help="Do not wait for outputs to reach the disk.",
)
cluster = click.option(
    "--cluster", metavar="ADDRESS", help="Run one task for each set on this Dask scheduler."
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
