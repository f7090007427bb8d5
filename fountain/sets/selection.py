"""Finds the sets in a command's sources, and chooses those that the command is to handle."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import NamedTuple

from fountain.arguments import optional, string
from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, UsageError
from fountain.messages import Message, Option
from fountain.sets import diagnosis
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.catalog import Catalog, Skim
from fountain.sets.finding.metadata import SetMetadata
from fountain.sets.finding.source_args import SourceArgs, paths_of
from fountain.sets.finding.source_places import SourcePlaces
from fountain.sets.finding.stored_sets import ChunkSet, PacketSet, RepairFileSet, StoredSet
from fountain.sets.naming import stem, stem_of
from fountain.sets.reading.stream_parts import join_streams
from fountain.storage.names import unicode_key
from fountain.storage.pipes import Pipe
from fountain.storage.places import home_of
from fountain.storage.sources import Source
from fountain.text import as_text, counted, show

REPAIR_FILE_IN_PIPE = "a repair file cannot come through a pipe; give its path"

_READING_VERBS = ("decode", "verify")


class Selector(NamedTuple):
    """Which sets are wanted: by name or id, by a pattern of names, or else all."""

    name: str | None = None
    match: str | None = None

    @classmethod
    def of(cls, name: object, match: object) -> "Selector":
        """Return the selector for a verb's `set` and `match` arguments."""
        if name is not None and match is not None:
            raise UsageError(
                "{one} and {other} each choose sets; give one",
                one=Option("set"),
                other=Option("match"),
            )
        return cls(optional(string, name, "set"), optional(string, match, "match"))

    @property
    def takes_all(self) -> bool:
        return self.name is None and self.match is None

    def has_id(self, set_id: int) -> bool:
        """Return True if the name is the set's id, or at least six of its first digits.

        Fewer digits are an id only after `0x`, since `db` or `1` is far more likely a name.
        """
        text = (self.name or "").lower()
        if not re.fullmatch(r"0x[0-9a-f]{1,16}|[0-9a-f]{6,16}", text):
            return False
        digits = text.removeprefix("0x")
        is_prefix = len(digits) >= 6 and f"{set_id:016x}".startswith(digits)
        return is_prefix or int(digits, 16) == set_id

    def has_name(self, name: str) -> bool:
        """Return True if a set with this name is wanted, in either Unicode form."""
        name = unicode_key(name)
        if self.match is not None:
            return fnmatchcase(name, unicode_key(self.match))
        return self.name is not None and name == unicode_key(self.name)


class Selection(NamedTuple):
    """The sets that a command is to handle, and what else it has to know of its sources."""

    sets: list[StoredSet]
    sources: SourceArgs
    places: SourcePlaces
    errors: Sequence[FountainError] = ()
    """For sets that only file names show. A check of everything must not pass over them."""
    without_sets: Sequence[str] = ()
    """The sources, as they were named, in which no set was found."""
    is_complete: bool = True
    """False if remote files were passed over because they are not named like the set."""
    lost_repair_file: str | None = None
    """A repair file that was named and has no packet left, whose packets are to be searched for."""
    parts: Mapping[str, Sequence[str]] = {}
    """For each repair file that was named only by paths within its tree: those paths."""

    @property
    def repair_files(self) -> list[RepairFileSet]:
        return [stored for stored in self.sets if isinstance(stored, RepairFileSet)]

    @property
    def has_repair_files(self) -> bool:
        return bool(self.repair_files or self.lost_repair_file)

    @property
    def packet_sets(self) -> list[PacketSet]:
        """The chunk sets and streams."""
        return [stored for stored in self.sets if isinstance(stored, PacketSet)]


