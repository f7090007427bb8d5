"""Opens the repair files of one set id: finds each one's tree, and lets copies complete each other.

Each copy stands for the tree beside it. Copies that stand for one tree are handled together.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import FountainError, NotEnoughDataError, StorageError, UsageError
from fountain.format.packet import HEADER_SIZE, REPAIR_FILE_KINDS, Header
from fountain.format.repair_file.packets import SUFFIX
from fountain.kernels.framing.packets import MARKER
from fountain.storage.names import usable_start
from fountain.storage.sources import FileSource, Source
from fountain.text import show
from fountain.trees.checking.find_top import locate
from fountain.trees.checking.search_paths import SearchPaths
from fountain.trees.options import TreeOptions
from fountain.trees.stored.repair_set import RepairSet, is_repair_file
from fountain.trees.stored.state import State


class CopyGroup(NamedTuple):
    """Repair files with the same content that stand for one tree."""

    paths: Sequence[str]
    lenders: Sequence[str] = ()
    """All files that may have their packets."""
    fingerprint: bytes | None = None
    top: str | None = None


class Archive(NamedTuple):
    """An open repair file, the state that was asked for, and where its tree belongs."""

    repair_set: RepairSet
    state: State
    top: str
    lenders: Sequence[str]
    """The other files that were asked for its packets."""
    search: SearchPaths
    ago: int


class _NoBytes(Source):
    """Stands for a repair file that is gone, whose packets may be found elsewhere."""

    size = 0

    def __init__(self, path: str) -> None:
        self.path = path

    def read_into(self, buffers: Sequence[memoryview], offset: int) -> int:
        return 0

    def close(self) -> None:
        pass


def group_copies(paths: Sequence[str], options: TreeOptions) -> list[CopyGroup]:
    """Sort repair files by their content and by the tree that they stand for."""
    paths = list(dict.fromkeys(paths))
    if len(paths) == 1:
        return [CopyGroup(paths)]
    identities = {path: _identify(path, (), options) for path in paths}
    unreadable = [path for path in paths if identities[path] is None]
    for path in unreadable:
        identities[path] = _identify(path, paths, options)
    by_content: dict[bytes, list[str]] = defaultdict(list)
    by_tree: dict[object, list[str]] = defaultdict(list)
    for path, identity in identities.items():
        if identity is None:
            by_tree[path].append(path)
        else:
            fingerprint, top = identity
            by_content[fingerprint].append(path)
            by_tree[fingerprint, os.path.realpath(top)].append(path)
    groups = []
    for members in by_tree.values():
        members.sort(key=lambda path: not path.endswith(SUFFIX))
        identity = identities[members[0]]
        if identity is None:
            groups.append(CopyGroup(members, paths))
        else:
            groups.append(CopyGroup(members, by_content[identity[0]], *identity))
    return groups


def _identify(path: str, lenders: Sequence[str], options: TreeOptions) -> tuple[bytes, str] | None:
    """Return a repair file's fingerprint and its tree's path, or None if either cannot be had."""
    with suppress(FountainError):
        repair_set, state = _open_state(path, lenders, options, scan=False)
        with repair_set:
            return repair_set.fingerprint(), locate(state.manifest, path, options.base)
    return None


@contextmanager
def open_archive(
    path: str,
    lenders: Sequence[str],
    options: TreeOptions,
    context: Context,
    *,
    scan: bool = True,
    locating: bool = True,
) -> Iterator[Archive]:
    """Open a repair file. If it is damaged, the lenders and the search paths give more packets.

    Without `scan`, its own damage is not looked for. Without `locating`, it is no error if the
    tree could be in either of two places.
    """
    is_container = _is_container(path)
    search = SearchPaths([*options.search, path] if is_container else options.search, context)
    lenders = [lender for lender in lenders if lender != path]
    try:
        repair_set, state = _open_state(path, (), options, scan)
        used = []
    except (NotEnoughDataError, StorageError) as error:
        if isinstance(error, StorageError) and os.path.lexists(path):
            raise
        used = [*lenders, *(file.path for file in search.files() if file.path != path)]
        if not used:
            raise
        repair_set, state = _open_state(path, used, options, scan)
    with repair_set:
        if not used and (lenders or options.search) and scan and state.damage().packets:
            used = [*lenders, *_with_repair_packets(search, path)]
            for lender in used:
                with suppress(StorageError):
                    repair_set.add_source(lender)
        top = os.path.join(os.path.dirname(path), usable_start(state.manifest.summary.name))
        with suppress(*([] if locating else [UsageError])):
            top = locate(state.manifest, path, options.base)
        if is_container and locating:
            context.warn(
                f"{show(path)} is more than a repair file: its repair data is compared with"
                f" {show(top)}, and the rest of it is only searched for missing data"
            )
        named = {*lenders, *search.paths}
        used = [file for file in used if file in named]
        yield Archive(repair_set, state, top, used, search, options.ago)


def _open_state(
    path: str, lenders: Sequence[str], options: TreeOptions, scan: bool
) -> tuple[RepairSet, State]:
    others = [lender for lender in lenders if lender != path]
    own = path if os.path.lexists(path) or not others else _NoBytes(path)
    repair_set = RepairSet([own, *others], options.set_id, scan=scan or bool(others))
    try:
        state = repair_set.state(options.ago)
        if others:
            _require_own_tree(path, usable_start(state.manifest.summary.name))
    except BaseException:
        repair_set.close()
        raise
    return repair_set, state


def _require_own_tree(path: str, name: str) -> None:
    """Raise if a manifest that other files gave is plainly not that of the file at `path`."""
    stem = path.removesuffix(SUFFIX)
    is_named_otherwise = stem != path and os.path.basename(stem) != name
    if is_named_otherwise and (os.path.lexists(stem) or not is_repair_file(path)):
        raise NotEnoughDataError(
            "{path} is too damaged to give its list of files, and the list found elsewhere is"
            " that of {name}",
            path=show(path),
            name=show(name),
        )


def _with_repair_packets(search: SearchPaths, own_path: str) -> Iterator[str]:
    """Yield the files and images that were named, and the repair files in the named folders."""
    for path, _ in search.files():
        if path != own_path and (path in search.paths or is_repair_file(path)):
            yield path


def _is_container(path: str) -> bool:
    """Return True for a file, such as a tar or a disk image, that only holds a repair file."""
    if SUFFIX in os.path.basename(path):
        return False
    try:
        with closing(FileSource(path)) as source:
            start = bytes(source.read(0, HEADER_SIZE))
    except OSError:
        return False
    if len(start) < HEADER_SIZE:
        return False
    return not (start.startswith(MARKER) and Header.read(start).kind in REPAIR_FILE_KINDS)
