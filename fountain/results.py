"""What the verbs return. The fields are also the keys that `--json` prints."""

from collections.abc import Sequence
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class SetInfo:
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

    @property
    def exit_code(self) -> int:
        """What the command would exit with."""
        return 0

    def as_json(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, kw_only=True)
class Encoded(SetInfo):
    """What `encode` wrote, or with `dry_run` would write."""

    sizes: Sequence[int] = ()
    """In the order of `paths`."""
    total_size: int = 0
    promise: str = ""
    spare_places: int | None = None
    """With several places: how many of them may be lost."""
    failed_places: Sequence[str] = ()
    dry_run: bool = False

    @property
    def exit_code(self) -> int:
        return 1 if self.failed_places else 0
