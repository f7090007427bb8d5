"""Chooses the files of a tree: by patterns with gitignore's rules, and by a list of paths."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterable

from fountain.errors import UsageError
from fountain.format.repair_file.manifest import Rules
from fountain.messages import Option
from fountain.storage.names import unicode_key
from fountain.text import show

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Selection:
    """Applies rules to paths from the top, which have `/` between their names.

    As in git, nothing under a folder that is left out is taken, so do not descend into one.
    """

    def __init__(self, rules: Rules) -> None:
        self._patterns = None
        if rules.excludes:
            from pathspec import GitIgnoreSpec  # slow to import, and seldom needed

            lines = [os.fsdecode(unicode_key(os.fsencode(line))) for line in rules.excludes]
            try:
                self._patterns = GitIgnoreSpec.from_lines(lines)
            except ValueError as error:
                raise UsageError(
                    "{option} has a pattern that is not valid: {cause}",
                    option=Option("exclude"),
                    cause=show(str(error)),
                ) from error
        self._listed = set(map(unicode_key, rules.only))
        self._above_listed = {folder for path in self._listed for folder in _folders_above(path)}

    def __bool__(self) -> bool:
        """Return True if any path could be left out."""
        return self._patterns is not None or bool(self._listed)

    def takes(self, path: str | bytes, is_folder: bool) -> bool:
        """Return True unless the rules leave the path out."""
        key = unicode_key(os.fsencode(path))
        if self._listed and not self._is_listed(key):
            return False
        if self._patterns is None:
            return True
        return not self._patterns.match_file(os.fsdecode(key + b"/" if is_folder else key))

    def _is_listed(self, path: bytes) -> bool:
        """A listed folder is taken whole, unless the list also names something inside it."""
        if path in self._listed or path in self._above_listed:
            return True
        for folder in _folders_above(path):
            if folder in self._above_listed:
                return False
            if folder in self._listed:
                return True
        return False


def _folders_above(path: bytes) -> Iterable[bytes]:
    """Yield the folders above a path from the top, nearest first, and last the top as b""."""
    while path:
        path = path.rpartition(b"/")[0]
        yield path


def exclusion_patterns(patterns: str | Iterable[str]) -> tuple[str, ...]:
    """Return the patterns without blank lines and comments. Raises UsageError for a bad one."""
    lines = [patterns] if isinstance(patterns, str) else list(patterns)
    if not all(isinstance(line, str) and "\0" not in line for line in lines):
        raise UsageError("{option} takes patterns, as strings", option=Option("exclude"))
    kept = (line for line in lines if line.strip() and not line.startswith("#"))
    anchored = tuple(line[1:] if line.startswith("./") else line for line in kept)
    Selection(Rules(anchored))
    return anchored


def split_list(data: bytes) -> list[str]:
    """Return the items of a list file, which are separated by line ends or by zero bytes.

    It may be in UTF-16 or UTF-32, or start with a byte order mark. Blank lines are skipped.
    """
    if encoding := _wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    items = data.split(b"\0") if b"\0" in data else data.splitlines()
    return [os.fsdecode(item) for item in items if item.strip()]


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in its line ends, and in a zero for each Latin letter.
    for zeros, line_end, encoding in (
        (data[1::2], b"\n\0", "utf-16-le"),
        (data[::2], b"\0\n", "utf-16-be"),
    ):
        if line_end in data and 2 * zeros.count(0) > len(zeros):
            return encoding
    return None
