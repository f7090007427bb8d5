"""The laboratory's option types. A list is `a,b,c`, `first:last:step`, or both."""

import re
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import click

from fountain.arguments import Percent
from fountain.codes import NAMES, degrees
from fountain.errors import UsageError
from fountain.lab import cascade, channels
from fountain.lab.kernels import trials
from fountain.lab.sweep import MAX_POINTS
from fountain.text import show

from . import mistakes, values
from .options import Function, Parsed, parse_code

Number = TypeVar("Number", int, float)

HELP = {
    "burst": "With --loss: the mean length of a run of losses, or of the bad state.",
    "good_loss": "With --burst: the loss in the good state.  [default: 0]",
    "bad_loss": "With --burst: the loss in the bad state.  [default: 100%]",
    "trace": "Replay recorded losses: flags (1 is lost), sequence numbers, or ping's output.",
    "hops": "Links in a row, each with these losses.  [default: 1]",
    "recode": "What a relay between hops does: none, chunks (mix) or stream (top up).",
    "symbol_loss": "Chance that each symbol inside a packet is erased.",
    "inner": "Parity symbols in each packet.  [default: 0]",
    "inner_code": "The code inside a packet.  [default: derivative]",
    "symbols": "Data symbols in each packet.  [default: as encode chooses, 57 at 10+4]",
}
"""The help of the options that `simulate` takes as lists and `optimize` as single values."""


def _items(text: str) -> list[str]:
    return text.strip("[]() \r\n").strip(",;").split(";" if ";" in text else ",")


def numbers(text: str, parse: Callable[[str], Number], step: Number) -> list[Number]:
    """Parse a list whose items may be ranges, with both ends included."""
    found: list[Number] = []
    for item in _items(text):
        ends = [parse(part) for part in item.split(":")]
        first, last = ends[0], ends[1] if len(ends) > 1 else ends[0]
        by = ends[2] if len(ends) > 2 else step
        if len(ends) > 3 or last < first or by <= 0:
            raise ValueError(f"'{item}' is not a range; write FIRST:LAST:STEP, going up")
        steps = (last - first) / by + 1e-9
        if len(found) + steps >= MAX_POINTS:
            raise ValueError(f"'{text}' has more than {MAX_POINTS:,} values")
        found += [first] + [round(first + i * by, 12) for i in range(1, int(steps) + 1)]
    return list(dict.fromkeys(found))


def _parse_whole(text: str) -> int:
    if re.fullmatch(r"0\d\d", text.strip()):  # the second half of 1,000
        raise ValueError(f"'{text}' is not a whole number; in a list, a comma separates values")
    try:
        return values.parse_count(text)
    except ValueError as error:
        raise ValueError(f"{error}; a list is like 10,20 or 10:50:5") from None


def parse_shares(text: str) -> list[float]:
    """Parse a list of shares. `0,05` and `0,5%` could each be one share, and are refused."""
    if re.search(r"(?<![\d.e/-])\d+,\d+ ?%?(?![\d.e/])", text):
        raise ValueError(f"'{text}' is ambiguous; write a decimal point, or a list like 0%,5%")
    return numbers(text, values.parse_share, 0.01)


def _parse_percents(text: str) -> list[float]:
    return [Percent(each) for each in numbers(text, values.parse_percent, 1.0)]


def _mistake_in_shares(text: str, shares: list[float]) -> str | None:
    return mistakes.in_share(text, shares[0])


def parse_degrees(text: str | None) -> list[str]:
    """Split a list of forms before each form's name, and expand ranges. A path stays whole."""
    if text is None:
        return []
    name = rf"\s*(?:{re.escape(degrees.PARITY)})?(?:{'|'.join(degrees.FORMS)})\s*(?:[:,]|$)"
    if not re.match(name, text, re.IGNORECASE):
        return [text]
    forms = re.split(rf",(?={name})", text, flags=re.IGNORECASE)
    return list(chain.from_iterable(map(_degree_range, forms)))


def _degree_range(form: str) -> list[str]:
    """Expand `fixed:1:20`, `poisson:0:9:0.5` or `binomial:0.1:0.9:0.1` into forms."""
    name, _, rest = form.partition(":")
    if ":" not in rest:
        return [form]
    try:
        if name.strip().lower().endswith("binomial"):
            parameters = numbers(rest, values.parse_share, 0.05)
        else:
            parameters = numbers(rest, values.parse_number, 1.0)
    except ValueError as error:
        raise UsageError("--degree: {cause}", cause=show(str(error))) from None
    return [f"{name}:{parameter:.12g}" for parameter in parameters]


def _names(parse: Callable[[str], str]) -> Parsed:
    return Parsed("list", lambda text: [parse(item) for item in _items(text)])


def option(*names: str, **settings: Any) -> Callable[[Function], Function]:
    """Return an option that takes a list, to which each use of the option adds."""

    def joined(ctx: click.Context, _: click.Parameter, lists: tuple[list[Any], ...]) -> list[Any]:
        return list(chain.from_iterable(lists))

    return click.option(*names, multiple=True, callback=joined, **settings)


_parse_decoder = partial(values.parse_name, kind="decoder", names=trials.DECODERS)
_parse_recoding = partial(values.parse_name, kind="recoding", names=channels.RECODINGS)

WHOLES = Parsed("list", partial(numbers, parse=_parse_whole, step=1))
LENGTH = Parsed("length", values.parse_number)
LENGTHS = Parsed("list", partial(numbers, parse=values.parse_number, step=1.0))
SHARES = Parsed("list", parse_shares, _mistake_in_shares)
PERCENTS = Parsed("list", _parse_percents)
CODES = _names(parse_code)
CODES_OR_ALL = _names(partial(values.parse_name, kind="code", names=(*NAMES, "all")))
DECODER = Parsed("name", _parse_decoder)
DECODERS = _names(_parse_decoder)
RECODING = Parsed("name", _parse_recoding)
RECODINGS = _names(_parse_recoding)
SCHEMES = _names(partial(values.parse_name, kind="part of the cascade", names=cascade.SCHEMES))
