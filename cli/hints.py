"""Spells the options and commands in the library's messages as flags and shell commands."""

from fountain.errors import FountainError
from fountain.messages import Command, Option, spell
from fountain.storage.names import quote

_FLAGS = {
    "k": "-k",
    "m": "-m",
    "n": "-n",
    "redundancy": "-r",
    "repair_size": "-r",
    "output": "-o",
    "dest": "-o",
    "duration": "--for",
}
"""The options whose flag is not their Python name with dashes."""
_UNITS = {"redundancy": "%", "repair_size": "B"}
"""What follows a number, where its flag would take a bare one for something else."""


def worded(message: str | FountainError) -> str:
    """Return a message or an error as a user of the command should read it."""
    if isinstance(message, FountainError):
        message = message.message
    return spell(message, _spell)


def _spell(field: Option | Command) -> str:
    if isinstance(field, Option):
        return _flag(field)
    words = ["fountain", field.verb, *map(quote, field.paths), *map(_flag, field.options)]
    return f"`{' '.join(words)}`"


def _flag(option: Option) -> str:
    dashed = option.name.replace("_", "-")
    flag = _FLAGS.get(option.name, f"--{dashed}")
    if option.value is False:
        return f"--no-{dashed}"
    if option.value is None or option.value is True:
        return flag
    values = option.value if isinstance(option.value, list | tuple) else [option.value]
    unit = _UNITS.get(option.name, "") if isinstance(option.value, int | float) else ""
    return " ".join(f"{flag} {quote(str(value))}{unit}" for value in values)
