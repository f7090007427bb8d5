"""How a recoded packet, a mix, says what it is made of.

It has one row of bits for each component. Bit j * components + c stands for component c of data
block j, and a row is stored little-endian in whole bytes. Here a row is an integer.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import xor

from fountain.codes.base import Code, Rows, unpack_rows
from fountain.errors import LimitError

MAX_K = 1024
"""The largest k that can be mixed. Mixes are dense, so solving them costs k cubed."""


def coefficient_size(code: Code) -> int:
    """The bytes in a mix's coefficients."""
    return code.components * ((code.k * code.components + 7) // 8)


def check_mixable(code: Code) -> None:
    if code.k > MAX_K:
        raise LimitError(
            f"packets can be mixed for k up to {MAX_K:,}, not {code.k:,}; "
            "use extend, or encode with a smaller -k"
        )


def read_rows(code: Code, coefficients: bytes) -> list[int]:
    """A mix's rows. The bits that pad a row to whole bytes are ignored."""
    check_mixable(code)
    if len(coefficients) != coefficient_size(code):
        raise ValueError("the coefficients do not have the size that this code gives them")
    width = len(coefficients) // code.components
    every = (1 << code.k * code.components) - 1
    return [
        int.from_bytes(coefficients[at : at + width], "little") & every
        for at in range(0, len(coefficients), width)
    ]


def write_rows(code: Code, rows: Iterable[int]) -> bytes:
    width = coefficient_size(code) // code.components
    return b"".join(row.to_bytes(width, "little") for row in rows)


def members_of(row: int) -> list[int]:
    """The places of a row's ones."""
    return [place for place, digit in enumerate(bin(row)[:1:-1]) if digit == "1"]


def as_integers(rows: Rows) -> list[int]:
    return [sum(1 << member for member in members) for members in unpack_rows(rows)]


def combined(rows: Sequence[int], chosen: Iterable[int]) -> int:
    """The XOR of the chosen rows."""
    return reduce(xor, map(rows.__getitem__, chosen), 0)
