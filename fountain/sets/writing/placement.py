"""Decides which place gets which chunk of a new set, and how much repair the places call for."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeVar

from fountain.codes.base import Code
from fountain.context import Context
from fountain.errors import StorageError, UsageError
from fountain.messages import Alert, Message, Option
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.place_margin import spare_places
from fountain.sets.writing.options import EncodeOptions
from fountain.sets.writing.parameters import InputFacts, chunk_code
from fountain.storage.places import Place, location, open_place
from fountain.text import counted, show

Item = TypeVar("Item")

_MOST_RAISES = 64
"""How often m is raised in search of a code that survives the loss of places."""


def open_destinations(paths: Sequence[str], context: Context) -> list[FolderListing]:
    """Return the listings of the places to write to, which must be separate.

    Among several, one whose parent folder is absent counts as down.
    """
    if not all(paths):
        raise UsageError("the name of a destination is empty")
    places = [open_place(path) for path in paths]
    require_separate(places)
    for place in places:
        if place.volatile:
            context.warn(f"{show(place.path)} is lost when this process ends")
    listings = [FolderListing(place) for place in places]
    if len(places) == 1:
        if not listings[0].failure and not places[0].has_parent():
            context.warn(f"the parent folder of {show(places[0].path)} does not exist yet")
        return listings
    for listing in listings:
        if not listing.failure and not listing.place.has_parent():
            listing.failure = _no_parent(listing.place)
    places = [listing.place for listing in listings if not listing.failure]
    # If all look so, they are new folders on one disk, which gets a warning of its own.
    if not all(place.may_be_unmounted() for place in places):
        for place in places:
            warn_if_absent(place, context)
    warn_of_shared_devices(places, context)
    return listings


def require_separate(places: Iterable[Place]) -> None:
    """Raise a UsageError if two paths lead to one place, or one place lies inside another."""
    ordered = sorted(((location(place), place) for place in places), key=lambda pair: pair[0])
    seen: dict[object, Place] = {}
    for _, place in ordered:
        if (first := seen.setdefault(place.identity(), place)) is not place:
            raise alias_error(first, place)
    for (around, outer), (where, inner) in pairwise(ordered):
        if where.startswith(around):
            raise UsageError(
                f"{show(inner.path)} is inside {show(outer.path)}, so they are not two places"
            )


def alias_error(first: Place, second: Place) -> UsageError:
    """Return the error for two paths that lead to one place."""
    return UsageError(f"one place is given twice: as {show(first.path)} and as {show(second.path)}")


def require_parent(place: Place) -> None:
    """Raise a StorageError if a place's parent folder is absent, as when its disk is."""
    if not place.has_parent():
        raise _no_parent(place)


def _no_parent(place: Place) -> StorageError:
    return StorageError(
        f"the parent folder of {show(place.path)} does not exist; is its disk mounted? "
        "If it is, and is new, make that folder"
    )


def warn_if_absent(place: Place, context: Context) -> None:
    """Warn, even a caller who asked for quiet, if a place's disk does not seem to be mounted."""
    if place.may_be_unmounted():
        context.warn_once(Alert(f"{show(place.path)} looks like a mount point without its disk"))


def rotated(items: list[Item], set_id: int) -> list[Item]:
    """Return the items from a start that depends on the set, so that sets favour different ones."""
    start = set_id % len(items) if items else 0
    return items[start:] + items[:start]


def warn_of_shared_devices(places: Sequence[Place], context: Context) -> None:
    """Warn of places that would be lost together."""
    seen: dict[object, Place] = {}
    for place in places:
        first = seen.setdefault(place.device(), place)
        if first is not place:
            shared = "in the same bucket or server" if place.remote else "on the same file system"
            context.warn_once(
                f"{show(first.path)} and {show(place.path)} are {shared}, "
                "so they may be lost together"
            )


