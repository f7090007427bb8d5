"""Encodes one input as a stream: all its packets in one sequence, to a pipe or to one file."""

from dataclasses import replace
from typing import TYPE_CHECKING

from fountain.context import Context
from fountain.engine.stream_encoder import StreamEncoder
from fountain.engine.stripe_encoder import BlockBatch
from fountain.engine.stripe_sizes import StreamSizer
from fountain.errors import OutputExistsError
from fountain.format.shape import Shape
from fountain.messages import Option
from fountain.reports import Encoded
from fountain.sets.finding.folder_listing import FolderListing
from fountain.sets.naming import stem
from fountain.sets.writing.commit_lock import commit_lock, has_file, require_unchanged
from fountain.sets.writing.parameters import code_warnings, stream_sizer
from fountain.sets.writing.request import EncodeRequest, set_facts
from fountain.sets.writing.stream_writer import StreamWriter
from fountain.storage.inputs import Input
from fountain.storage.pipes import Pipe
from fountain.text import show

if TYPE_CHECKING:
    from fountain.sets.writing.existing import OldStream

_THREADS = 2
"""One encodes while the other writes. More would only take memory, since a pipe is the limit.

An endless stream has one, since its later rounds hold a whole stripe of repairs besides the data.
"""


def encode_to_pipe(source: Input, pipe: Pipe, request: EncodeRequest, context: Context) -> Encoded:
    """Write the stream to a pipe."""
    sizer = _sizer(source, request, context)
    if request.options.dry_run:
        return _dry_run(source, sizer, request)
    return _send(source, sizer, StreamWriter(pipe.write, request.options.rate), request, context)


def encode_to_file(
    source: Input, listing: FolderListing, request: EncodeRequest, context: Context
) -> Encoded:
    """Write the stream as the file NAME.stream.

    It replaces only a file that holds one stream of the same name, and little else.
    """
    options, place, name = request.options, listing.place, source.label.name
    sizer = _sizer(source, request, context)
    if listing.failure is not None:
        raise listing.failure
    file_name = f"{stem(name)}.stream"
    path = place.join(file_name)
    replaced = []
    old = None
    is_listed = file_name in listing.names
    # Where case is ignored, a file can answer to a name that is not listed.
    if is_listed or (not place.remote and has_file(place, file_name)):
        if is_listed and not options.force and request.holds_input is None:
            raise _already_exists(path)
        from fountain.sets.writing.existing import (  # start-up time
            find_old_stream,
            require_plausible,
        )

        old = find_old_stream(place, file_name)
        if stored := _report_if_stored(old, source, sizer, request):
            return _in_file(stored, path)
        _require_replaceable(old, name)
        if not options.force:
            raise _already_exists(path)
        replaced.append(old.file)
    if options.dry_run:
        return _in_file(_dry_run(source, sizer, request), path)

    place.prepare(context.sync)
    expected = None if request.size is None else sizer.coded_size(request.size)
    with place.create(file_name, source.chunk_mode, context.sync, expected) as draft:
        report = _send(source, sizer, StreamWriter(draft.write), request, context)
        if old and old.stream and old.metadata:
            require_plausible(source, report.size or 0, old.stream, old.metadata, context)
        draft.finish()
        with commit_lock([] if request.is_retry else [place], context):
            require_unchanged(replaced)
            draft.commit(replace=bool(replaced))
    if context.sync:
        place.sync()
    return _in_file(report, path)


def _already_exists(path: str) -> OutputExistsError:
    return OutputExistsError(
        "{path} already exists\nkeep both with {name}, or replace it with {force}",
        path=show(path),
        name=Option("name"),
        force=Option("force", True),
    )


def _report_if_stored(
    old: "OldStream", source: Input, sizer: StreamSizer, request: EncodeRequest
) -> Encoded | None:
    """Return the report on an existing stream, if it is whole and the input may be skipped."""
    if old.stream is None or old.metadata is None or request.holds_input is None:
        return None
    size, digest = old.metadata.size_and_digest
    if size is None or old.metadata.name != source.label.name or old.stream.damaged_sources:
        return None
    if old.junk or old.file.size != sizer.coded_size(size) or not request.holds_input(old.stream):
        return None
    first, _ = sizer.shapes(size)[0]
    report = _report(source, old.stream.id, first, size, digest, old.file.size)
    return replace(report, already_there=True, dry_run=request.options.dry_run)


def _require_replaceable(old: "OldStream", name: bytes) -> None:
    """Raise OutputExistsError unless a file is empty, or is mostly one stream of this name."""
    if old.file.size and (old.metadata is None or old.junk >= old.file.size / 2):
        problem = "is not just a stream"
    elif old.metadata and old.metadata.label and old.metadata.name != name:
        problem = f"holds {show(old.metadata.name) or 'a stream with no name'}"
    else:
        return
    raise OutputExistsError(
        "{path} {problem}, so it is not replaced; use {name}",
        path=show(old.file.path),
        problem=problem,
        name=Option("name"),
    )


def _sizer(source: Input, request: EncodeRequest, context: Context) -> StreamSizer:
    record = source.label.record_size
    sizer = stream_sizer(request.options, record, request.size, advisor=request.advisor)
    for warning in code_warnings(request.options, sizer.full.code, "packets"):
        context.warn_once(warning)
    return sizer


def _send(
    source: Input,
    sizer: StreamSizer,
    writer: StreamWriter,
    request: EncodeRequest,
    context: Context,
) -> Encoded:
    endless = request.options.endless
    encoder = StreamEncoder(
        source, sizer, request.set_id, flush=request.options.flush, endless=endless
    )

    def emit(batches: list[BlockBatch]) -> None:
        writer.send(batches)
        if endless:
            context.progress(writer.sent, None)
        else:
            context.progress(encoder.size, source.size)

    most_threads = 1 if endless else _THREADS
    encoder.run(emit, min(most_threads, context.threads_for(sizer.full.coded_size)))
    first = encoder.first_shape
    return _report(source, request.set_id, first, encoder.size, encoder.digest, writer.sent)


def _dry_run(source: Input, sizer: StreamSizer, request: EncodeRequest) -> Encoded:
    size = source.measure() if request.size is None else request.size
    first, _ = sizer.shapes(size)[0]
    report = _report(source, request.set_id, first, size, None, sizer.coded_size(size))
    return replace(report, dry_run=True)


def _report(
    source: Input, set_id: int, first: Shape, size: int, digest: bytes | None, total_size: int
) -> Encoded:
    return Encoded(
        **set_facts(set_id, first.code, source.label, size, digest),
        kind="stream",
        paths=[],
        sizes=[],
        total_size=total_size,
        promise=f"in each stripe, {first.code.promise('packets')}",
    )


def _in_file(report: Encoded, path: str) -> Encoded:
    return replace(report, paths=[path], sizes=[report.total_size])
