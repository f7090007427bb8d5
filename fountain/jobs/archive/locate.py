"""Decides where the protected file or tree is. The list gives one name, and never a path."""

from __future__ import annotations

import os
import stat

from ...errors import UsageError
from ...format.archive import INSIDE, IS_TREE, Listing
from ...format.archive_packets import SUFFIX
from ...format.archive_tree import FILE, FOLDER, is_plain_name
from ...text import show


def kind_at(path: str) -> int | None:
    """What a path is, without following a link; None if nothing can be seen there."""
    try:
        return stat.S_IFMT(os.lstat(path).st_mode)
    except OSError:
        return None


def locate(listing: Listing, repair_file: str, base: str | None) -> str:
    """The path of the top entry, whether or not it exists."""
    name = os.fsdecode(listing.summary.name)
    if base is not None:
        return _within(listing, base, name)
    folder, own_name = os.path.split(repair_file)
    top = os.path.join(folder, name)
    if listing.summary.flags & INSIDE and _likeness(listing, folder or ".") > _likeness(
        listing, top
    ):
        return _followed(folder or ".")
    if own_name.endswith(SUFFIX) and kind_at(top) is None:
        stem = own_name.removesuffix(SUFFIX)
        renamed = os.path.join(folder, stem)
        if is_plain_name(os.fsencode(stem)) and _resembles(listing, renamed):
            return renamed
    return top


def _resembles(listing: Listing, path: str) -> bool:
    """Whether this looks like the archive under a new name. A name alone is no proof."""
    kind = kind_at(path)
    if kind != listing.tree.kind(0):
        return False
    if kind == FILE:
        return os.path.getsize(path) == listing.summary.size
    return _likeness(listing, path) > 0


def _within(listing: Listing, base: str, name: str) -> str:
    """`base` holds the protected file or tree, or else it is that file or tree."""
    is_tree = listing.summary.flags & IS_TREE
    if not os.path.isdir(base):
        if is_tree or not os.path.isfile(base):
            raise UsageError(f"--base takes the folder that holds {show(name)}, not {show(base)}")
        return _followed(base)
    top = os.path.join(base, name)
    if is_tree and _likeness(listing, base) > _likeness(listing, top):
        return _followed(base)
    return top


def _followed(path: str) -> str:
    """The user named this path, so a link here is followed."""
    path = path.rstrip("/") or "/"
    return os.path.realpath(path) if os.path.islink(path) else path


def _likeness(listing: Listing, folder: str) -> int:
    """How many of the tree's first entries lie directly in a folder."""
    tree, count = listing.tree, 0
    for entry in tree.children(0)[:1000]:
        try:
            status = os.lstat(tree.path(folder, entry))
        except OSError:
            continue
        kind = tree.kind(entry)
        if stat.S_IFMT(status.st_mode) == kind:
            if kind == FOLDER:
                inner = tree.children(entry)[:10]
                count += not inner or any(os.path.lexists(tree.path(folder, e)) for e in inner)
            else:
                count += kind != FILE or status.st_size == tree.sizes[entry]
    return count
