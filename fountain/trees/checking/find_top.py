"""Decides where the protected file or tree is. That is usually beside its repair file."""

from __future__ import annotations

import os
import stat
from contextlib import closing

from fountain.errors import UsageError
from fountain.format.repair_file.manifest import INSIDE, IS_TREE, Manifest
from fountain.format.repair_file.packets import SUFFIX
from fountain.format.repair_file.tree import FILE, FOLDER, is_plain_name, same_time
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.names import (
    folded_key,
    refusal,
    unicode_key,
    usable_start,
    without_last_slash,
)
from fountain.storage.register import ArchiveRecord, place_name
from fountain.storage.scrub_log import ScrubLog
from fountain.text import as_text, show

_ENTRIES_SAMPLED = 1000
_CHILDREN_SAMPLED = 10


def kind_at(path: str) -> int | None:
    """Return what a path is, without following a link, or None if nothing can be seen there."""
    try:
        return stat.S_IFMT(system.status(path, follow=False).st_mode)
    except OSError:
        return None


def locate(manifest: Manifest, repair_file: str, base: str | None) -> str:
    """Return the path of the top entry, whether or not it exists."""
    if base is not None:
        return _locate_in_base(manifest, base)
    beside = _locate_beside(manifest, repair_file)
    home = as_text(manifest.home)
    if home and (is_entered(repair_file, home) or not _resembles(manifest, beside, closely=False)):
        return home
    return beside


def is_entered(repair_file: str, top: str) -> bool:
    """Return True if this user has protected or scrubbed that tree with that repair file."""
    wanted = ArchiveRecord(place_name(repair_file), place_name(top), 0)
    with closing(ScrubLog(lambda warning: None, create=False)) as log:
        return (log.get(wanted.key) or [])[:2] == wanted.places


def _locate_beside(manifest: Manifest, repair_file: str) -> str:
    folder, own_name = os.path.split(repair_file)
    top = _path_in(folder, manifest.summary.name)
    is_inside = manifest.summary.flags & INSIDE
    if is_inside and likeness(manifest, folder or ".") > likeness(manifest, top):
        return _followed(folder or ".")

    # The pair may have been copied or renamed, or the repair file was given another name.
    stem = own_name.removesuffix(SUFFIX)
    namesake = os.path.join(folder, stem)
    if stem == own_name or not is_plain_name(os.fsencode(stem)):
        return top
    if kind_at(namesake) != manifest.tree.kind(0) or _is_same_path(namesake, top):
        return top
    if kind_at(top) is None:
        return namesake if _resembles(manifest, namesake, closely=False) else top
    alike = [path for path in (top, namesake) if _resembles(manifest, path, closely=True)]
    if len(alike) != 1:
        raise UsageError(
            "{repair_file} was made for {top} and is named after {namesake}\n"
            "say which is meant, with {one} or {other}",
            repair_file=show(repair_file),
            top=show(top),
            namesake=show(namesake),
            one=Option("base", namesake),
            other=Option("base", top),
        )
    return alike[0]


def likeness(manifest: Manifest, folder: str) -> int:
    """Return how many of the tree's first entries lie directly in a folder."""
    tree = manifest.tree
    count = 0
    for entry in tree.children(0)[:_ENTRIES_SAMPLED]:
        try:
            status = system.status(tree.path(folder, entry), follow=False)
        except OSError:
            continue
        kind = tree.kind(entry)
        if stat.S_IFMT(status.st_mode) != kind:
            continue
        if kind == FOLDER:
            inner = tree.children(entry)[:_CHILDREN_SAMPLED]
            count += not inner or any(os.path.lexists(tree.path(folder, e)) for e in inner)
        else:
            count += kind != FILE or status.st_size == tree.sizes[entry]
    return count


def _locate_in_base(manifest: Manifest, base: str) -> str:
    """`base` holds the protected file or tree, or else it is that file or tree."""
    is_tree = manifest.summary.flags & IS_TREE
    if not os.path.isdir(base):
        if is_tree or not os.path.isfile(base):
            raise UsageError(
                "{option} takes the folder that holds {name}, not {base}",
                option=Option("base"),
                name=show(manifest.summary.name),
                base=show(base),
            )
        return _followed(base)
    top = _path_in(base, manifest.summary.name)
    if is_tree and likeness(manifest, base) > likeness(manifest, top):
        return _followed(base)
    return top


def _path_in(folder: str, name: bytes) -> str:
    """Return the path of a name in a folder, in the Unicode form that it has there."""
    if refusal(name):  # on Windows, it could lead anywhere
        name = os.fsencode(usable_start(name).rstrip(". ") or "_")
    path = os.path.join(folder, as_text(name))
    if name.isascii() or os.path.lexists(path):
        return path
    try:
        names = os.listdir(os.fsencode(folder or "."))
    except OSError:
        return path
    key = unicode_key(name)
    spelling = next((other for other in names if unicode_key(other) == key), name)
    return os.path.join(folder, as_text(spelling))


def _is_same_path(path: str, other: str) -> bool:
    """Return True for two spellings of one name, as where case is ignored."""
    if path == other:
        return True
    if folded_key(path) != folded_key(other) or not os.path.lexists(other):
        return False
    try:
        names = os.listdir(os.path.dirname(path) or ".")
    except OSError:
        return False
    return not (os.path.basename(path) in names and os.path.basename(other) in names)


def _resembles(manifest: Manifest, path: str, closely: bool) -> bool:
    """Return True if this looks like the archive. A name alone is no proof."""
    kind = kind_at(path)
    if kind != manifest.tree.kind(0):
        return False
    if kind != FILE:
        return likeness(manifest, path) > 0
    status = system.status(path, follow=False)
    has_time = not closely or same_time(manifest.tree.times[0], status.st_mtime_ns)
    return has_time and status.st_size == manifest.summary.size


def _followed(path: str) -> str:
    """Return the path, or what it points to: the user named it, so a link here is followed."""
    path = without_last_slash(path) or "/"
    return os.path.realpath(path) if system.is_link(path) else path
