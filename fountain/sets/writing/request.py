"""What `encode` is asked to do with one input, and the report of what it did."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fountain.codes.base import Code
from fountain.format.record import Label
from fountain.sets.writing.options import EncodeOptions
from fountain.sets.writing.parameters import LossAdvisor
from fountain.text import as_text

if TYPE_CHECKING:
    from fountain.sets.finding.stored_sets import PacketSet


class EncodeRequest(NamedTuple):
    """All that decides one new set, besides its input and its destination."""

    options: EncodeOptions
    set_id: int
    ranking: Sequence[int] = (0,)
    """The positions of the places, emptiest first."""
    is_retry: bool = False
    """Whether another attempt may have written this very set, or may still be writing it."""
    size: int | None = None
    """The size that the input is expected to have, if that is known."""
    advisor: LossAdvisor | None = None
    holds_input: "Callable[[PacketSet], bool] | None" = None
    """For a folder, or with `skip_existing`: says whether a set has the input as it is now."""


def set_facts(
    set_id: int, code: Code, label: Label, size: int | None, digest: bytes | None
) -> dict[str, Any]:
    """Return the fields of `SetInfo` for a whole set."""
    return {
        "id": f"{set_id:016x}",
        "name": as_text(label.name) or None,
        "size": size,
        "xxh128": digest.hex() if digest else None,
        "code": code.name,
        "k": code.k,
        "m": code.m,
        "rank": code.k,
        "mode": label.mode,
        "mtime_ns": label.mtime_ns,
    }
