"""Where a tree is written, and what became of it."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fountain.errors import StorageError
from fountain.folders.merge import Existing
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.names import refusal
from fountain.text import as_text, counted, show

PARTIAL_SUFFIX = ".partial"
"""Ends the name of a file that has zeros in place of what is lost."""


class FolderOutput(NamedTuple):
    """Where a tree goes, and what may happen to what is there."""

    path: str
    existing: Existing = Existing.MERGE
    root: bytes | None = None
    """The member that gets that path. By default it is the top."""
    earlier: tuple[str, bytes | None] | None = None
    """Another path and root, which are taken instead if an earlier run has written there."""
    untrusted: bool = False
    """The sender decides nothing: the umask applies, no owner is set, and no link leads out."""

    @classmethod
    def of(cls, output: str, name: bytes, force: bool, only: bytes | None = None) -> "FolderOutput":
        """Return what `decode -o` means for a tree of this name, or for `only` one path in it.

        A folder gets the tree inside it, and anything else becomes the tree or that one path.
        """
        existing = Existing.REPLACE if force else Existing.MERGE
        if not names_folder(output):
            return cls(output, existing, only)
        is_plain_name = os.path.basename(output) not in ("", os.curdir, os.pardir)
        earlier = (output, only) if is_plain_name and not system.is_link(output) else None
        return cls(path_in(output, name), existing, earlier=earlier)


def names_folder(output: str) -> bool:
    """Return True if an output is a folder, or is written as one."""
    return not os.path.basename(output) or os.path.isdir(output)


def path_in(folder: str, name: bytes) -> str:
    """Return the path of a stored name in a folder, or raise StorageError if it has none."""
    if why := refusal(name):
        raise StorageError(
            "the stored name {name} cannot be used: {why}; give another with {option}",
            name=show(name),
            why=why,
            option=Option("output"),
        )
    return os.path.join(folder, as_text(name))


class RestoredFolder(NamedTuple):
    """What became of a tree. Members are named by their stored paths."""

    path: str | None
    """None if no member could be restored."""
    members: int = 0
    already_there: bool = False
    lost: Sequence[str] = ()
    """The members whose data is missing."""
    lost_are_all_named: bool = True
    """False if part of the index is missing too."""
    refused: Mapping[str, str] = {}
    """The members that could not be written, each with the reason."""


def refusal_error(name: str, refused: Mapping[str, str]) -> StorageError:
    """Return the error for the members of a tree that could not be written."""
    member, why = next(iter(refused.items()))
    return StorageError(
        "{name}: {count} could not be created in the output, such as {member}: {why}\n"
        "restore to another place, or one at a time under another name with {only} and {output}",
        name=show(name),
        count=counted(len(refused), "member"),
        member=show(member),
        why=why,
        only=Option("only", "PATH"),
        output=Option("output", "NAME"),
    )
