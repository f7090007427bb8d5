"""Every check of a Python caller's arguments.

A check takes a value and the argument's name, and returns the value as a built-in type. It raises
ArgumentTypeError for a wrong type, and UsageError for a wrong value. Both name the argument.
"""

import io
import math
import os
from collections.abc import Callable, Iterable
from string import Formatter
from typing import Protocol, SupportsFloat, SupportsIndex, TypeAlias, TypeVar

from fountain.errors import ArgumentTypeError, UsageError
from fountain.messages import Option
from fountain.text import as_text

Value = TypeVar("Value")
Several: TypeAlias = Value | Iterable[Value] | None
"""One value, several, or None for the default."""
PathArg: TypeAlias = str | os.PathLike[str]
Paths: TypeAlias = PathArg | Iterable[PathArg]


class _Buffer(Protocol):
    def __buffer__(self, flags: int, /) -> memoryview: ...


class _Array(Protocol):
    """NumPy declares `__buffer__` only from Python 3.12 on."""

    @property
    def __array_interface__(self) -> object: ...


BufferArg: TypeAlias = bytes | bytearray | memoryview | _Buffer | _Array
"""What `as_bytes` takes."""


def usage_error(template: str, /, **fields: object) -> UsageError:
    """Return a UsageError in which each field that is given no value is the option of its name."""
    names = (name for _, name, _, _ in Formatter().parse(template) if name)
    return UsageError(template, **{name: Option(name) for name in names} | fields)


def wrong_type(argument: str, expected: str, found: str) -> ArgumentTypeError:
    """Return the error for an argument that is `found` where it must be `expected`."""
    return ArgumentTypeError(
        "{option} takes {expected}, not {found}",
        option=Option(argument),
        expected=expected,
        found=found,
    )


def refuse(situation: str, **options: object) -> None:
    """Raise UsageError for the first of the options that was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise UsageError(
                "{option} does not apply to {situation}", option=Option(name), situation=situation
            )


def whole_number(value: object, argument: str, least: int = 0, most: float = math.inf) -> int:
    """Return an integer of any type as an int."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise wrong_type(argument, "a whole number", type(value).__name__)
    whole: SupportsIndex = value
    check_range(whole.__index__(), argument, least, most)
    return whole.__index__()


def whole_numbers(values: object, argument: str) -> tuple[int, ...]:
    """Return a list of integers as a tuple, with any repeats."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise wrong_type(argument, "a list of whole numbers", type(values).__name__)
    return tuple(whole_number(value, argument) for value in values)


def number(value: object, argument: str, least: float = 0, most: float = math.inf) -> float:
    """Return a real number of any type as a float. An int stays an int."""
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise wrong_type(argument, "a number", type(value).__name__)
    real: SupportsFloat = value
    plain = value if type(value) is int else float(real)
    check_range(plain, argument, least, most)
    return plain


class Percent(float):
    """A number that is surely in percent: `Percent(0.5)` is 0.5%, where a bare 0.5 is refused."""


def percentage(value: object, argument: str, least: float = 0, most: float = math.inf) -> Percent:
    """Return a number in percent. One below 1 could be a fraction, so it must be a Percent."""
    percent = number(value, argument, least, most)
    if 0 < percent < 1 and not isinstance(value, Percent):
        raise UsageError(
            "{given} is ambiguous; write {hundredfold:g} for {hundredfold:g}%, "
            "or fountain.Percent({percent:g}) for {percent:g}%",
            given=Option(argument, percent),
            hundredfold=100 * percent,
            percent=percent,
        )
    return Percent(percent)


def check_range(value: float | None, argument: str, least: float, most: float) -> None:
    """Raise UsageError, with the nearest value that works, for a number outside a range."""
    if value is None or least <= value <= most:
        return
    raise UsageError(
        "{option} takes {allowed}, not {value}; the nearest is {nearest}",
        option=Option(argument),
        allowed=f"at least {least:,}" if most == math.inf else f"{least:,} to {most:,}",
        value=value,
        nearest=Option(argument, most if value > most else least),
    )


def string(value: object, argument: str) -> str:
    """Return a string, or a path as one."""
    if not isinstance(value, str | os.PathLike):
        raise wrong_type(argument, "a string", type(value).__name__)
    return as_text(value)


def check_choice(value: str, argument: str, choices: Iterable[str]) -> None:
    """Raise UsageError unless the value is one of the choices."""
    if value not in choices:
        raise UsageError(
            "{option} takes {choices}, not {value!r}",
            option=Option(argument),
            choices=", ".join(choices),
            value=value[:60],
        )


def check_function(value: object, argument: str) -> None:
    """Raise a TypeError unless the value is None or can be called."""
    if value is not None and not callable(value):
        raise wrong_type(argument, "a function", type(value).__name__)


def path_of(value: object, argument: str) -> str:
    """Return a path as a string."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise wrong_type(argument, "a path", type(value).__name__)
    path = as_text(value)
    if "\0" in path:
        raise UsageError("a path in {option} has a NUL character", option=Option(argument))
    return path


