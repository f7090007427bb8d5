"""Matches paths against one pattern of gitignore(5), name by name, with `fnmatch`.

Repair files store these patterns, so what they match is part of the format. The tests compare it
with git. It differs in one way: git's `?` and `[...]` match a byte, and these match a character.
"""

import fnmatch
import re
from collections.abc import Sequence

_SPECIAL = re.compile(r"\\(.)|\[([!^]?)(\]?(?:\[:[^\]]*:\]|\\.|[^\]\\])*)(\]?)|\\", re.DOTALL)
"""What fnmatch spells differently: a quoted character, or a set in brackets."""
_MEMBER = re.compile(r"\[:([^\]]*):\]|(\\?.)(?:-(\\?.))?", re.DOTALL)
_CLASSES = {
    **{"alnum": "0-9A-Za-z", "alpha": "A-Za-z", "blank": " \t", "cntrl": "\1-\37\177"},
    **{"digit": "0-9", "graph": "!-~", "lower": "a-z", "print": " -~", "upper": "A-Z"},
    **{"punct": "!-/:-@[-`{-~", "space": " \t\n\r", "xdigit": "0-9A-Fa-f"},
}
_IN_NO_NAME = "\0"


class Pattern:
    """A line of a gitignore file that is not a comment. A malformed one matches nothing."""

    def __init__(self, line: str) -> None:
        glob = _trimmed(line)
        self.negated = glob.startswith("!")
        """Whether it takes back what earlier patterns leave out."""
        self._folders_only = glob.endswith("/")
        glob = glob.removeprefix("!").removesuffix("/")
        glob = glob.removeprefix("/") if "/" in glob else f"**/{glob}"
        if glob.rpartition("/")[2].startswith("**") and glob.rstrip("*")[-1:] in "/":
            glob += "/*"  # all that is inside a folder, and not the folder
        *above, last = _SPECIAL.sub(_for_fnmatch, glob).split("/")
        self._above = [None if re.fullmatch(r"\*\*+", name) else _regex(name) for name in above]
        """What matches each folder of the path. None stands for any number of folders."""
        self._last = _regex(last)

    def matches(self, folders: Sequence[str], name: str, is_folder: bool) -> bool:
        """Return True if it matches this very path, whatever it says of the folders above."""
        if (self._folders_only and not is_folder) or not self._last.match(name):
            return False
        depths: Sequence[int] = [0]
        for regex in self._above:
            if regex is not None:
                depths = [i + 1 for i in depths if i < len(folders) and regex.match(folders[i])]
            elif depths:
                depths = range(depths[0], len(folders) + 1)
        return len(folders) in depths


def ends_in_escape(line: str) -> bool:
    """Return True if the last backslash has no character to quote."""
    return (len(line) - len(line.rstrip("\\"))) % 2 == 1


def _trimmed(line: str) -> str:
    """Return the line without its line end, and without the trailing spaces that are not quoted."""
    bare = re.sub(r"\r?\n\Z", "", line).rstrip(" ")
    return line[: len(bare) + 1] if ends_in_escape(bare) else bare


def _regex(glob: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate(glob))


def _for_fnmatch(special: re.Match[str]) -> str:
    quoted, negated, inside, closed = special.groups()
    if quoted:
        return f"[{quoted}]" if quoted in "*?[" else quoted
    if not closed or (members := _members(inside)) is None:
        return _IN_NO_NAME
    # fnmatch has no quoting. It takes "]" as a member only first, "-" last, and "!" not first.
    plain = "".join(sorted(members - set("]-/")))
    return (
        f"[{negated and '!'}{']' * (']' in members)}{_IN_NO_NAME}{plain}{'-' * ('-' in members)}]"
    )


def _members(inside: str) -> set[str] | None:
    """Return the characters of a set in brackets, or None if it names an unknown class."""
    members: set[str] = set()
    for name, low, high in _MEMBER.findall(inside):
        if low:  # a range that runs backwards holds only its first character
            members.update(low[-1], map(chr, range(ord(low[-1]), ord((high or low)[-1]) + 1)))
        elif name in _CLASSES:
            members |= _members(_CLASSES[name]) or set()
        else:
            return None
    return members
