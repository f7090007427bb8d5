"""recode: make new chunks from whatever packets are held, or relay a stream and top it up."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

from fountain.arguments import PathArg, path_of, refuse, whole_number
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, UsageError
from fountain.format.limits import MAX_CHUNKS
from fountain.jobs.dispatch import Verb, dispatch
from fountain.jobs.relay import relay
from fountain.jobs.verb import collected
from fountain.messages import Option
from fountain.reports import Added
from fountain.sets import diagnosis
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.source_args import Sources, normalize_sources
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import PacketSet
from fountain.sets.selection import Selection, Selector
from fountain.sets.writing.recoding import recode_chunk_set
from fountain.storage.pipes import Pipe


def recode_each(
    sources: Sources,
    dest: "PathArg | IO[bytes] | Pipe",
    n: int | None = None,
    *,
    set: str | None = None,
    match: str | None = None,
    seed: int | None = None,
    rate: float | None = None,
    key: "PathArg | bytes | None" = None,
    interface: str | None = None,
    output_interface: str | None = None,
    ttl: int | None = None,
    timeout: float | None = None,
    max_sets: int | None = None,
    max_memory: int | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Iterator[Added | FountainError]:
    """Write `n` recoded chunks of each set to the folder `dest`. Runs differ unless given a `seed`.

    If `dest` is a binary file object, the sources hold one stream, which is topped up to the
    redundancy that it was sent with. If either end is a `udp://` address, every set on the link is
    relayed so, until it has been silent for `timeout` seconds. Only such a relay takes `rate`, in
    bytes a second, `key`, `interface`, `output_interface`, `ttl`, `max_sets` and `max_memory`, in
    bytes. They are as for `send` and `receive`.
    """
    context = Context(threads, sync, progress, warn)
    given = normalize_sources(sources)
    selector = Selector.of(set, match)
    where = _destination(dest)
    for_links: dict[str, Any] = {
        "rate": rate,
        "key": key,
        "interface": interface,
        "output_interface": output_interface,
        "ttl": ttl,
        "timeout": timeout,
        "max_sets": max_sets,
        "max_memory": max_memory,
    }
    if any(isinstance(end, str) and end.lower().startswith("udp:") for end in (*given, where)):
        from fountain.jobs.link_relay import LinkRelayOptions, relay_links  # for start-up time

        refuse("a relay between links", n=n, set=set, match=match)
        if len(given) != 1:
            raise UsageError("a relay listens on one address")
        relay_links(given[0], where, LinkRelayOptions(**for_links), seed, context)
        return
    refuse("anything but a relay from or to udp://", **for_links)
    executor = Executor(context)
    if isinstance(where, Pipe):
        refuse("a stream; chunks need a folder", n=n)
        yield from executor.map([Task(where.path, partial(relay, given, selector, where, seed))])
        return
    if not n:
        raise UsageError("{option} says how many chunks to make: 1 or more", option=Option("n"))
    verb = _Recode(whole_number(n, "n", 1, MAX_CHUNKS), where, seed)
    yield from dispatch(verb, given, selector, context)


recode = collected(recode_each)


@dataclass
class _Recode(Verb[Added]):
    name = "recode"
    count: int
    dest: str
    seed: int | None

    def on_sets(self, found: Selection, executor: Executor) -> Iterator[Added | FountainError]:
        return executor.map_sets(self._recode, found.packet_sets, found.places)

    def _recode(self, stored: PacketSet, places: SourcePlaces, context: Context) -> Added:
        chunks = diagnosis.require_chunks(stored, self.name)
        return recode_chunk_set(
            chunks, places, context, count=self.count, dest=[self.dest], seed=self.seed
        )


def _destination(dest: Any) -> str | Pipe:
    if isinstance(dest, Pipe):
        return dest
    return Pipe(dest, argument="dest") if hasattr(dest, "write") else path_of(dest, "dest")