def path_list(value: object, argument: str) -> list[str]:
    """Return no path, one path or several as a list of strings, with any repeats."""
    return [path_of(item, argument) for item in _items(value)]


def optional(
    check: Callable[..., Value], value: object, argument: str, *limits: float
) -> Value | None:
    """Return what `check` does, or None for None."""
    return None if value is None else check(value, argument, *limits)


def several(
    check: Callable[[object, str], Value], given: object, argument: str
) -> tuple[Value, ...]:
    """Return the distinct values of an argument that is None, one value or an iterable of them."""
    return tuple(dict.fromkeys(check(value, argument) for value in _items(given)))


def _items(given: object) -> Iterable[object]:
    if given is None:
        return ()
    return given if isinstance(given, Iterable) and not isinstance(given, str | bytes) else (given,)


def as_bytes(value: object, argument: str) -> memoryview:
    """Return a flat view of the bytes of any contiguous buffer of plain data, without a copy.

    Raises a TypeError that names `argument` for anything else.
    """
    expected = "a contiguous buffer of plain data, such as bytes"
    try:
        view = memoryview(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, BufferError):
        raise wrong_type(argument, expected, type(value).__name__) from None
    if view.format == "B" and view.ndim == 1 and view.c_contiguous:
        return view
    type_codes = "".join(view.format.split(":")[::2])  # field names stand between colons
    if any(code in type_codes for code in "OP&"):
        raise wrong_type(argument, expected, "an array of objects or pointers")
    if not view.c_contiguous:
        raise wrong_type(argument, expected, "a view with gaps or in column order")
    return view.cast("B") if view.nbytes else memoryview(b"")


def check_binary_file(file: object, argument: str) -> None:
    """Raise a TypeError that names `argument` unless `file` looks like a binary file object."""
    expected = "a path or a binary file"
    if isinstance(file, io.TextIOBase):
        raise wrong_type(argument, expected, "a file open as text; open it in binary mode")
    if not (hasattr(file, "read") or hasattr(file, "write")):
        is_data = isinstance(file, bytes | bytearray | memoryview)
        hint = "; wrap data in io.BytesIO" if is_data else ""
        raise wrong_type(argument, expected, type(file).__name__ + hint)
    if getattr(file, "closed", False) is True:
        raise UsageError("{option} is a file that has been closed", option=Option(argument))


def refuse_awaitable(result: object, argument: str) -> None:
    """Raise a TypeError if `result`, which a file's method returned, has yet to be awaited."""
    if hasattr(result, "__await__"):
        if close := getattr(result, "close", None):
            close()  # or Python warns that it was never awaited
        raise wrong_type(argument, "a blocking binary file", "an asynchronous one")
