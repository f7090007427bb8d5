"""The errors that the library raises. Each carries the exit code that the command gives it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from fountain.messages import Message, Option

if TYPE_CHECKING:
    from fountain.reports import Report

BUG = 70
"""The exit code for an error that was not raised on purpose."""


class FountainError(Exception):
    """Base of every error that fountain raises on purpose.

    It is made like a `Message`: from plain text, or from a template and its fields.
    """

    exit_code = 4
    results: "Sequence[Report]" = ()
    """What a call over several sets finished for the other sets."""

    def __init__(self, template: str = "", /, *more: object, **fields: object) -> None:
        super().__init__(Message(template, **fields), *more)

    @property
    def message(self) -> Message:
        """The error's text, which the command line can spell in its own terms."""
        return Message(self.args[0])

    @property
    def fields(self) -> Mapping[str, object]:
        """The values that the message names, such as the option at fault or a path."""
        return self.message.fields


class UsageError(FountainError, ValueError):
    """The request is impossible or ambiguous."""

    exit_code = 2


class ArgumentTypeError(UsageError, TypeError):
    """An argument has the wrong type. The message names it."""


class NotEnoughDataError(FountainError):
    """Too few intact packets were found, or none."""

    exit_code = 3
    holes: Sequence[tuple[int, int | None]] = ()
    """Missing byte ranges as (start, end), end excluded; None where the end is unknown."""


class StorageError(FountainError):
    """Reading or writing failed, or was refused."""


class OutputExistsError(StorageError):
    """Something is already there, and replacing it was not asked for."""


class InputChangedError(StorageError):
    """An input changed while it was read, or its producer failed."""


class LimitError(FountainError):
    """The input is past a limit stated in docs/limits.md."""


class UnsupportedFormatError(FountainError):
    """The packets use a version, code, kind or flag that this release does not know."""


def missing_extra(feature: str | Option, extra: str) -> UsageError:
    """Return the error for an extra that is not installed.

    It advises installing by path, since by name pip could fetch a stranger's package.
    """
    return UsageError(
        "{feature} needs the extra fountain-codes[{extra}]\n"
        "in your clone of fountain, run: pip install '.[{extra}]'",
        feature=feature,
        extra=extra,
    )