class PlaceLoads:
    """Counts the chunks in each place, so that many sets fill the places evenly."""

    def __init__(self, listings: Sequence[FolderListing]) -> None:
        self._listings = listings
        self._loads = [sum(map(len, listing.chunk_files.values())) for listing in listings]

    def rank(self, name: bytes, chunks: int) -> list[int]:
        """Return the places' positions, emptiest first, and count a new set of about `chunks`.

        Chunks that already have the set's name are left out, since the set replaces them. So a
        command that is run again chooses the same places.
        """
        for position, listing in enumerate(self._listings):
            self._loads[position] -= len(listing.named_like(name))
        ranking = sorted(range(len(self._loads)), key=self._loads.__getitem__)
        for position in assign_chunks(chunks, ranking):
            self._loads[position] += 1
        return ranking


def assign_chunks(chunks: int, ranking: Sequence[int]) -> list[int]:
    """Return the position of each chunk's place. Chunks are dealt in turn.

    The places that come first in `ranking` get the chunks that do not divide evenly.
    """
    extra = chunks % len(ranking)
    order = sorted(ranking[:extra]) + sorted(ranking[extra:])
    return [order[chunk % len(order)] for chunk in range(chunks)]


def _shares(chunks: int, places: int) -> list[range]:
    """Return the chunks that `assign_chunks` puts together, largest share first."""
    return [range(first, chunks, places) for first in range(places)]


def code_for_places(options: EncodeOptions, facts: InputFacts, places: int) -> Code:
    """Return the code for chunks in so many places, with m raised until `survive` may be lost."""
    code = chunk_code(options, facts)
    m_is_given = _is_m_given(options)
    survive = options.survive
    if survive is None:
        survive = 1 if places > 1 and not m_is_given else 0
    if survive == 0:
        return code
    if survive >= places:
        raise too_few_places(survive, places)
    m = code.m
    while sum(map(len, _shares(code.k + m, places)[survive:])) < code.k:
        m += 1
    for _ in range(_MOST_RAISES):
        if m != code.m and m_is_given:
            raise UsageError(
                "losing {places} needs at least {m}",
                places=counted(survive, "place"),
                m=Option("m", m),
            )
        if m != code.m:
            code = chunk_code(options._replace(m=m, target=None), facts)
        if spare_places(code, _shares(code.k + m, places)) >= survive:
            return code
        m += 1 + m // 50
    raise UsageError(
        "the {name} code cannot be shown to survive that; try {code}",
        name=code.name,
        code=Option("code", "derivative"),
    )


def _is_m_given(options: EncodeOptions) -> bool:
    return options.m is not None or options.redundancy is not None or bool(options.derivatives)


def keeping_promise(options: EncodeOptions, promised: int, places: int) -> EncodeOptions:
    """Return the options for a set that replaces one that survives the loss of `promised` places.

    It survives as many, as far as its places allow, unless `survive` or m says otherwise.
    """
    survive = min(promised, places - 1)
    is_open = options.survive is None and not _is_m_given(options)
    return options._replace(survive=survive) if survive and is_open else options


def places_to_survive(options: EncodeOptions, code: Code, places: int) -> int:
    """Return the `survive` of a new set: as it was asked for, or else 1 if its code allows that."""
    if options.survive is not None or places < 2:
        return options.survive or 0
    if not _is_m_given(options):
        return 1
    return min(1, spare_places(code, _shares(code.k + code.m, places)))


def usual_chunk_count(options: EncodeOptions, places: int) -> int:
    """Return how many chunks a set gets, if the size of its input is left out of account."""
    without_size = options._replace(target=None, loss=None)
    try:
        code = code_for_places(without_size, InputFacts(0, None), places)
    except UsageError:  # each input's own attempt reports it, if it applies there too
        return 1
    return code.k + code.m


def too_few_places(survive: int, places: int) -> UsageError:
    """Return the error for a number of lost places that would leave none."""
    problem = Message(
        "{option} needs at least {least} places",
        option=Option("survive", survive),
        least=survive + 1,
    )
    if places < 2:
        return UsageError(problem)
    return UsageError(
        "{problem}; with {places} the most is {most}",
        problem=problem,
        places=places,
        most=Option("survive", places - 1),
    )
