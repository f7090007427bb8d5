"""The codes by name and by number. A code's module is imported when it is first used."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from importlib import import_module
from math import ceil
from typing import Any

from fountain.codes.base import MAX_STRIPE_K, RATELESS, Code
from fountain.errors import LimitError, UnsupportedFormatError, UsageError

_CLASSES = {
    "derivative": "derivative.Derivative",
    "bardis": "bardis.Bardis",
    "lt": "lt.Luby",
    "hybrid": "hybrid.Hybrid",
    "equal-weight": "equal_weight.EqualWeight",
}
NAMES = tuple(_CLASSES)
"""In the order of their numbers, from 1."""

_OPTIONS = {
    "components": ("--components", "derivative"),
    "derivatives": ("--derivatives", "derivative"),
    "degree": ("--degree", "lt"),
    "systematic": ("--no-systematic", "lt"),
    "weight": ("--weight", "equal-weight"),
}


def name_of(number: int) -> str:
    """The name of the code with this number in a header."""
    if not 1 <= number <= len(NAMES):
        raise UnsupportedFormatError(f"code {number} is unknown; a newer fountain may read it")
    return NAMES[number - 1]


def code_class(name: str) -> type[Code]:
    if name not in _CLASSES:
        raise UsageError(f"there is no code {name!r}; choose from {', '.join(NAMES)}")
    module, _, attribute = _CLASSES[name].partition(".")
    found: type[Code] = getattr(import_module(f"fountain.codes.{module}"), attribute)
    return found


def given_options(name: str, **options: Any) -> dict[str, Any]:
    """The options that are not at their defaults. Refuses any that the code does not take."""
    given = {
        option: value
        for option, value in options.items()
        if value is not None and not (option == "systematic" and value)
    }
    for option in given:
        if option not in code_class(name).options:
            flag, owner = _OPTIONS[option]
            raise UsageError(f"{flag} is not for the {name} code; use it with --code {owner}")
    return given


def implied_by(options: Mapping[str, Any]) -> str | None:
    """The code that these options of `design` are for, if they tell."""
    given = {option for option, value in options.items() if value is not None}
    if options.get("systematic", True):
        given.discard("systematic")
    return next((owner for option, (_, owner) in _OPTIONS.items() if option in given), None)


def check_size(k: int, m: int, seed: int) -> None:
    """Refuses what no code can have."""
    if not 1 <= k <= MAX_STRIPE_K:
        raise UsageError(f"k must be 1 to {MAX_STRIPE_K:,}, not {k}")
    if not 0 <= m <= RATELESS - k:
        raise UsageError(f"m must be 0 to {RATELESS - k:,}, not {m}")
    if not 0 <= seed < 1 << 32:
        raise UsageError(f"the seed must be 0 to {(1 << 32) - 1}, not {seed}")


def design(
    name: str,
    k: int,
    m: int,
    *,
    seed: int = 0,
    components: int | None = None,
    degree: str | None = None,
    systematic: bool = True,
    derivatives: Sequence[int] | None = None,
    weight: int | None = None,
    fit: bool = False,
) -> Code:
    """The code for a request. Its k + m packets always decode, so its seed may not be `seed`.

    `fit` is for a k and m that the user did not choose, such as a stream's last stripe: m becomes
    the nearest that the code can have, and a degree or weight too high for k gives way to the
    default. Raises UsageError.
    """
    cls = code_class(name)
    check_size(k, m, seed)
    options = given_options(
        name,
        components=components,
        degree=degree,
        systematic=systematic,
        derivatives=derivatives,
        weight=weight,
    )
    if fit and (counts := cls.repair_counts(k, options)):
        m = min(max(m, counts[0]), counts[-1])
        options = dict(cls.shrink_options(k, options))
    return cls.design(k, m, seed, **options)


def restore(number: int, k: int, m: int, seed: int, parameter: int, table: bytes = b"") -> Code:
    """The code that a header names. Nothing in it is trusted, and no rows are made yet."""
    cls = code_class(name_of(number))
    if not (1 <= k <= MAX_STRIPE_K and 0 <= m <= RATELESS - k):
        raise LimitError(f"no stripe has {k}+{m} packets: k is 1 to {MAX_STRIPE_K:,}")
    return cls.restore(k, m, seed, parameter, table)


def repair_counts(name: str, k: int, *, seed: int = 0, **options: Any) -> range:
    """The values of m that the code can have with this k."""
    return code_class(name).repair_counts(k, given_options(name, **options))


def stream_k(name: str, percent: float, wanted: int, *, seed: int = 0, **options: Any) -> int:
    """The largest k <= wanted that suits a stream with m = ceil(k * percent / 100).

    It leaves room for a last stripe of up to 2k - 1 blocks, except with `derivatives`: k is 2.
    """
    cls = code_class(name)
    given = given_options(name, **options)
    if "derivatives" in given:
        return 2

    def too_large(k: int) -> bool:
        return not cls.suits_stream(2 * k - 1, ceil((2 * k - 1) * percent / 100), given)

    if not too_large(wanted):
        return wanted
    return max(1, bisect_right(range(1, wanted), False, key=too_large))
