"""What the caller asks of a verb on a repair file."""

from collections.abc import Sequence
from typing import NamedTuple


class TreeOptions(NamedTuple):
    """The options of all verbs that read a repair file. Each verb uses those that concern it."""

    set_id: int | None = None
    """Which set is meant, where a file holds several."""
    base: str | None = None
    """The folder that holds the protected file or tree, or that file or tree itself."""
    only: Sequence[str] = ()
    """Files and folders to which the verb is limited."""
    search: Sequence[str] = ()
    """Folders, files, images and block devices in which to look for blocks and repair packets."""
    ago: int = 0
    """Which of the kept states to use; 0 is the newest."""
    strict: bool = False
    deep: bool = False
    revert: bool = False
    in_place: bool = False
    force: bool = False
    dry_run: bool = False
    partial: bool = False
