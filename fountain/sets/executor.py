"""Runs a verb's work, one set at a time. `cluster/` runs the same functions on other machines."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fountain.context import Context
from fountain.errors import FountainError

if TYPE_CHECKING:  # for start-up time: `encode` needs none of these
    from fountain.sets.finding.catalog import Catalog
    from fountain.sets.finding.source_args import SourceArgs
    from fountain.sets.finding.source_places import SourcePlaces
    from fountain.sets.finding.stored_sets import PacketSet
    from fountain.sets.reading.output import Destination
    from fountain.storage.sources import Source

Result = TypeVar("Result")
SetFunction = Callable[[Any, "SourcePlaces", Context], Result]
"""A verb's work on one set. It is given the set, the places that were named and a context."""
PARTS_PER_WORKER = 4
"""A large set or archive that several workers check is cut into so many parts for each."""


class Task(NamedTuple):
    """A piece of work that may run elsewhere, and so must be picklable."""

    name: str
    """What a message calls it."""
    run: Callable[[Context], Any]
    run_again: Callable[[Context], Any] | None = None
    """The same work from fresh listings, for when an earlier try may have left files behind."""


class Executor:
    """Runs each task in this process, in order. One that fails does not stop the others."""

    unreadable_advice = ""
    """What to add to the error when no source can be read."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def parallelism(self) -> int:
        """Return how many tasks can run at once."""
        return 1

    def in_client(self) -> Executor:
        """Return an executor that takes paths as this one does, and runs tasks in this process."""
        return self

    def path(self, path: str) -> str:
        """Return a path as the tasks must be given it."""
        return path

    def sources(self, sources: SourceArgs) -> SourceArgs:
        """Return the sources as the tasks must be given them."""
        return sources

    def destination(self, destination: Destination) -> Destination:
        """Return the destination of restored files as the tasks must be given it."""
        return destination

    def places_for(self, places: SourcePlaces, sources: Collection[Source]) -> SourcePlaces:
        """Return the places as a task on these sources must be given them."""
        return places

    def add_sources(
        self, catalog: Catalog, sources: Iterable[Source]
    ) -> list[tuple[Source, OSError]]:
        """Enter sources in a catalog. Returns those that could not be read."""
        return catalog.add_all(sources)

    def map(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Yield each task's result, or the FountainError that it raised, in order."""
        for task in tasks:
            try:
                yield task.run(self.context)
            except FountainError as error:
                yield error

    def map_sets(
        self,
        function: SetFunction[Result],
        sets: Iterable[PacketSet],
        places: SourcePlaces,
        destinations: Sequence[str] | None = None,
    ) -> Iterator[Result | FountainError]:
        """Yield the function's result or error for each set, in order.

        A function that writes chunks says so with `destinations`: the places for them, if any,
        besides the sources.
        """
        for stored in sets:
            try:
                yield function(stored, places, self.context)
            except FountainError as error:
                yield error
