"""Chooses the sets that `rm --keep-last` gives up."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, partial

from fountain.context import Context
from fountain.errors import StorageError
from fountain.folders.tar import FOLDER
from fountain.messages import Option
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.reading.file_reader import examine, load_metadata
from fountain.sets.reading.health import build_report, looks_whole
from fountain.sets.reading.set_reader import SetReader
from fountain.sets.writing.existing import Bulk, members_of, size_at_stake

_CLOCK_SKEW_NS = 86_400 * 10**9
"""How far the clock of a store or of an input may be ahead of this machine's."""


def outdated(
    sets: Mapping[PacketSet, SetMetadata],
    keep: int,
    force: bool,
    doubted: Collection[str],
    places: SourcePlaces,
    context: Context,
) -> tuple[list[PacketSet], set[PacketSet]]:
    """Return the sets before the newest `keep` whole ones, oldest first, and any found broken.

    A set must be older both by its content's time and by when it was written. The first goes back
    when an input is restored, and the second changes when a store is copied, so it breaks no ties
    of the first. The newest set that counts is read in full, so that one at least is known to
    restore, and so are those whose ids are `doubted`. One that is tiny beside the newest does not
    count. Raises StorageError if none goes only because too few are whole.
    """
    latest_ns = time.time_ns() + _CLOCK_SKEW_NS
    written = {stored: min(s.mtime_ns or 0 for s in stored.sources) for stored in sets}
    dated = [stored for stored in sets if written[stored] <= latest_ns]
    if undated := [sets[stored].display_name for stored in sets if written[stored] > latest_ns]:
        context.alert(
            f"written in the future, so neither counted nor removed: {', '.join(undated)}"
        )

    def content_time(stored: PacketSet) -> int:
        label = sets[stored].label
        times = (m.mtime_ns for m in members_of(stored, context) if m.mtime_ns <= latest_ns)
        return max(times, default=(label and label.mtime_ns) or 0)

    broken: set[PacketSet] = set()

    @cache
    def is_whole(stored: PacketSet, read: bool) -> bool:
        if not _is_whole(stored, read or stored.hex_id in doubted, places, context):
            broken.add(stored)
        return stored not in broken

    bulk = cache(partial(_bulk, context))
    by_content = sorted(dated, key=lambda stored: (content_time(stored), sets[stored].name))
    older, _ = _split(by_content.copy(), keep, is_whole, bulk)
    earlier, kept = _split(sorted(by_content, key=written.__getitem__), keep, is_whole, bulk)
    chosen = list(filter(set(earlier).__contains__, older))
    if len(kept) < keep < len(kept) + len(broken):
        raise StorageError(
            "nothing was removed: {broken} of the {count} sets are not whole here; "
            "name all their places, or repair them",
            broken=len(broken),
            count=len(sets),
        )
    if not force and (others := chosen + kept[1:2]):
        _require_plausible(others, kept[0], bulk, context)
    for stored in filter(broken.difference(chosen).__contains__, by_content):
        context.alert(f"{sets[stored].display_name} is not whole, so it does not count as kept")
    for stored in filter(set(older).symmetric_difference(earlier).__contains__, by_content):
        context.warn(
            f"{sets[stored].display_name} is kept: it is among the last {keep} either by its "
            "content or by when it was written"
        )
    return chosen, broken


def _is_whole(stored: PacketSet, read: bool, places: SourcePlaces, context: Context) -> bool:
    """Return True if a set is intact. Unless it is to be `read`, its chunks' ends decide."""
    if isinstance(stored, ChunkSet) and not read:
        return looks_whole(stored, places)
    reader = SetReader(stored, context, read_all=True, place_of=places.place_of)
    return build_report(stored, examine(reader), places).status == "intact"


def _bulk(context: Context, stored: PacketSet) -> Bulk:
    """Return what a set holds: nothing for a folder without files, whose tar is never empty."""
    kinds = Counter(member.kind for member in members_of(stored, context))
    files = kinds.total() - kinds[FOLDER]
    return Bulk(0 if kinds and not files else size_at_stake(stored, context), files)


def _split(
    older: list[PacketSet],
    keep: int,
    is_whole: Callable[[PacketSet, bool], bool],
    bulk: Callable[[PacketSet], Bulk],
) -> tuple[list[PacketSet], list[PacketSet]]:
    """Return the sets before the last `keep` whole ones of a list, and those whole ones."""
    kept: list[PacketSet] = []
    while older and len(kept) < keep:
        stored = older.pop()
        if is_whole(stored, not kept) and not (kept and bulk(stored).shortfall(bulk(kept[0]))):
            kept.append(stored)
    return older, kept


def _require_plausible(
    others: Sequence[PacketSet],
    newest: PacketSet,
    bulk: Callable[[PacketSet], Bulk],
    context: Context,
) -> None:
    """Raise a StorageError if the last set written is tiny, as that of an unmounted disk is."""
    for other in sorted(others, key=bulk, reverse=True):
        if shortfall := bulk(newest).shortfall(bulk(other)):
            raise StorageError(
                "nothing was removed: {name} has {more}, and the newest set only {less}; "
                "if that is meant, add {force}",
                name=load_metadata(other, context).display_name,
                more=shortfall[1],
                less=shortfall[0],
                force=Option("force", True),
            )
