"""Gives each set an output before any is written, so that no set replaces another's."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, StorageError
from fountain.folders.output import PARTIAL_SUFFIX
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.stored_sets import PacketSet, RepairFileSet
from fountain.sets.reading.output import Destination
from fountain.sets.selection import ambiguous, load_all_metadata
from fountain.storage.name_probe import first_spellings
from fountain.storage.names import fit_name, folded_key, refusal
from fountain.text import as_text, show

Alternatives = list[tuple[PacketSet, SetMetadata]]
"""Sets that hold the same file."""


class Claim(NamedTuple):
    """What a set would write, and under which name."""

    stored: PacketSet | RepairFileSet
    name: bytes | None
    """The name in the output folder, or None for the single output."""
    content: Hashable = None
    """Equal for sets that hold the same. None if it is unknown."""


def group_by_output(
    sets: Sequence[PacketSet],
    repair_files: Sequence[Claim],
    destination: Destination,
    executor: Executor,
) -> tuple[list[Alternatives], list[FountainError]]:
    """Return the sets, grouped by the output that they would write, and errors for those left out.

    Sets are left out if only the output's file system takes their names for one, and others remain.
    Raises UsageError if sets or repair files would otherwise write different things to one output.
    """
    if destination.folder is None:
        metadata = {stored: stored.metadata() for stored in sets}
    else:
        metadata = load_all_metadata(sets, executor)
    claims = [Claim(stored, _output_name(metadata[stored], destination)) for stored in sets]
    claims += repair_files
    parts = _partial_names(claims) if destination.partial and destination.force else {}
    names = [claim.name for claim in claims if claim.name is not None]
    respelled = _respellings([*names, *parts.values()], destination, executor)
    by_output: dict[bytes | None, list[Claim]] = defaultdict(list)
    for claim in claims:
        by_output[claim.name and respelled.get(claim.name, claim.name)].append(claim)
    groups, clashes = [], []
    for name, rivals in by_output.items():
        group = [claim.stored for claim in rivals if isinstance(claim.stored, PacketSet)]
        if len(rivals) > 1:
            metadata.update(load_all_metadata(group, executor, with_size=True))
            contents = {metadata[stored].size_and_digest for stored in group}
            known = {*contents, *(claim.content for claim in rivals[len(group) :])}
            if len(known) > 1 or (None, None) in known:
                clashes.append(_clash(rivals, executor))
                if len(group) < len(rivals) or len({claim.name for claim in rivals}) == 1:
                    raise clashes[-1]
                continue
        if name in parts:
            part = parts[name]
            others = by_output.get(respelled.get(part, part), [])
            # Of a group only one set is written, but each repair file writes a part of its own.
            if others or len(rivals) > max(len(group), 1):
                problem = f"{len(rivals) + len(others)} sets could each write {show(part)}"
                raise ambiguous(problem, [claim.stored for claim in rivals + others], executor)
        if group:
            groups.append([(stored, metadata[stored]) for stored in group])
    if clashes and not groups:
        raise clashes[0]
    return groups, [StorageError("{clash}", clash=clash.message) for clash in clashes]


def _output_name(metadata: SetMetadata, destination: Destination) -> bytes | None:
    """Return a set's name in the output folder, or None if it goes to the single output."""
    goes_to_pipe = metadata.label is not None and not metadata.name and destination.output is None
    if destination.folder is None or goes_to_pipe:
        return None
    return metadata.name or metadata.hex_id.encode()


def _partial_names(claims: Sequence[Claim]) -> dict[bytes, bytes]:
    """Return, for each name, the one under which an incomplete file is written."""
    names = [claim.name for claim in claims if claim.name and not refusal(claim.name)]
    return {name: os.fsencode(fit_name(as_text(name), PARTIAL_SUFFIX)) for name in names}


def _respellings(
    names: Sequence[bytes], destination: Destination, executor: Executor
) -> dict[bytes, bytes]:
    """Return, for names that the output folder may take for others, the first of each kind.

    With `force`, every name is tried, since file systems differ in what they ignore. Names that
    look alike and cannot be tried then count as one.
    """
    alike = {name: folded_key(name) for name in names}
    counts = Counter(alike.values())
    to_try = [name for name in alike if destination.force or counts[alike[name]] > 1]
    if len(to_try) < 2 or destination.folder is None:
        return {}
    (tried,) = executor.map([Task("the output", partial(_probe, destination.folder, to_try))])
    if isinstance(tried, FountainError):
        raise tried
    respelled: dict[bytes, bytes] = tried
    if destination.force:
        in_doubt = {alike[name] for name in to_try if name not in respelled}
        first: dict[bytes, bytes] = {}
        for name in to_try:
            if alike[name] in in_doubt:
                respelled[name] = first.setdefault(alike[name], name)
    return respelled


def _probe(folder: str, names: Sequence[bytes], context: Context) -> dict[bytes, bytes]:
    return first_spellings(folder, names)


def _clash(rivals: Sequence[Claim], executor: Executor) -> FountainError:
    names = list(dict.fromkeys(claim.name for claim in rivals if claim.name is not None))
    if not names:
        clash = "would go to one output"
    elif len(names) == 1:
        clash = f"are named {show(names[0])}"
    else:
        clash = f"are named {' and '.join(map(show, names))}, which is one name in the output"
    sets = [claim.stored for claim in rivals]
    return ambiguous(f"{len(sets)} different sets {clash}", sets, executor)
