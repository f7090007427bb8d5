"""Warnings about values that parse but are surely not what was meant.

Each function takes the text as typed and its parsed value, and returns a warning or None.
"""

import os
import re

from fountain.text import counted

from .values import ByteRange

_SLOWEST_RATE = 1024


def in_rate(text: str, value: int) -> str | None:
    """Warn of a bare number that is too small to be a rate."""
    if 0 < value < _SLOWEST_RATE and text.strip().isdecimal():
        return f"is {counted(value, 'byte')} a second; is a unit such as M or Mbit missing?"
    return None


def in_share(text: str, value: float) -> str | None:
    """Warn of a bare 1, which is everything."""
    return "is 100%; for one in a hundred write 1%" if text.strip() == "1" else None


def in_target(text: str, value: float) -> str | None:
    """Warn of a chance of success given where the chance of failure is asked for."""
    if value <= 0.5:
        return None
    warning = f"accepts failure {100 * value:.12g}% of the time"
    if value == 1:
        return f"{warning}; give the chance of failure, such as 1e-6"
    return f"{warning}; for that chance of success write {100 * (1 - value):.6g}%"


def in_byte_range(text: str, value: ByteRange) -> str | None:
    """Warn of an empty range, and of `1-2G`, where the unit belongs to the end alone."""
    if value.start == value.end:
        return "is empty, since a range does not include its end"
    ends = re.fullmatch(r"([1-9]\d{0,2})-([\d.]+)( ?[a-z]+)", text.strip(), re.IGNORECASE)
    return (
        ends
        and f"starts at byte {value.start}; did you mean {ends[1]}{ends[3]}-{ends[2]}{ends[3]}?"
    )


def in_path(text: str, value: str) -> str | None:
    """Warn of a name that a shell should have expanded, or that ends in a carriage return."""
    first_part = value.partition("/")[0]
    if first_part == "~":
        return "is in the folder named ~ here, not in your home folder"
    if re.fullmatch(r"\$[A-Z_]+|\$\{\w+\}", first_part) and not os.path.lexists(first_part):
        return f"is taken literally: the shell did not expand {first_part}"
    if value.endswith("\r") and not os.path.lexists(value):
        return "ends in a carriage return; does a script have Windows line endings?"
    return None
