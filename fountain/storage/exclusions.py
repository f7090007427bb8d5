"""Chooses the files of a tree: by patterns with gitignore's rules, and by a list of paths."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from fountain.errors import ArgumentTypeError, UsageError
from fountain.format.repair_file.manifest import Rules
from fountain.messages import Message, Option
from fountain.storage.names import unicode_key
from fountain.storage.patterns import Pattern, ends_in_escape
from fountain.text import show


class GivenPattern(str):
    """A pattern that was given in this run, unlike one that a repair file remembers."""

    source: tuple[str, str]
    """The option and its value: the pattern as it was typed, or the file that holds it."""


class Selection:
    """Applies rules to paths from the top, which have `/` between their names.

    As in git, the last pattern that matches a path decides, and nothing under a folder that is
    left out is taken. So do not descend into one.
    """

    def __init__(self, rules: Rules) -> None:
        self._patterns: list[Pattern] = []
        self._unmatched: dict[tuple[str, str], list[Pattern]] = {}
        for line in rules.excludes:
            self._patterns.append(Pattern(_text(unicode_key(os.fsencode(line)))))
            if isinstance(line, GivenPattern):
                self._unmatched.setdefault(line.source, []).append(self._patterns[-1])
        self._listed = set(map(unicode_key, rules.only))
        self._above_listed = {folder for path in self._listed for folder in _folders_above(path)}

    def __bool__(self) -> bool:
        """Return True if any path could be left out."""
        return bool(self._patterns or self._listed)

    def takes(self, path: str | bytes, is_folder: bool) -> bool:
        """Return True unless the rules leave the path out."""
        key = unicode_key(os.fsencode(path))
        if self._listed and not self._is_listed(key):
            return False
        *folders, name = _text(key).split("/")
        for source, patterns in list(self._unmatched.items()):
            if any(pattern.matches(folders, name, is_folder) for pattern in patterns):
                self._unmatched.pop(source, None)
        for pattern in reversed(self._patterns):
            if pattern.matches(folders, name, is_folder):
                return pattern.negated
        return True

    def warnings(self, top: str) -> list[Message]:
        """Return a warning for each argument, and each whole file, that has matched no path."""
        return [
            Message(
                "{option} matches nothing in {top}{advice}",
                option=Option(option, value),
                top=show(top),
                advice="; a pattern with a path starts inside that folder, and has / between names"
                if option == "exclude" and re.search(r"[/\\][^/]", value)
                else "",
            )
            for option, value in self._unmatched
        ]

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


def _text(path: bytes) -> str:
    """Return a path's characters, which must not depend on the locale."""
    return path.decode("utf-8", "surrogateescape")


def exclusion_patterns(patterns: str | Iterable[str]) -> tuple[str, ...]:
    """Return arguments as the lines of a gitignore file. Raises UsageError for a bad one.

    Blank ones are dropped. Only a file has comments, so `#recycle` is a name.
    """
    lines = [patterns] if isinstance(patterns, str) else list(patterns)
    if not all(isinstance(line, str) and "\0" not in line for line in lines):
        raise ArgumentTypeError("{option} takes patterns, as strings", option=Option("exclude"))
    return tuple(
        line if isinstance(line, GivenPattern) else _given(line, "exclude", line)
        for line in lines
        if line.strip()
    )


def patterns_in_file(text: str, path: str) -> list[str]:
    """Return the patterns in the text of a gitignore file. A lone CR is part of a name."""
    if "\0" in text:
        raise ValueError("a pattern cannot hold a zero byte; save the file as UTF-8")
    lines = (line.removesuffix("\r") for line in text.split("\n"))
    return [_given(line, "exclude_from", path) for line in lines if line[:1] not in ("", "#")]


def _given(line: str, option: str, value: str) -> GivenPattern:
    if ends_in_escape(line):
        raise UsageError(
            "the pattern {line} ends in a backslash; write a folder as name/", line=show(line)
        )
    anchored = re.sub(r"^(!?)\./", r"\1/", line)  # a shell completes ./name
    pattern = GivenPattern(f"\\{anchored}" if line.startswith("#") else anchored)
    pattern.source = option, value
    return pattern
