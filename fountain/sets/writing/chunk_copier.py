"""Copies a chunk's file to another place, and proves the copy by reading it back."""

from contextlib import closing

import xxhash

from fountain.context import Context
from fountain.errors import StorageError
from fountain.format.description import Promise
from fountain.format.packet import HEAD, TAIL, Buffer, Run
from fountain.sets.writing.chunk_writer import ChunkOutput
from fountain.sets.writing.commit_lock import commit_lock, require_unchanged
from fountain.storage.drafts import Draft
from fountain.storage.places import home_of
from fountain.storage.scanner import scan
from fountain.storage.sources import Source, reading
from fountain.text import show

_READ_SIZE = 1 << 20


def copy_chunk(original: Source, output: ChunkOutput, promise: Promise, context: Context) -> Source:
    """Copy a file of intact packets, with this promise. Return the copy, once it reads back."""
    place = output.place
    place.prepare(context.sync)
    with place.create(output.name, original.mode & 0o666, context.sync, original.size) as draft:
        digest = _copy_packets(original, draft, promise, context)
        draft.finish()
        with commit_lock([home_of(original)[0], place], context):
            require_unchanged([original])
            draft.commit(replace=output.replaces is not None)
        try:
            with reading(output.path):
                copy = place.source(output.name)
                is_equal = _digest_on_medium(copy) == digest
            if not is_equal:
                raise StorageError(f"{show(output.path)} did not read back as it was written")
        except BaseException:
            draft.retract()
            raise
    return copy


def _copy_packets(original: Source, draft: Draft, promise: Promise, context: Context) -> bytes:
    """Write a file to a draft, checking each packet's CRC on the way. Return its digest."""
    hasher = xxhash.xxh3_128()
    copied = 0
    with reading(original.path), closing(original):
        for runs in scan(original.reader()):
            for run in runs:
                if run.intact and run.offset == copied:
                    data = _with_promise(run, promise)
                    draft.write([data])
                    hasher.update(data)
                    copied = run.end
            context.progress(copied, original.size)
    if copied != original.size:
        raise StorageError(f"{show(original.path)} no longer reads as intact, so it is not moved")
    return hasher.digest()


def _with_promise(run: Run, promise: Promise) -> Buffer:
    if run.header.kind not in (HEAD, TAIL):
        return run.data
    ends = run.each()
    return b"".join(end.header._replace(stripe=promise.field).pack(end.payload) for end in ends)


def _digest_on_medium(source: Source) -> bytes:
    hasher = xxhash.xxh3_128()
    buffer = memoryview(bytearray(min(source.size, _READ_SIZE)))
    with closing(source):
        source.drop_cache()
        read = source.reader()
        while count := read(buffer):
            hasher.update(buffer[:count])
    return b"" if source.unreadable else hasher.digest()
