"""Says which repair files `decode` reads when some are copies, and what it would make of each."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import FountainError
from fountain.format.repair_file.manifest import Manifest
from fountain.format.repair_file.tree import FILE
from fountain.trees.checking.copies import CopyGroup, group_copies, open_archive
from fountain.trees.options import TreeOptions


class DecodeInput(NamedTuple):
    """What one output is made from."""

    group: CopyGroup
    mirrors: Sequence[str]
    """The trees of the other copies, which are searched for what this one's tree lacks."""


class Top(NamedTuple):
    """The file or folder that `decode` makes of some repair files."""

    set_id: int | None
    paths: Sequence[str]
    name: bytes
    content: tuple[int, bytes] | bytes
    """A file's size and digest, or a digest of all that a folder holds."""


def decode_inputs(paths: Sequence[str], options: TreeOptions) -> list[DecodeInput]:
    """Return one input for each different repair file: if it can, a copy whose tree exists."""
    by_content: dict[object, list[CopyGroup]] = {}
    for group in group_copies(paths, options):
        by_content.setdefault(group.fingerprint or group.paths[0], []).append(group)
    inputs = []
    for groups in by_content.values():
        with_trees = [group for group in groups if group.top and os.path.exists(group.top)]
        first, *others = with_trees or groups[:1]
        inputs.append(DecodeInput(first, [group.top for group in others if group.top]))
    return inputs


def tops(paths: Sequence[str], options: TreeOptions, context: Context) -> Iterator[Top]:
    """Yield what `decode` would make of each repair file that can be opened."""
    quiet = Context.quiet(context.threads)
    for group, _ in decode_inputs(paths, options):
        path, lenders = group.paths[0], group.lenders
        for scan in (False, True):
            with (
                suppress(FountainError),
                open_archive(path, lenders, options, quiet, scan=scan, locating=False) as archive,
            ):
                manifest = archive.state.manifest
                yield Top(options.set_id, group.paths, manifest.summary.name, _content(manifest))
                break


def _content(manifest: Manifest) -> tuple[int, bytes] | bytes:
    """Return a value that is equal for the same bytes under the same paths."""
    tree = manifest.tree
    if tree.kind(0) == FILE:
        return tree.sizes[0], manifest.digest(0)
    hasher = xxhash.xxh3_128()
    for entry in range(1, len(tree)):
        held = manifest.digest(entry) if tree.kind(entry) == FILE else tree.targets.get(entry)
        facts = tree.parents[entry], tree.names[entry], tree.kind(entry), held
        hasher.update(repr(facts).encode())
    return hasher.digest()
