"""encode: split files into data and repair packets, as chunks or as a stream."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias

from fountain.arguments import check_binary_file, path_list, path_of
from fountain.context import Context, Progress, Warn
from fountain.errors import FountainError, StorageError, UsageError
from fountain.jobs.verb import execute, raise_worst
from fountain.messages import Message, Option
from fountain.reports import Encoded
from fountain.sets.executor import Executor, Task
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.writing.encode_chunks import encode_chunks
from fountain.sets.writing.options import EncodeOptions, checked_name, chosen_id
from fountain.sets.writing.overwrite import refuse_used_id
from fountain.sets.writing.placement import PlaceLoads, open_destinations, usual_chunk_count
from fountain.sets.writing.request import EncodeRequest
from fountain.storage.inputs import Command, Input, Origin, open_input, own_name
from fountain.storage.names import without_last_slash
from fountain.storage.pipes import Pipe
from fountain.storage.places import is_url
from fountain.text import show

if TYPE_CHECKING:
    from fountain.sets.finding.stored_sets import PacketSet

Path: TypeAlias = "str | os.PathLike[str]"


def encode(
    source: "Path | IO[bytes]",
    dest: "Path | Sequence[Path] | IO[bytes]" = "chunks",
    *,
    k: int | None = None,
    m: int | None = None,
    redundancy: float | None = None,
    code: str | None = None,
    packet_size: int | None = None,
    chunk_size: int | None = None,
    name: str | None = None,
    set_id: int | None = None,
    seed: int = 0,
    components: int | None = None,
    derivatives: Sequence[int] | None = None,
    degree: str | None = None,
    systematic: bool = True,
    weight: int | None = None,
    loss: float | None = None,
    target: float | None = None,
    inner: int | None = None,
    inner_code: str | None = None,
    symbol_size: int | None = None,
    survive: int | None = None,
    single: bool = False,
    endless: bool = False,
    rate: float | None = None,
    flush: float | None = None,
    exclude: str | Sequence[str] | None = None,
    keep_going: bool = False,
    with_reader: bool = False,
    force: bool = False,
    skip_existing: bool = False,
    dry_run: bool = False,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
) -> Encoded:
    """Encode `source`, which is a file, a folder or a binary file object, as a set of this `name`.

    A `dest` that is a folder or URL, or a list of them, gets k + m chunks; a binary file object
    gets a stream. Nothing appears under its final name until the whole set is written, and
    nothing is replaced without `force`. `skip_existing` passes over a set that is already whole.

    Size: `k` data and `m` repair chunks. `chunk_size`, in bytes, chooses k. Instead of m, give
    `redundancy` in percent, the number of places that it must `survive` the loss of, or the
    `target` chance of failure at a packet `loss`, both from 0 to 1. `packet_size` is in bytes.

    Code: `code` names it, and `seed` chooses a random one's draw. `components` and `derivatives`
    are for derivative, `degree` and `systematic` for lt, and `weight` for equal-weight. `inner`
    parity symbols of `symbol_size` bytes go inside each packet, made by `inner_code`.

    Streams: `single` writes one to a file in `dest`. `rate` is in bytes a second, `flush` is the
    seconds that data may wait for its stripe, and `endless` goes on until the reader has gone.

    Folders: `exclude` takes gitignore's patterns, and `keep_going` skips what cannot be read.
    `with_reader` puts read-fountain.py in each place. A 64-bit `set_id` makes the bytes repeatable.
    """
    keywords = {key: value for key, value in locals().items() if key not in ("source", "dest")}
    return raise_worst(encode_each([_as_origin(source)], _as_destination(dest), **keywords))[0]


def _as_origin(source: Any) -> Origin:
    if isinstance(source, str | os.PathLike):
        return path_of(source, "source")
    check_binary_file(source, "source")
    file: IO[bytes] = source
    return file


def _as_destination(dest: Any) -> list[str] | Pipe:
    if isinstance(dest, Sequence | os.PathLike):
        return path_list(dest, "dest")
    return Pipe(dest, argument="dest")


class NamedInput(NamedTuple):
    """One input to encode."""

    origin: Origin
    name: str | None
    set_id: int


def encode_each(
    origins: Sequence[Origin],
    dest: Sequence[str] | Pipe,
    *,
    name: str | None = None,
    set_id: int | None = None,
    cluster: str | None = None,
    threads: int | None = None,
    sync: bool = True,
    progress: Progress | None = None,
    warn: Warn | None = None,
    **keywords: Any,
) -> Iterator[Encoded | FountainError]:
    """Encode several inputs, and yield the report or the error for each. See `encode`."""
    context = Context(threads, sync, progress, warn, cluster)
    options = EncodeOptions(**keywords)
    options = options.checked(stream=isinstance(dest, Pipe) or options.single)
    inputs = _name_inputs(origins, name, set_id, need_names=not isinstance(dest, Pipe))
    if not any(map(_is_folder, origins)):
        options.refuse_folder_options()
    if options.exclude is not None:
        from fountain.storage.exclusions import exclusion_patterns  # start-up time

        options = options._replace(exclude=exclusion_patterns(options.exclude))
    for warning in options.warnings(to_pipe=isinstance(dest, Pipe)):
        context.warn(warning)
    if cluster is not None and not all(isinstance(origin, str) for origin in origins):
        raise UsageError(
            "workers cannot reach a pipe or a command; give files or URLs, or drop {cluster}",
            cluster=Option("cluster"),
        )

    if isinstance(dest, Pipe):
        _check_for_pipe(inputs, context)
        run = partial(encode_one, inputs[0], dest, EncodeRequest(options, inputs[0].set_id))
        return Executor(context).map([Task(inputs[0].name or "-", run)])
    if not dest:
        raise UsageError("no destination was given")
    if options.single and len(dest) > 1:
        raise UsageError("{single} takes one destination", single=Option("single", True))
    return execute(partial(_encode_to_places, inputs, dest, options, set_id is not None), context)


def _encode_to_places(
    inputs: Sequence[NamedInput],
    dest: Sequence[str],
    options: EncodeOptions,
    has_chosen_id: bool,
    executor: Executor,
) -> Iterator[Encoded | FountainError]:
    on_cluster = executor.context.cluster is not None
    if on_cluster:
        inputs = [each._replace(origin=executor.path(str(each.origin))) for each in inputs]
    paths = [path and executor.path(path) for path in dest]
    listings = open_destinations(paths, executor.context)
    if has_chosen_id:
        refuse_used_id(listings, inputs[0].set_id, os.fsencode(inputs[0].name or ""))
    loads = PlaceLoads(listings)
    chunks = usual_chunk_count(options, len(listings)) if len(listings) > 1 else 0

    def task_for(each: NamedInput) -> Task:
        name = os.fsencode(each.name or "")
        request = EncodeRequest(options, each.set_id, loads.rank(name, chunks), on_cluster)
        if not on_cluster:
            return Task(show(name), partial(encode_one, each, listings, request))
        subsets = [listing.subset(name, with_renamed=options.force) for listing in listings]
        run = partial(_encode_on_worker, each, subsets, request)
        return Task(show(name), partial(run, False), partial(run, True))

    outcomes = executor.map(map(task_for, inputs))
    if options.force and not options.dry_run:
        from fountain.sets.findings import noting_replacements  # start-up time

        outcomes = noting_replacements(outcomes, paths, executor.context)
    yield from outcomes


def _encode_on_worker(
    each: NamedInput,
    listings: Sequence[FolderListing],
    request: EncodeRequest,
    list_again: bool,
    context: Context,
) -> Encoded:
    if len(listings) > 1:
        for listing in listings:
            if not listing.failure and not listing.place.has_parent():
                path = show(listing.place.path)
                raise StorageError(f"a worker does not have {path}; is its disk mounted?")
    if list_again:
        listings = [old if old.failure else FolderListing(old.place) for old in listings]
    return encode_one(each, listings, request, context)


def _check_for_pipe(inputs: Sequence[NamedInput], context: Context) -> None:
    if context.cluster is not None:
        raise UsageError(
            "workers cannot write to a pipe; give a folder or URL as {dest}, or drop {cluster}",
            dest=Option("dest"),
            cluster=Option("cluster"),
        )
    if len(inputs) > 1:
        raise UsageError("a stream carries one file; encode the folder that holds them instead")


def _name_inputs(
    origins: Sequence[Origin], name: str | None, set_id: int | None, need_names: bool
) -> list[NamedInput]:
    """Give each input its name and id, before any work starts."""
    if len(origins) > 1 and (name is not None or set_id is not None):
        raise UsageError(
            "{name} and {set_id} are for one input; encode the files one at a time",
            name=Option("name"),
            set_id=Option("set_id"),
        )
    inputs: dict[str | None, NamedInput] = {}
    for origin in origins:
        stored = _own_name(origin) if name is None else name
        if stored is not None:
            checked_name(stored)
        elif need_names:
            kind = "a command" if isinstance(origin, Command) else "standard input or a pipe"
            raise UsageError(
                "chunks from {kind} need a name: add {name}", kind=kind, name=Option("name", "NAME")
            )
        if stored in inputs:
            raise UsageError(
                "two inputs are named {stored}; encode one on its own with {name}",
                stored=show(stored or "-"),
                name=Option("name"),
            )
        inputs[stored] = NamedInput(origin, stored, chosen_id(set_id))
    return list(inputs.values())


def _is_folder(origin: Origin) -> bool:
    return isinstance(origin, str) and os.path.isdir(origin)


def _own_name(origin: Origin) -> str | None:
    """Return the name that an input has without being given one."""
    if isinstance(origin, str) and _is_folder(origin):
        from fountain.folders.packing import folder_name  # start-up time

        return folder_name(origin)
    if isinstance(origin, str) and is_url(origin) and origin.endswith("/"):
        raise UsageError(f"{show(origin)} is a prefix; a URL can be encoded only if it is one file")
    if isinstance(origin, str) and not is_url(origin):
        # A path that cannot be opened is reported as that, and not as an input without a name.
        return own_name(without_last_slash(origin)) if origin else "-"
    return own_name(origin)


def encode_one(
    each: NamedInput, dest: Sequence[FolderListing] | Pipe, request: EncodeRequest, context: Context
) -> Encoded:
    """Open one input and encode it."""
    if request.options.loss is not None:
        from fountain.jobs.loss_advisor import LabAdvisor  # start-up time

        request = request._replace(advisor=LabAdvisor(context.threads))
    if isinstance(each.origin, str) and _is_folder(each.origin):
        from fountain.jobs.encode_folder import open_folder  # start-up time

        folder, request = open_folder(each.origin, each.name or "", dest, request, context)
        with folder:
            report = _encode_input(folder, dest, request, context)
        if report.already_there and request.options.keep_going:
            return replace(report, skipped=folder.would_skip())  # the stored set lacks them too
        return replace(report, skipped=folder.skipped)
    with open_input(each.origin, each.name) as source:
        request = request._replace(size=source.size)
        if request.options.skip_existing and source.piped:
            warning = "{option} changes nothing for {name}, which has no size and time to compare"
            context.warn(
                Message(warning, option=Option("skip_existing"), name=show(source.label.name))
            )
        elif request.options.skip_existing:
            request = request._replace(holds_input=partial(_has_size_and_time, source, context))
        return _encode_input(source, dest, request, context)


def _encode_input(
    source: Input, dest: Sequence[FolderListing] | Pipe, request: EncodeRequest, context: Context
) -> Encoded:
    if isinstance(dest, Pipe):
        from fountain.sets.writing.encode_stream import encode_to_pipe  # start-up time

        report = encode_to_pipe(source, dest, request, context)
    elif request.options.single:
        from fountain.sets.writing.encode_stream import encode_to_file  # start-up time

        report = encode_to_file(source, dest[0], request, context)
    else:
        report = encode_chunks(source, dest, request, context)
    if (report.size == 0 or source.files == 0) and not report.already_there:
        context.alert(f"{show(source.pipe.path)} is empty, so its set holds nothing")
    if request.options.with_reader and not report.dry_run and not isinstance(dest, Pipe):
        from fountain.standalone import put_reader  # start-up time

        for listing in dest:
            if listing.place.path not in report.failed_places:
                put_reader(listing.place, context)
    return report


def _has_size_and_time(source: Input, context: Context, stored: "PacketSet") -> bool:
    """Return True if a stored set has the size and the time that a file has now."""
    from fountain.sets.reading.file_reader import load_metadata  # start-up time

    metadata = load_metadata(stored, context, with_size=True)
    if metadata.label is None:
        return False
    return (metadata.size, metadata.label.mtime_ns) == (source.size, source.label.mtime_ns)
