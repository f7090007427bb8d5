"""Turns a verb's `sources` argument, in any of its forms, into a list of paths and pipes."""

from collections.abc import Iterable, Sequence
from typing import IO, TypeAlias

from fountain.arguments import PathArg, path_of, wrong_type
from fountain.errors import UsageError
from fountain.storage.pipes import Pipe, is_pipe, open_pipe

OneSource: TypeAlias = "PathArg | IO[bytes] | Pipe"
Sources: TypeAlias = "OneSource | Iterable[OneSource]"
SourceArgs: TypeAlias = Sequence[str | Pipe]

_LONGEST_PATH = 4096


def normalize_sources(sources: Sources) -> list[str | Pipe]:
    """Return one source or many as a list of paths, URLs and pipes, without repeats."""
    items: Iterable[object] = [sources]
    if isinstance(sources, Iterable) and not _is_one_source(sources):
        items = sources
    normalized = list(dict.fromkeys(map(_normalize, items)))
    if not normalized:
        raise UsageError("no source was given")
    return normalized


def _is_one_source(value: object) -> bool:
    return isinstance(value, str | bytes | bytearray | memoryview) or hasattr(value, "read")


def _normalize(source: object) -> str | Pipe:
    if isinstance(source, Pipe):
        return source
    if hasattr(source, "read"):
        return Pipe(source, argument="sources")  # type: ignore[arg-type]
    is_data = isinstance(source, bytes) and (b"\0" in source or len(source) > _LONGEST_PATH)
    if is_data or isinstance(source, bytearray | memoryview):
        raise wrong_type("sources", "paths or binary files", "data; wrap it in io.BytesIO")
    path = path_of(source, "sources")
    if not path:
        raise UsageError("a source's name is empty")
    return open_pipe(path, "rb") if is_pipe(path) else path


def paths_of(sources: SourceArgs) -> list[str]:
    """Return what a message calls each source."""
    return [source if isinstance(source, str) else source.path for source in sources]
