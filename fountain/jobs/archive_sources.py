"""Lets a protected tree, or a path within one, stand for its repair file among the sources."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from typing import NamedTuple

from fountain.context import Context
from fountain.kernels.framing.packets import MARKER
from fountain.sets.finding.source_args import SourceArgs
from fountain.storage.names import without_last_slash
from fountain.storage.pipes import Pipe
from fountain.storage.places import OUR_SUFFIXES, file_names, holds_only_packets, is_url

_START = 1 << 16
"""A file holds packets if one begins in so many bytes, as in a tar of chunks."""


class ArchiveSources(NamedTuple):
    """A verb's sources, with repair files in the place of what they protect."""

    sources: SourceArgs
    replaced: Sequence[str]
    """The sources that stood for a repair file."""
    parts: Mapping[str, Sequence[str]]
    """For each repair file that was named only by paths within its tree: those paths."""


def with_repair_files(sources: SourceArgs, prefers_archive: bool) -> ArchiveSources:
    """Return the sources, with each protected one replaced by its repair file.

    One that has packets in it stays. With `prefers_archive`, the top of a tree stands for its
    repair file even so, and is also read for chunks if it holds nothing else.
    """
    kept: list[str | Pipe] = []
    replaced: list[str] = []
    parts: dict[str, list[str]] = {}
    entered = cache(_entered_archives)
    for source in sources:
        if isinstance(source, Pipe) or is_url(source) or source.endswith(OUR_SUFFIXES):
            kept.append(source)
            continue
        is_chunks = holds_only_packets(source)
        repair_file, is_top = (_beside(source), True) if is_chunks else _nearest(source, entered)
        if repair_file is None or (_has_packets(source) and not (is_top and prefers_archive)):
            kept.append(source)
            continue
        replaced.append(source)
        if is_top:
            kept += [source, repair_file] if is_chunks else [repair_file]
        else:
            parts.setdefault(repair_file, []).append(os.path.abspath(source))
    whole = {os.path.abspath(source) for source in kept if isinstance(source, str)}
    parts = {path: only for path, only in parts.items() if os.path.abspath(path) not in whole}
    return ArchiveSources(list(dict.fromkeys([*kept, *parts])), replaced, parts)


def repair_file_above(path: str) -> str | None:
    """Return the repair file of the nearest tree above a path, unless the path has its own."""
    repair_file, is_top = _nearest(path, cache(_entered_archives))
    return None if is_top else repair_file


def _beside(path: str) -> str | None:
    """Return the repair file that lies beside a path and is named after it, if there is one."""
    tree = without_last_slash(path)
    if os.path.basename(tree) in ("", os.curdir, os.pardir):
        tree = os.path.abspath(path)
    return f"{tree}.repair" if os.path.isfile(f"{tree}.repair") else None


def _nearest(path: str, entered: Callable[[], Mapping[str, str]]) -> tuple[str | None, bool]:
    """Return the repair file of the nearest tree at or above a path, and whether it is the top."""
    from pathlib import Path  # for start-up time

    as_typed, in_full = Path(os.path.normpath(path)), Path(os.path.abspath(path))
    relative = [folder for folder in as_typed.parents if folder.name not in ("", "..")]
    for tree in (as_typed, *relative, *in_full.parents):
        if repair_file := _beside(str(tree)) or entered().get(os.path.realpath(tree)):
            return repair_file, tree is as_typed
    return None, False


def _entered_archives() -> dict[str, str]:
    """Return the repair file of each tree in the register."""
    from fountain.storage.register import ArchiveRecord, records  # for start-up time
    from fountain.storage.scrub_log import ScrubLog

    with closing(ScrubLog(Context.quiet().warn, create=False)) as log:
        archives = sorted(records(log, ArchiveRecord), key=lambda record: record.since_ns)
    return {record.tree: record.repair_file for record in archives}


def _has_packets(path: str) -> bool:
    """Return True for a folder with a file named as ours, or a file with a packet at its start."""
    if not os.path.isfile(path):
        return any(name.endswith(OUR_SUFFIXES) for name in file_names(path))
    with suppress(OSError), open(path, "rb") as file:
        return MARKER in file.read(_START)
    return False
