"""Parses the values that people type: counts, sizes, rates, shares, durations, ranges and paths.

Numbers are plain ASCII, with a decimal point. A parser raises ValueError with a message for the
user if the text is malformed or ambiguous. `mistakes.py` has the warnings about values that parse.
"""

import os
import re
from typing import NamedTuple

from fountain.arguments import Percent
from fountain.storage import system

_LARGEST = 1 << 62
_NUMBER = r"\+?(?:\d[\d_]{0,40}(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,3})?"
_SIZE = (
    rf"(?P<number>{_NUMBER}) ?(?:(?P<prefix>[kmgtp])(?P<binary>i)?)?"
    r"(?P<unit>bits?|bytes?|b)?(?P<per_second>/s|/sec|(?<=[bts])ps)?"
)
_SECONDS_IN = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 7 * 86400),
}


class PercentOrSize(NamedTuple):
    """An amount given as a percentage of something or in bytes. Exactly one field is not None."""

    percent: float | None = None
    size: int | None = None


class ByteRange(NamedTuple):
    """The bytes from `start` up to, but not including, `end`. None is the end of the file."""

    start: int
    end: int | None


def _match(pattern: str, text: str, expected: str) -> re.Match[str]:
    if match := re.fullmatch(pattern, text.strip(), re.ASCII | re.IGNORECASE):
        return match
    advice = ", with no comma" if "," in text else "" if text.isascii() else ", in ASCII"
    raise ValueError(f"'{text}' is not {expected}{advice}")


def _value(number: str, unit: float = 1, whole: bool = False) -> float:
    """Return a matched number times its unit. `1.000` is refused if it must be `whole`."""
    if whole and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number):
        raise ValueError(f"'{number}' is ambiguous; write {number.replace('.', '')}")
    value = float(number.replace("_", "")) * unit
    if value >= _LARGEST:
        raise ValueError(f"'{number}' is too large")
    return value if value.is_integer() else float(f"{value:.15g}")


def parse_number(text: str) -> float:
    """Parse a number that is not negative."""
    return _value(_match(_NUMBER, text, "a number; write it like 4 or 2.5")[0])


def parse_count(text: str) -> int:
    """Parse a whole number, such as `1000` or `1e3`. Its user checks the bounds."""
    number = _match(rf"(-?\d{{1,40}})|{_NUMBER}", text, "a whole number; write it like 1000")
    if number[1]:
        return int(number[1])  # exact, which a float is not for a 64-bit seed
    if (value := _value(number[0], whole=True)) % 1:
        raise ValueError(f"'{text}' is not a whole number")
    return int(value)


def parse_counts(text: str) -> tuple[int, ...]:
    """Parse a list such as `11,73,140` or `(11, 73, 140)`."""
    if not re.fullmatch(r"[(\[ ]*\d[\d,; ]*[)\]]?", text.strip(), re.ASCII):
        raise ValueError(f"'{text}' is not a list of numbers like 11,73,140")
    return tuple(map(parse_count, re.findall(r"\d+", text)))


def parse_size(text: str, expected: str = "a size; write it like 4096, 64K or 4.7GB") -> int:
    """Parse bytes. `64K` and `64KiB` are in powers of 1,024, and `64kB` in powers of 1,000."""
    size = _match(_SIZE, text, expected)
    unit, power = size["unit"] or "", " kmgtp".index((size["prefix"] or " ").lower())
    in_bits = unit.lower().startswith("bit") or f"{unit}{size['per_second']}" == "bps"
    if unit == "b" and power and not in_bits and (size["prefix"].isupper() or size["per_second"]):
        stem = text.strip()[: size.start("unit")]
        raise ValueError(f"'{text}' is ambiguous; write {stem}B for bytes, or {stem}bit")
    scale = (1000 if unit and not size["binary"] else 1024) ** power
    value = _value(size["number"], scale / 8 if in_bits else scale, whole=not power)
    if abs(value - round(value)) > value / 100:
        raise ValueError(f"'{text}' is not a whole number of bytes; is a unit such as M missing?")
    return round(value)


def parse_rate(text: str) -> int:
    """Parse bytes a second: a size, or bits in powers of 1,000, as in `900Mbit` or `1 Gbps`."""
    return parse_size(text, "a rate; write it like 10M for MiB a second, or 900Mbit")


