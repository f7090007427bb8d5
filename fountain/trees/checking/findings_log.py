"""Adds what a comparison has shown to what is remembered of a tree, so that the next verb knows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

from fountain.format.repair_file.tree import ABSENT
from fountain.trees.checking.compare import Comparison
from fountain.trees.checking.homes import seal_of
from fountain.trees.checking.only import entry_at
from fountain.trees.checking.scrub_round import KnownRot, Position, Round
from fountain.trees.report import ROT, SOUND, SUSPECT, UNKNOWN, Finding

_REMEMBERED_RUNS = 1000
"""With more runs of bad blocks than this, one stretch is remembered for each rotten file."""


def learn(
    known: Round,
    comparison: Comparison,
    findings: Mapping[int, Finding],
    read: Collection[int],
    stamps: Mapping[int, int] | None = None,
) -> Round:
    """Return what is known once the entries in `read` have been read whole, from the medium.

    `findings` has each entry that was not sound, with what was done. `stamps` are those of the
    files that were rebuilt.
    """
    homes, manifest = comparison.homes, comparison.state.manifest
    tree = manifest.tree

    def was_right(entry: int) -> bool:
        return entry in read and (entry not in findings or findings[entry].verdict == SOUND)

    seals = {seal_of(manifest, entry, stamp) for entry, stamp in (stamps or {}).items()}
    for entry in homes.restamped():
        if was_right(entry) or homes.seal(entry) in known.seals:
            seals.add(homes.seal(entry))
    rot = [old for old in known.rot if _is_unjudged(entry_at(tree, old.start.path), read, findings)]
    for entry, finding in findings.items():
        is_open = finding.verdict == UNKNOWN and entry in homes.distrusted
        if (is_open or finding.verdict in (ROT, SUSPECT)) and not finding.action:
            rot += _bad_stretches(comparison, entry, finding.repairable is False)
    released = [
        tree.relative(entry)
        for entry in tree.held
        if was_right(entry) or (entry in findings and findings[entry].action)
    ]
    released += (p for p in known.released if _is_unjudged(entry_at(tree, p), read, findings))
    return known._replace(rot=list(dict.fromkeys(rot)), seals=frozenset(seals), released=released)


def _is_unjudged(entry: int, read: Collection[int], findings: Mapping[int, Finding]) -> bool:
    return entry != ABSENT and entry not in read and entry not in findings


def _bad_stretches(comparison: Comparison, entry: int, is_lost: bool) -> Iterator[KnownRot]:
    """Yield the parts of a file to read again, so that its rot is reported until it is gone."""
    manifest, mismatched = comparison.state.manifest, comparison.block_map.mismatched
    span = manifest.placement.span(entry)
    runs = list(mismatched.within(span)) or [span]
    if len(mismatched) > _REMEMBERED_RUNS:
        runs = [range(runs[0].start, runs[-1].stop)]
    for run in runs:
        start, stop = ((n - span.start) * manifest.block for n in (run.start, run.stop))
        yield KnownRot(Position(manifest.tree.relative(entry), start), stop, is_lost)
