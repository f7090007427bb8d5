"""Gets the places of a repair ready, and checks that they are enough and really separate."""

import os
from collections.abc import Sequence
from contextlib import suppress

from fountain.context import Context
from fountain.errors import StorageError
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet
from fountain.sets.reading.health import looks_whole
from fountain.sets.writing.placement import (
    alias_error,
    require_parent,
    require_separate,
    too_few_places,
    warn_of_shared_devices,
)
from fountain.storage.drafts import DRAFT_SUFFIX
from fountain.storage.places import Place, open_place

_PROBE_SUFFIX = f".probe{DRAFT_SUFFIX}"


def named_places(places: SourcePlaces, dest: Sequence[str]) -> dict[str, Place]:
    """Return the readable folders among the sources, and the destinations, by their paths."""
    separate = (p for p in map(open_place, dest) if places.place_of_folder(p) == p.path)
    return {place.path: place for place in separate} | places.folders


def prepare_places(
    sets: Sequence[PacketSet],
    places: SourcePlaces,
    context: Context,
    dest: Sequence[str] = (),
    dry_run: bool = False,
    survive: int | None = None,
) -> None:
    """Make the folder on a disk that was replaced, if some set is to survive the loss of a place.

    Raises an error unless there are more than `survive` places, and no two are one.
    """
    promised = [s for s in sets if isinstance(s, ChunkSet) and s.promise.survive]
    if not (survive or promised):
        return
    if not dest:
        places.make_absent_places(context, dry_run)
    folders = list(named_places(places, dest).values())
    if survive:
        _require_enough(places, dest, survive)
        warn_of_shared_devices(folders, context)
    else:
        require_separate(folders)
    may_move = survive or not (places.unreadable or all(looks_whole(s, places) for s in promised))
    if may_move and not dry_run:
        _refuse_hidden_aliases(folders, context)


def _require_enough(places: SourcePlaces, dest: Sequence[str], survive: int) -> None:
    folders = named_places(places, dest).values()
    given = [*places.folders.values(), *places.merged, *map(open_place, dest)]
    require_separate({place.path: place for place in given}.values())
    named = len(folders) + len(places.unreadable)
    if survive >= named:
        raise too_few_places(survive, named)
    if survive >= len(folders):
        raise StorageError(
            f"{len(places.unreadable)} of the {named} places cannot be read, "
            f"and the others are too few to lose {survive}"
        )
    for folder in folders:
        require_parent(folder)


def _refuse_hidden_aliases(folders: Sequence[Place], context: Context) -> None:
    """Put a file in each place, and raise a UsageError if it shows in another.

    That finds what paths cannot tell, such as one share mounted twice.
    """
    run = os.urandom(8).hex()
    owners = {f".{run}-{number}{_PROBE_SUFFIX}": folder for number, folder in enumerate(folders)}
    to_remove = []
    try:
        for name, folder in owners.items():
            with suppress(StorageError):  # a read-only place can still show the others' files
                folder.prepare(context.sync)
                to_remove.append((folder, name))
                with folder.create(name, 0o600, False, 0) as probe:
                    probe.commit()
        for folder in folders:
            for name in _probes_in(folder):
                if name not in owners:
                    to_remove.append((folder, name))  # a killed command left it
                elif owners[name] is not folder:
                    raise alias_error(folder, owners[name])
    finally:
        for folder, name in to_remove:
            with suppress(StorageError):
                folder.remove(name)


def _probes_in(folder: Place) -> list[str]:
    try:
        return [name for name in folder.names() if name.endswith(_PROBE_SUFFIX)]
    except OSError:
        return []
