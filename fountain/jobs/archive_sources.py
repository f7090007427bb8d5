"""Lets a protected tree, or a path within one, stand for its repair file among the sources."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fountain.kernels.framing.packets import MARKER
from fountain.sets.finding.source_args import SourceArgs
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
    for source in sources:
        if isinstance(source, Pipe) or is_url(source) or source.endswith(OUR_SUFFIXES):
            kept.append(source)
            continue
        repair_file = _beside(source)
        if repair_file and (prefers_archive or not _has_packets(source)):
            kept += [source, repair_file] if holds_only_packets(source) else [repair_file]
        elif (repair_file := _above(source)) and not _has_packets(source):
            parts.setdefault(repair_file, []).append(os.path.abspath(source))
        else:
            kept.append(source)
            continue
        replaced.append(source)
    whole = {os.path.abspath(source) for source in kept if isinstance(source, str)}
    parts = {path: only for path, only in parts.items() if os.path.abspath(path) not in whole}
    return ArchiveSources(list(dict.fromkeys([*kept, *parts])), replaced, parts)


def _beside(path: str) -> str | None:
    """Return the repair file that lies beside a path and is named after it, if there is one."""
    tree = str(Path(path))
    if Path(path).name in ("", ".."):
        tree = os.path.abspath(path)
    return f"{tree}.repair" if os.path.isfile(f"{tree}.repair") else None


def _above(path: str) -> str | None:
    """Return the repair file of the nearest protected folder above a path, if there is one."""
    folders = [*Path(os.path.normpath(path)).parents[:-1], *Path(os.path.abspath(path)).parents]
    return next(filter(None, (_beside(str(folder)) for folder in folders)), None)


def _has_packets(path: str) -> bool:
    """Return True for a folder with a file named as ours, or a file with a packet at its start."""
    if not os.path.isfile(path):
        return any(name.endswith(OUR_SUFFIXES) for name in file_names(path))
    with suppress(OSError), open(path, "rb") as file:
        return MARKER in file.read(_START)
    return False
