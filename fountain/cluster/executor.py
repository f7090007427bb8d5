"""The executor that runs a verb's tasks on the workers of a Dask scheduler.

The client lists the places. Workers look into the files and send back what they found, and each
set then goes to one worker with the few names that concern it. Only workers read and write packets.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from fountain.cluster.path_mapper import PathMapper
from fountain.cluster.scheduler import Scheduler
from fountain.context import Context
from fountain.errors import FountainError, StorageError, UsageError
from fountain.messages import Option
from fountain.sets.executor import Executor, Result, SetFunction, Task
from fountain.sets.finding.catalog import Catalog
from fountain.sets.finding.source_args import SourceArgs
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.reading.output import Destination
from fountain.sets.selection import Selector, find_sets
from fountain.storage.pipes import Pipe, is_pipe
from fountain.storage.sources import Source
from fountain.text import show

Outcome = TypeVar("Outcome")

_OWN_DESCRIPTORS = ("/dev/fd/", "/dev/stdin", "/proc/self/")
_BATCH_FILES = 128
_BATCH_BYTES = 64 << 30
"""A file with a damaged end is read whole, so few large ones go into one task."""


def execute_on_cluster(
    job: Callable[[Executor], Iterator[Outcome]], context: Context
) -> Iterator[Outcome]:
    """Run a job with a ClusterExecutor, and yield its outcomes with paths as the user gave them."""
    paths = PathMapper()

    def warn(message: str) -> None:
        context.warn(paths.as_given(message))

    job_context = Context(context.threads, context.sync, context.progress, warn, context.cluster)
    with Scheduler(job_context) as scheduler:
        try:
            for outcome in job(ClusterExecutor(scheduler, paths, job_context)):
                yield paths.as_given(outcome)
        except FountainError as error:
            paths.as_given(error)
            raise


class ClusterExecutor(Executor):
    """Runs tasks side by side on workers, and yields their results in order."""

    unreadable_advice = "workers need the same storage and credentials"

    def __init__(self, scheduler: Scheduler, paths: PathMapper, context: Context) -> None:
        super().__init__(context)
        self._scheduler = scheduler
        self._paths = paths
        self._sources: SourceArgs = ()

    def parallelism(self) -> int:
        return self._scheduler.worker_threads()

    def in_client(self) -> Executor:
        return _InClient(self._paths, self.context)

    def path(self, path: str | Pipe) -> str:
        if isinstance(path, Pipe) or is_pipe(path) or path.startswith(_OWN_DESCRIPTORS):
            raise UsageError(
                "workers cannot reach a pipe or {command}; give shared files or URLs, "
                "or drop {cluster}",
                command=Option("exec"),
                cluster=Option("cluster"),
            )
        return self._paths.absolute(path)

    def sources(self, sources: SourceArgs) -> SourceArgs:
        self._sources = [self.path(source) for source in sources]
        return self._sources

    def destination(self, destination: Destination) -> Destination:
        if destination.output is None:
            return destination._replace(unnamed=None, default_folder=self.path(""))
        return destination._replace(output=self.path(destination.output), unnamed=None)

    def places_for(self, places: SourcePlaces, sources: Collection[Source]) -> SourcePlaces:
        return places.subset(sources)

    def add_sources(
        self, catalog: Catalog, sources: Iterable[Source]
    ) -> list[tuple[Source, OSError]]:
        tasks = (
            Task(show(batch[0].path), partial(_scan, batch, catalog.from_medium))
            for batch in _batches(sources)
        )
        failures = []
        for outcome in self.map(tasks):
            if isinstance(outcome, FountainError):
                raise outcome
            found, its_failures = outcome
            catalog.merge(found)
            failures += its_failures
        return failures

    def map(self, tasks: Iterable[Task]) -> Iterator[Any]:
        return self._scheduler.map(tasks)

    def map_sets(
        self,
        function: SetFunction[Result],
        sets: Iterable[PacketSet],
        places: SourcePlaces,
        destinations: Sequence[str] | None = None,
    ) -> Iterator[Result | FountainError]:
        tasks = []
        for stored in sets:
            metadata = stored.metadata()
            its_places = places.subset(stored.sources)
            again = None
            if destinations is not None:
                its_places.copy_listings(places, stored.sources, metadata.name, destinations)
                again = partial(_from_fresh_listing, function, stored, self._sources, destinations)
            tasks.append(Task(metadata.display_name, partial(function, stored, its_places), again))
        return self.map(tasks)


class _InClient(Executor):
    def __init__(self, paths: PathMapper, context: Context) -> None:
        super().__init__(context)
        self._paths = paths

    def path(self, path: str) -> str:
        return self._paths.absolute(path)


def _batches(sources: Iterable[Source]) -> Iterator[list[Source]]:
    batch: list[Source] = []
    size = 0
    for source in sources:
        batch.append(source)
        size += source.size
        if len(batch) == _BATCH_FILES or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _scan(
    sources: list[Source], from_medium: bool, context: Context
) -> tuple[Catalog, list[tuple[Source, OSError]]]:
    catalog = Catalog(from_medium=from_medium)
    return catalog, catalog.add_all(sources)


def _from_fresh_listing(
    function: SetFunction[Result],
    stale: PacketSet,
    sources: SourceArgs,
    destinations: Sequence[str],
    context: Context,
) -> Result:
    """Find a set again on the worker, with what an earlier try has written, and work on that."""
    quiet = Executor(Context.quiet(context.threads))
    found = find_sets(sources, Selector(stale.hex_id), "repair", quiet, destinations=destinations)
    for stored in found.packet_sets:
        if type(stored) is type(stale):
            return function(stored, found.places, context)
    raise StorageError(f"set {stale.hex_id}: a worker can read none of its files")