def find_sets(
    sources: SourceArgs,
    selector: Selector,
    verb: str,
    executor: Executor,
    *,
    destinations: Sequence[str] = (),
    from_medium: bool = False,
    trust_names: bool = False,
    skim: Skim | None = None,
) -> Selection:
    """Scan the sources, and return the sets that are wanted. Raises if there are none.

    Chunks that already lie in `destinations` count too. With
    `trust_names`, remote files that are named like the wanted set are tried before all others.
    """
    context = executor.context
    catalog = Catalog(from_medium=from_medium, skim=skim, keep_small=verb in _READING_VERBS)
    places = SourcePlaces()
    put_off: list[Source] = []

    def add_sources(found: Iterable[Source]) -> list[tuple[Source, OSError]]:
        if not trust_names or selector.name is None:
            return executor.add_sources(catalog, found)
        failures = executor.add_sources(catalog, _named_like(selector.name, found, put_off))
        if put_off and not _has_enough_chunks(catalog, selector):
            failures += executor.add_sources(catalog, put_off)
            put_off.clear()
        return failures

    for pipe in (source for source in sources if isinstance(source, Pipe)):
        from fountain.sets.reading.pipe_spool import spool_pipe  # for start-up time

        catalog.add(spool_pipe(pipe))
    places.scan([path for path in sources if isinstance(path, str)], add_sources, context)
    places.report_unreadable(len(sources), executor.unreadable_advice, context)
    selection = select(catalog, places, sources, selector, executor)
    if destinations:
        for source, error in executor.add_sources(catalog, places.chunks_in(destinations)):
            places.note_if_withheld(source.path, error)
        catalog.sets()  # tells each chunk set what else its new sources hold
    return selection._replace(is_complete=not put_off)


def _named_like(name: str, sources: Iterable[Source], others: list[Source]) -> Iterator[Source]:
    """Yield the local sources and those named as the set's chunks. The rest go to `others`."""
    wanted = stem(os.fsencode(name))
    for source in sources:
        if source.remote and stem_of(home_of(source)[1]) != wanted:
            others.append(source)
        else:
            yield source


def _has_enough_chunks(catalog: Catalog, selector: Selector) -> bool:
    for stored in catalog.sets()[0]:
        if isinstance(stored, ChunkSet):
            metadata = stored.metadata()
            if metadata.code and selector.has_name(as_text(metadata.name)):
                return len(stored.chunks) >= metadata.code.k
    return False


def select(
    catalog: Catalog,
    places: SourcePlaces,
    sources: SourceArgs,
    selector: Selector,
    executor: Executor,
) -> Selection:
    """Return the wanted sets of a catalog: all that are top-level, or those that are named."""
    context = executor.context
    top_level, embedded = catalog.sets()
    top_level = join_streams(top_level, context)
    without_sets = diagnosis.sources_without_sets(sources, top_level, places)
    if not selector.takes_all:
        chosen = _matching(top_level, selector, executor)
        if not chosen:
            catalog.scan_for_embedded()
            chosen = _matching(join_streams(catalog.sets()[1], context), selector, executor)
        if not chosen:
            raise _no_such_set(top_level, selector, places, executor)
        return Selection(chosen, sources, places, (), without_sets)
    chosen = _without_unasked_repair_files(top_level, sources, context)
    errors = diagnosis.sets_known_only_by_name(catalog, top_level, places, sources)
    if not chosen:
        raise diagnosis.nothing_found(catalog, places, sources, errors)
    diagnosis.warn_about_unused(catalog, chosen, without_sets, context)
    if embedded:
        _warn_about_embedded(embedded, context)
    return Selection(chosen, sources, places, errors, without_sets)


def _without_unasked_repair_files(
    sets: list[StoredSet], sources: SourceArgs, context: Context
) -> list[StoredSet]:
    """Drop the repair files that lie in a folder under another name than `*.repair`.

    A repair file acts on the files around it. Under another name it may be an old copy that was
    kept, or part of something else, such as a tar. One that only lost its name is taken if there
    is nothing else.
    """
    named = set(paths_of(sources))
    kept: list[StoredSet] = []
    renamed: list[RepairFileSet] = []
    for stored in sets:
        if not isinstance(stored, RepairFileSet):
            kept.append(stored)
        elif asked := stored.only(lambda s, _: s.path.endswith(".repair") or s.path in named):
            kept.append(asked)
        elif whole := stored.only(lambda s, start: start == 0 and not _is_old_copy(s.path)):
            renamed.append(whole)
    if not kept:
        return list(renamed)
    for stored in renamed:
        context.warn(f"{show(stored.paths[0])} is a repair file; it is used only if it is named")
    return kept


