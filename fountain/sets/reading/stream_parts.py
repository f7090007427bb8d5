"""Joins the parts of one stream that lie in several sources, and keeps other streams apart.

Two files can be sent under one set id with the very same headers. Only solved stripes differ.
"""

from collections import defaultdict
from contextlib import closing, suppress

from fountain.context import Context
from fountain.errors import FountainError
from fountain.format.record import DIGEST_SIZE, Label
from fountain.sets.finding.stored_sets import StoredSet, StreamSet


class _Fingerprint:
    """What a few solved stripes show of the file that a stream carries."""

    def __init__(self, stream: StreamSet, label: Label, digests: dict[int, bytes]) -> None:
        self.stream = stream
        self.label = label
        self.digests = digests
        """The digest of each stripe that was solved, by its number."""

    def agrees_with(self, other: "_Fingerprint") -> bool:
        """Return True if nothing shows that the two carry different files."""
        shared = self.digests.keys() & other.digests.keys()
        same_stripes = all(self.digests[number] == other.digests[number] for number in shared)
        return self.label == other.label and same_stripes


def join_streams(sets: list[StoredSet], context: Context) -> list[StoredSet]:
    """Return the sets with each stream there once, holding the packets of all its sources."""
    parts_by_id: dict[int, list[StreamSet]] = defaultdict(list)
    for stored in sets:
        if isinstance(stored, StreamSet):
            parts_by_id[stored.id].append(stored)
    joined: list[StoredSet] = []
    for stored in sets:
        if not isinstance(stored, StreamSet):
            joined.append(stored)
        elif parts := parts_by_id.pop(stored.id, None):
            joined += parts if len(parts) == 1 else _join(parts, context)
    return joined


def _join(parts: list[StreamSet], context: Context) -> list[StreamSet]:
    """Return one stream for each file. A part that solves no stripe alone goes to all of them."""
    files: list[_Fingerprint] = []
    unknown = StreamSet(parts[0].id)
    for part in parts:
        found = _fingerprint(part, context)
        if found is None:
            unknown.merge(part)
        elif same := next(filter(found.agrees_with, files), None):
            same.stream.merge(part)
            same.digests.update(found.digests)
        else:
            files.append(found)
    for file in files:
        file.stream.merge(unknown)
    return [file.stream for file in files] or [unknown]


def _fingerprint(part: StreamSet, context: Context) -> _Fingerprint | None:
    """Solve the stripes at both ends of a part. Returns None if none of them can be solved."""
    from fountain.sets.reading.set_reader import SetReader  # for start-up time

    code = part.metadata().code
    if code is None or part.packet_count < code.k:
        return None
    numbers = list(part.stripes())
    reader = SetReader(part, context)
    stripe = reader.new_stripe()
    label = None
    digests = {}
    with closing(part), suppress(FountainError):
        for number in sorted({*numbers[:2], *numbers[-2:]}):
            reader.read_stripe(number, stripe)
            if stripe.record is not None and stripe.decoder is not None:
                label = stripe.record.label
                digests[number] = bytes(stripe.decoder.data[-DIGEST_SIZE:])
    if label is None:
        return None
    copy = StreamSet(part.id)  # the part itself stays as the catalog has it
    copy.merge(part)
    return _Fingerprint(copy, label, digests)
