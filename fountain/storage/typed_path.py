"""Decides which member of a tree a typed path means, for `--only`, `--accept` and the like."""

import os
from collections.abc import Callable

from fountain.errors import UsageError
from fountain.messages import Option
from fountain.storage.names import quote

Find = Callable[[str], str | None]
"""Takes a path from the top, and returns it as the tree spells it, or None if it is not there."""


class TypedPaths:
    """Reads the paths that were given to one option.

    A path may start at the tree's top, at the top's name as `ls` prints it, or at the current
    folder, or be absolute. The paths that come back are from the top, which is the empty path,
    and have `/` between their names.
    """

    def __init__(self, option: str, top: str, name: str | None = None) -> None:
        """`top` is where the tree is, and `name` what it was called when it was stored."""
        self._option = option
        self._top = os.path.abspath(top)
        self._real_top = os.path.realpath(top)
        self._name = name or os.path.basename(self._top)
        self._real_folders: dict[str, str] = {}

    def resolve(self, typed: str, find: Find) -> str | None:
        """Return the one member that a path means, or None. Raises UsageError if it means two."""
        members = {found for path in self.readings(typed) if (found := find(path)) is not None}
        if len(members) > 1:
            meanings = (quote(os.path.normpath(f"{self._top}/{path}")) for path in sorted(members))
            raise UsageError(
                "{option} is ambiguous; give {meanings}",
                option=Option(self._option, typed),
                meanings=" or ".join(meanings),
            )
        return members.pop() if members else None

    def readings(self, typed: str) -> list[str]:
        """Return each way to read a path that stays within the tree, whether or not it exists."""
        if not typed:
            return []
        absolute = os.path.abspath(typed)
        folder, name = os.path.split(absolute)
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        readings = [
            _below(self._real_top, os.path.join(self._real_folders[folder], name)),
            _below(self._top, absolute),
        ]
        plain = os.path.normpath(typed)
        if not os.path.isabs(plain) and _below(os.pardir, plain) is None:
            readings += [_below(self._name, plain), "" if plain == os.curdir else plain]
        inside = (path.replace(os.sep, "/") for path in readings if path is not None)
        return list(dict.fromkeys(inside))


def _below(folder: str, path: str) -> str | None:
    """Return a normalized path as seen from a folder, or None if it is not at or below it."""
    start = os.path.join(folder, "")
    return "" if path == folder else path[len(start) :] if path.startswith(start) else None