def _is_old_copy(path: str) -> bool:
    return ".repair." in os.path.basename(path)


def _warn_about_embedded(embedded: list[StoredSet], context: Context) -> None:
    """Name the sets that were passed over: small chunks after a truncated one look like content."""
    context.warn(
        Message(
            "{count} seen only in another's damaged regions ignored; {option} selects {which}",
            count=counted(len({stored.id for stored in embedded}), "set"),
            option=Option("set", embedded[0].hex_id),
            which="it" if len(embedded) == 1 else "the first",
        )
    )


def _matching(sets: list[StoredSet], selector: Selector, executor: Executor) -> list[StoredSet]:
    """Return the sets that are wanted. A whole id comes before a name, and that before a part."""
    whole_id = (selector.name or "").lower()
    if chosen := [stored for stored in sets if stored.hex_id == whole_id]:
        return chosen
    metadata = load_all_metadata(sets, executor)
    chosen = []
    for stored in sets:
        if isinstance(stored, RepairFileSet):
            if named := stored.only(lambda source, _: _names_repair_file(selector, source)):
                chosen.append(named)
        elif metadata[stored].label and selector.has_name(as_text(metadata[stored].name)):
            chosen.append(stored)
    return chosen or [stored for stored in sets if selector.has_id(stored.id)]


def _names_repair_file(selector: Selector, source: Source) -> bool:
    name = os.path.basename(source.path)
    if selector.match is not None and not name.endswith(".repair"):
        return False
    return selector.has_name(name) or selector.has_name(name.removesuffix(".repair"))


def load_all_metadata(
    sets: Iterable[StoredSet | PacketSet], executor: Executor, *, with_size: bool = False
) -> dict[PacketSet, SetMetadata]:
    """Return the metadata of each chunk set and stream, solving stripes only where it must."""
    from fountain.sets.reading.file_reader import is_metadata_known, load_metadata  # start-up time

    known = {stored: stored.metadata() for stored in sets if isinstance(stored, PacketSet)}
    lacking = [stored for stored in known if not is_metadata_known(known[stored], with_size)]
    tasks = [
        Task(known[stored].display_name, partial(load_metadata, stored, with_size=with_size))
        for stored in lacking
    ]
    for stored, loaded in zip(lacking, executor.map(tasks), strict=True):
        if not isinstance(loaded, FountainError):
            known[stored] = loaded
    return known


def _no_such_set(
    sets: list[StoredSet], selector: Selector, places: SourcePlaces, executor: Executor
) -> FountainError:
    if selector.match is not None:
        problem = f"no set has a name that matches {show(selector.match)}"
    else:
        problem = f"no set has the name or id {show(selector.name or '')}"
    if sets:
        problem += f"; these are here:\n{describe_sets(sets, executor)}"
    return diagnosis.unread_error(places, problem) or NotEnoughDataError(problem)


def describe_sets(sets: Sequence[StoredSet | PacketSet], executor: Executor) -> str:
    """Return the first few sets, a line each, for a user who has to choose."""
    metadata = load_all_metadata(sets[: diagnosis.SETS_LISTED], executor, with_size=True)
    return diagnosis.list_sets(sets, metadata)


def ambiguous(
    problem: str, sets: Sequence[StoredSet | PacketSet], executor: Executor
) -> UsageError:
    """Return the error for a request that fits several sets, and says how to choose."""
    if len({stored.id for stored in sets}) < len(sets):
        paths = "\n".join(f"  {show(stored.paths[0])}" for stored in sets[: diagnosis.SETS_LISTED])
        return UsageError(f"{problem}, and some share an id; name the sources of one:\n{paths}")
    return UsageError(
        "{problem}; choose one with {option}:\n{sets}",
        problem=problem,
        option=Option("set", "ID"),
        sets=describe_sets(sets, executor),
    )
