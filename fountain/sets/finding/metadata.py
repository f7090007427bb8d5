"""What is known of a set's file and code, from its chunks' descriptions and its solved stripes."""

from collections import Counter
from typing import Any, NamedTuple

from fountain.codes.base import Code
from fountain.format.description import Description
from fountain.format.record import Label, Record
from fountain.format.shape import Shape
from fountain.text import as_text, show


class SetMetadata(NamedTuple):
    """The facts about a chunk set or a stream. A record is proved by a digest, so it prevails."""

    id: int
    kind: str
    """`chunks` or `stream`."""
    description: Description | None = None
    """What most chunks say."""
    full_shape: Shape | None = None
    """The shape of the stripes before the last."""
    first_shape: Shape | None = None
    """The shape of the first block that a scan met."""
    m: int | None = None
    """The number of repair chunks after every extension seen."""
    record: Record | None = None
    """That of some solved stripe, and of the last one if that was solved."""

    @property
    def hex_id(self) -> str:
        return f"{self.id:016x}"

    @property
    def code(self) -> Code | None:
        shape = self.full_shape or self.first_shape
        return shape.code if shape else None

    @property
    def label(self) -> Label | None:
        known = self.record or self.description
        return known.label if known else None

    @property
    def name(self) -> bytes:
        """The stored name. It is empty if there is none, or if it is unknown."""
        return self.label.name if self.label else b""

    @property
    def size_and_digest(self) -> tuple[int | None, bytes | None]:
        if self.record and self.record.file_digest:
            return self.record.end, self.record.file_digest
        if self.description:
            return self.description.size, self.description.digest
        return None, None

    @property
    def size(self) -> int | None:
        return self.size_and_digest[0]

    @property
    def display_name(self) -> str:
        """What a message calls the set."""
        return show(self.name) if self.name else f"set {self.hex_id}"

    def with_record(self, record: Record | None) -> "SetMetadata":
        """Return the metadata with what a solved stripe adds to it."""
        if record is None or (self.record and self.record.file_digest and not record.file_digest):
            return self
        return self._replace(record=record)

    def corrected_description(self) -> Description | None:
        """Return the description that the chunks should have: the vote, corrected by the record."""
        if self.description is None or self.record is None:
            return self.description
        size, digest = self.size_and_digest
        return self.description._replace(label=self.record.label, size=size, digest=digest)

    def report_fields(self) -> dict[str, Any]:
        """Return the fields of a report that follow from the metadata."""
        label, code = self.label, self.code
        size, digest = self.size_and_digest
        return {
            "id": self.hex_id,
            "name": as_text(self.name) or None,
            "size": size,
            "xxh128": digest.hex() if digest else None,
            "code": code.name if code else None,
            "k": code.k if code else None,
            "m": self.m,
            "kind": self.kind,
            "mode": label.mode if label else None,
            "mtime_ns": label.mtime_ns if label else None,
        }


def vote(descriptions: Counter[Description]) -> Description | None:
    """Return what most chunks say, with the size if any tail is left, and every extension."""
    if len(descriptions) <= 1:
        return next(iter(descriptions), None)
    votes: Counter[Description] = Counter()
    for description, count in descriptions.items():
        votes[_common_part(description)] += count
    common = votes.most_common(1)[0][0]
    agreeing = [found for found, _ in descriptions.most_common() if _common_part(found) == common]
    histories = (description.counts for description in agreeing)
    longest = max(histories, key=lambda history: (history[-1], history))
    tails = (description for description in agreeing if description.size is not None)
    return next(tails, common)._replace(counts=longest)


def _common_part(description: Description) -> Description:
    """Return what is the same in the head and the tail of every chunk of a set."""
    return description.as_head()._replace(counts=())
