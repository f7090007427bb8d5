"""Split a file into data and repair chunks, and rebuild it from any sufficient subset.

The names in `__all__` are the public API; every submodule is private. Each is imported when it
is first used, so that a command pays only for what it runs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .errors import (
    FountainError,
    InputChangedError,
    LimitError,
    NotEnoughDataError,
    OutputExistsError,
    StorageError,
    UnsupportedFormatError,
    UsageError,
)

if TYPE_CHECKING:
    from .jobs.archive.api import ArchiveReport, Protected, protect
    from .jobs.decode import decode
    from .jobs.encode import encode
    from .jobs.extend import extend
    from .jobs.info import info
    from .jobs.packets import Decoder, Encoder
    from .jobs.recode import recode
    from .jobs.repair import repair
    from .jobs.verify import verify
    from .reports import Added, Decoded, Verified
    from .results import Encoded, SetInfo

__version__ = "1.0.0"

__all__ = [
    "Added",
    "ArchiveReport",
    "Decoded",
    "Decoder",
    "Encoded",
    "Encoder",
    "FountainError",
    "InputChangedError",
    "LimitError",
    "NotEnoughDataError",
    "OutputExistsError",
    "Protected",
    "SetInfo",
    "StorageError",
    "UnsupportedFormatError",
    "UsageError",
    "Verified",
    "decode",
    "encode",
    "extend",
    "info",
    "protect",
    "recode",
    "repair",
    "verify",
]

_HOMES = {
    "jobs.archive.api": ("ArchiveReport", "Protected", "protect"),
    "jobs.packets": ("Decoder", "Encoder"),
    "reports": ("Added", "Decoded", "Verified"),
    "results": ("Encoded", "SetInfo"),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'fountain' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), f"jobs.{name}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
