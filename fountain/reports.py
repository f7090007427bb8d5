"""What the verbs return. The fields are also the keys of `--json`.

Every report is a `Report`. Those on chunk sets and streams are here, those on repair files in
`trees/report.py`, and those on links in `links/reports.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, TypedDict

if TYPE_CHECKING:
    from typing_extensions import dataclass_transform
else:  # Python 3.10 lacks it, and only type checkers heed it.

    def dataclass_transform(**_: object) -> Any:
        return lambda cls: cls


EXIT_CODES = {"intact": 0, "degraded": 1, "lost": 3, "unknown": 4}
_collect_fields = dataclass(init=False, repr=False, eq=False, kw_only=True)
"""Report has the methods, since generating them for each class would slow the start-up."""


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field,))
class Report:
    """The outcome of a verb for one set or archive. Each subclass is a frozen dataclass."""

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @property
    def exit_code(self) -> int:
        """What the command would exit with."""
        return 0

    def as_json(self) -> dict[str, object]:
        """Return the report as `--json` prints it."""
        return {found.name: getattr(self, found.name) for found in fields(self)}

    def __init_subclass__(cls) -> None:
        _collect_fields(cls)

    def __init__(self, **values: object) -> None:
        for name, found in self.__dataclass_fields__.items():
            value = values.pop(name, found.default)
            if value is MISSING:
                if found.default_factory is MISSING:
                    raise TypeError(f"{type(self).__name__} needs {name}")
                value = found.default_factory()
            self.__dict__[name] = value
        if values:
            raise TypeError(f"{type(self).__name__} has no field {min(values)}")

    def __setattr__(self, name: str, value: object = None) -> None:
        raise FrozenInstanceError(f"cannot change field {name!r}")

    __delattr__ = __setattr__

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.as_json().items())
        return f"{type(self).__name__}({values})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Report) or type(other) is not type(self):
            return NotImplemented
        return self.as_json() == other.as_json()

    def __hash__(self) -> int:
        return hash(self.as_json().get("id"))


_collect_fields(Report)


class SetInfo(Report):
    """A set, as far as it is known: any field but `id` may be None."""

    id: str
    """16 hexadecimal digits."""
    name: str | None
    size: int | None
    xxh128: str | None
    code: str | None
    k: int | None
    m: int | None
    kind: str
    """`chunks` or `stream`."""
    mode: int | None
    mtime_ns: int | None
    paths: Sequence[str] = ()
    """The files that hold its packets."""
    rank: int | None = None
    """Independent packets in the worst stripe; k are needed."""


class Encoded(SetInfo):
    """What `encode` wrote, or with `dry_run` would write."""

    sizes: Sequence[int] = ()
    """In the order of `paths`."""
    total_size: int = 0
    promise: str = ""
    spare_places: int | None = None
    """With several places: how many of them may be lost."""
    survive: int = 0
    """How many it must be able to lose."""
    failed_places: Sequence[str] = ()
    dry_run: bool = False
    already_there: bool = False
    """The whole set was there with the same size and time, so the input was passed over."""
    skipped: Sequence[str] = ()
    """The files of a folder that could not be read, and were left out."""

    @property
    def exit_code(self) -> int:
        falls_short = (self.spare_places or 0) < self.survive
        return 1 if self.failed_places or self.skipped or falls_short else 0


class Decoded(SetInfo):
    """What `decode` restored."""

    output: str | None = None
    """The file's path; None for a file object or when nothing was written."""
    already_there: bool = False
    """The file existed, and is identical."""
    holes: Sequence[tuple[int, int | None]] = ()
    members: int | None = None
    """For a folder: how many files, folders and links were restored."""
    lost_members: Sequence[str] = ()
    """Those whose data is missing."""
    refused_members: Mapping[str, str] = field(default_factory=dict)
    """Those that the output's file system would not take, each with the reason."""


class PlaceState(TypedDict):
    path: str
    readable: bool
    chunks: int
    """The intact chunks of the set that it holds."""


class Verified(SetInfo):
    """Where a set stands. After `repair`, `written` has the new chunks."""

    status: str
    """`intact`, `degraded` or `lost`; in an error's `results` also `unknown`."""
    margin: int | None
    """Spare packets in the worst stripe; negative when that many more are needed."""
    guaranteed_margin: int | None = None
    """How many more whole chunks may be lost, whichever they are. None for a stream."""
    missing: Sequence[str] = ()
    """The usual names of the chunks of which nothing was found."""
    damaged: Sequence[str] = ()
    holes: Sequence[tuple[int, int | None]] = ()
    places: Sequence[PlaceState] = ()
    spare_places: int | None = None
    """With several places: how many of them may be lost."""
    survive: int = 0
    """How many it must be able to lose."""
    written: Sequence[str] = ()
    removed: Sequence[str] = ()
    """The originals of the chunks that `repair` moved. Their copies are in `written`."""
    alone: bool = False
    """Whether `status` is only about the chunks at hand, which may be too few."""

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.status]


class Added(SetInfo):
    """The chunks that `extend` or `recode` made."""

    written: Sequence[str] = ()


class Removed(SetInfo):
    """What `rm` removed, or with `dry_run` would remove."""

    removed: Sequence[str] = ()
    kept: Sequence[str] = ()
    """The files that hold more than the set."""
    missing: Sequence[str] = ()
    """The usual names of the chunks that were not found."""
    dry_run: bool = False

    @property
    def exit_code(self) -> int:
        return 1 if self.kept or self.missing else 0


class ListedEntry(TypedDict):
    """One file, folder or link, as `ls` lists it."""

    path: str
    kind: str
    size: int | None
    xxh128: str | None
    mtime_ns: int | None
    mode: int | None
    target: str | None
    """Where a link points."""


class ListedSet(SetInfo):
    """What `ls` says of a chunk set or a stream."""

    entries: Sequence[ListedEntry] = ()
    """The set's one file, or the members of a folder."""