def _percent(text: str, example: str) -> tuple[float, bool]:
    """Return the percentage in `5%` or `1/20` and True, or a bare number and False."""
    pattern = f"({_NUMBER}) ?(?:(%)|/ ?({_NUMBER}))?"
    number, sign, divisor = _match(pattern, text, f"a share; write it like {example}").groups()
    if divisor and not _value(divisor, whole=True):
        raise ValueError(f"'{text}' divides by zero")
    return _value(number, 100 / _value(divisor) if divisor else 1), bool(sign or divisor)


def parse_percent(text: str, example: str = "30 or 30%") -> Percent:
    """Parse a percentage: `30`, `30%` and `3/10` are 30. `0.3` is ambiguous, and is refused."""
    value, is_marked = _percent(text, example)
    if 0 < value < 1 and not is_marked:
        raise ValueError(f"'{text}' is ambiguous; write {value * 100:g}% or {value:g}%")
    return Percent(value)


def parse_share(text: str) -> float:
    """Parse a share of a whole, or a chance: `0.05`, `5%` and `1/20` are 0.05."""
    value, is_marked = _percent(text, "0.05, 5% or 1e-6")
    if value > (100 if is_marked else 1):
        advice = f"; did you mean {value:g}%?" if value <= 100 else ""
        raise ValueError(f"'{text}' is more than all{advice}")
    return float(f"{value / 100:.15g}") if is_marked else value


def parse_percent_or_size(text: str) -> PercentOrSize:
    """Parse a percentage, as in `10` or `10%`, or a size, which must have a unit, as in `2G`."""
    if re.search(r"\d ?[kmgtpb]", text, re.IGNORECASE):
        return PercentOrSize(size=parse_size(text))
    return PercentOrSize(percent=parse_percent(text, "10 or 10%, or a size like 2G"))


def parse_duration(text: str) -> float:
    """Parse seconds: `90`, `0.2`, `200ms`, `30min`, `2h`, `1h30m` or `1:30:00`."""
    if clock := re.fullmatch(r"(\d{1,9}):([0-5]\d)(?::([0-5]\d))?", text.strip(), re.ASCII):
        first, second, third = clock.groups()
        if third is None:
            raise ValueError(f"'{text}' is ambiguous; write {first}h{second}m or {first}m{second}s")
        return 3600.0 * int(first) + 60 * int(second) + int(third)
    term = f"({_NUMBER}) ?({'|'.join(_SECONDS_IN)})(?![a-z]) ?"
    _match(f"{_NUMBER}|(?:{term})+", text, "a duration; write it like 90, 0.2, 200ms, 30min or 2h")
    terms = re.findall(term, text.lower()) or [(text, "s")]
    return sum(_value(number, _SECONDS_IN[unit]) for number, unit in terms)


def parse_byte_range(text: str) -> ByteRange:
    """Parse `START-END`, which excludes END. Each is a size, and either may be left out."""
    ends = re.split(r"(?<![eE])-|:|\.\.", text.strip())
    if len(ends) != 2:
        raise ValueError(f"'{text}' is not a range; write START-END, like 0-4096, 1G-2G or 1G-")
    start = parse_size(ends[0]) if ends[0] else 0
    end = parse_size(ends[1]) if ends[1] else None
    if end is not None and end < start:
        raise ValueError(f"'{text}' ends before it starts; END is an offset, not a length")
    return ByteRange(start, end)


def parse_set_id(text: str) -> int:
    """Parse up to 16 hexadecimal digits."""
    expected = "a set id, which has up to 16 hexadecimal digits"
    return int(_match(r"(0x)?[0-9a-f]{1,16}", text, expected)[0], 16)


def parse_name(text: str, kind: str, names: tuple[str, ...]) -> str:
    """Return the one of `names` that the text spells, whatever its case and word separators."""
    name = re.sub("[ _]", "-", text.strip().lower())
    if name not in names:
        raise ValueError(f"there is no {kind} '{text}'; choose from {', '.join(names)}")
    return name


def parse_path(text: str) -> str:
    """Expand a leading `~`, which a shell leaves in `--output=~/x` and in quotes.

    A file or folder that really has that name is meant instead. A trailing `/` is kept, since it
    says that an output is a folder.
    """
    first_part = text.partition("/")[0]
    if first_part.startswith("~") and not os.path.lexists(first_part):
        return os.path.expanduser(text)
    return system.plain_path(text)
