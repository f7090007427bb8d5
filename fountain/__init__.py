"""Split a file into data and repair chunks, and rebuild it from any sufficient subset.

The names in `__all__` are the public API; every submodule is private. Each is imported when it
is first used, so that a command pays only for what it runs.
"""

# Nothing is imported here, not even `typing`: the command cannot yet keep Ctrl-C quiet.
TYPE_CHECKING = False

if TYPE_CHECKING:
    from fountain.arguments import Percent
    from fountain.errors import (
        FountainError,
        InputChangedError,
        LimitError,
        NotEnoughDataError,
        OutputExistsError,
        StorageError,
        UnsupportedFormatError,
        UsageError,
    )
    from fountain.jobs.codec import Codec
    from fountain.jobs.decode import decode
    from fountain.jobs.encode import encode
    from fountain.jobs.extend import extend
    from fountain.jobs.info import info
    from fountain.jobs.ls import ls
    from fountain.jobs.open import open as open
    from fountain.jobs.optimize import optimize
    from fountain.jobs.packets import Decoder, Encoder, packet_set_id
    from fountain.jobs.protect import protect
    from fountain.jobs.receive import receive
    from fountain.jobs.recode import recode
    from fountain.jobs.repair import repair
    from fountain.jobs.rm import rm
    from fountain.jobs.scrub import scrub
    from fountain.jobs.send import send
    from fountain.jobs.shares import join, split
    from fountain.jobs.simulate import simulate
    from fountain.jobs.status import Status, status
    from fountain.jobs.verify import verify
    from fountain.links.reports import Received, Sent, Stats
    from fountain.reports import Added, Decoded, Encoded, Removed, Report, SetInfo, Verified
    from fountain.trees.protecting.protect_report import Protected
    from fountain.trees.report import ArchiveReport

__version__ = "2.0.0"

# `open` is public too. It is left out so that `from fountain import *` keeps the built-in one.
__all__ = [
    "Added",
    "ArchiveReport",
    "Codec",
    "Decoded",
    "Decoder",
    "Encoded",
    "Encoder",
    "FountainError",
    "InputChangedError",
    "LimitError",
    "NotEnoughDataError",
    "OutputExistsError",
    "Percent",
    "Protected",
    "Received",
    "Removed",
    "Report",
    "Sent",
    "SetInfo",
    "Stats",
    "Status",
    "StorageError",
    "UnsupportedFormatError",
    "UsageError",
    "Verified",
    "decode",
    "encode",
    "extend",
    "info",
    "join",
    "ls",
    "optimize",
    "packet_set_id",
    "protect",
    "receive",
    "recode",
    "repair",
    "rm",
    "scrub",
    "send",
    "simulate",
    "split",
    "status",
    "verify",
]

_MODULES = {
    "arguments": ("Percent",),
    "errors": tuple(name for name in __all__ if name.endswith("Error")),
    "jobs.codec": ("Codec",),
    "jobs.packets": ("Decoder", "Encoder", "packet_set_id"),
    "jobs.shares": ("join", "split"),
    "jobs.status": ("Status",),
    "links.reports": ("Received", "Sent", "Stats"),
    "reports": ("Added", "Decoded", "Encoded", "Removed", "Report", "SetInfo", "Verified"),
    "trees.protecting.protect_report": ("Protected",),
    "trees.report": ("ArchiveReport",),
}
"""Where each name is defined, unless that is the module of `jobs` named after it."""


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in (*__all__, "open"):
        raise AttributeError(f"module 'fountain' has no attribute {name!r}")
    module = next((module for module, names in _MODULES.items() if name in names), f"jobs.{name}")
    value = globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "open"})
