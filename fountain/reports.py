"""What the reading verbs return. The fields are also the keys that `--json` prints."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

from .results import SetInfo

EXIT_CODES = {"intact": 0, "degraded": 1, "lost": 3}


@dataclass(frozen=True, kw_only=True)
class Decoded(SetInfo):
    """What `decode` restored."""

    output: str | None = None
    """The file's path; None for a file object or when nothing was written."""
    already_there: bool = False
    """The file existed, and is identical."""
    holes: Sequence[tuple[int, int | None]] = ()


class PlaceState(TypedDict):
    path: str
    readable: bool
    chunks: int
    """The intact chunks of the set that it holds."""


@dataclass(frozen=True, kw_only=True)
class Verified(SetInfo):
    """Where a set stands. After `repair`, `written` has the new chunks."""

    status: str
    """`intact`, `degraded` or `lost`."""
    margin: int | None
    """Spare packets in the worst stripe; negative when that many more are needed."""
    missing: Sequence[str] = ()
    """The usual names of the chunks of which nothing was found."""
    damaged: Sequence[str] = ()
    holes: Sequence[tuple[int, int | None]] = ()
    places: Sequence[PlaceState] = ()
    spare_places: int | None = None
    written: Sequence[str] = ()

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.status]


@dataclass(frozen=True, kw_only=True)
class Added(SetInfo):
    """The chunks that `extend` or `recode` made."""

    written: Sequence[str] = ()
