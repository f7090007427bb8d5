"""The arguments of `protect`: their checks, and what the paths among them refer to."""

from __future__ import annotations

import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass

from fountain.arguments import number, optional, percentage, whole_number
from fountain.errors import OutputExistsError, UsageError
from fountain.folders.output import names_folder
from fountain.format.repair_file.catalog import MAX_KEEP
from fountain.format.repair_file.layout import MAX_BLOCK, MAX_REDUNDANCY, MIN_BLOCK, PERCENT
from fountain.format.repair_file.packets import SUFFIX
from fountain.format.repair_file.tree import FILE, FOLDER
from fountain.messages import Command, Option
from fountain.storage import system
from fountain.storage.drafts import cannot_write, writing
from fountain.storage.names import fit_name, without_last_slash
from fountain.storage.sources import reading
from fountain.storage.typed_path import TypedPaths
from fountain.text import counted, show
from fountain.trees.stored.repair_set import is_repair_file

_BLOCK_SIZES = range(MIN_BLOCK, MAX_BLOCK + 1, MIN_BLOCK)


@dataclass(frozen=True, kw_only=True)
class ProtectOptions:
    """See `fountain.protect`. None means as the last state has it, or else the default."""

    redundancy: float | None = None
    repair_size: int | None = None
    update: bool = False
    force: bool = False
    block_size: int | None = None
    set_id: int | None = None
    keep: int | None = None
    exclude: Sequence[str] | None = None
    files_from: Sequence[str] | None = None
    accept: Sequence[str] = ()
    max_change: float | None = None
    keep_going: bool = False
    dry_run: bool = False
    with_reader: bool = False

    def __post_init__(self) -> None:
        optional(percentage, self.redundancy, "redundancy", 1 / PERCENT, MAX_REDUNDANCY // PERCENT)
        optional(number, self.max_change, "max_change", 0, 100)
        ranges = {"keep": (1, MAX_KEEP), "repair_size": (1, 1 << 60), "set_id": (0, (1 << 64) - 1)}
        for name, (least, most) in ranges.items():
            optional(whole_number, getattr(self, name), name, least, most)
        block = self.block_size
        if block is not None and whole_number(block, "block_size") not in _BLOCK_SIZES:
            raise UsageError(
                "{option} takes a multiple of 512 from 512 to 1M, not {value:,}",
                option=Option("block_size"),
                value=block,
            )
        if self.redundancy is not None and self.repair_size is not None:
            raise UsageError(
                "{percent} and {size} each set the amount of repair data; give one",
                percent=Option("redundancy"),
                size=Option("repair_size"),
            )
        if self.accept and not self.update:
            raise UsageError(
                "{accept} is for an update; add {update}",
                accept=Option("accept"),
                update=Option("update", True),
            )


def top_of(path: str) -> str:
    """Return the real path of what is to be protected."""
    if path == "-" or ("://" in path and not os.path.lexists(path)):
        raise UsageError(
            "protect needs a local file or folder; {encode} takes others", encode=Command("encode")
        )
    with reading(path):
        kind = stat.S_IFMT(system.status(path).st_mode)
    if kind not in (FILE, FOLDER):
        raise UsageError(
            "{path} is not a file or a folder; {encode} takes others",
            path=show(path),
            encode=Command("encode"),
        )
    if path.endswith(SUFFIX) and is_repair_file(path):
        raise UsageError(f"{show(path)} is a repair file, and protects itself")
    return os.path.realpath(path)


def usual_name(top: str) -> str:
    """Return the name of the repair file for a file or a folder."""
    return fit_name(os.path.basename(top) or "root", SUFFIX)


def output_for(path: str, top: str, output: str | None, make_folder: bool) -> str:
    """Return the path of the repair file."""
    name = usual_name(top)
    if output is None:
        if os.path.isdir(top) and os.path.ismount(top):
            raise UsageError(
                "{path} is a mount point, so a repair file beside it would be on another disk\n"
                "choose a place: {command}",
                path=show(path),
                command=Command("protect", path, output=os.path.join(path, name)),
            )
        spelled = without_last_slash(path)
        if os.path.basename(spelled) in (".", "..") or system.is_link(spelled):
            spelled = top
        return os.path.join(os.path.dirname(spelled), usual_name(spelled))
    if output == "-" or ("://" in output and not os.path.isdir(os.path.dirname(output))):
        raise UsageError(
            "a repair file is written by offset, so {output} must name a local file",
            output=Option("output"),
        )
    if names_folder(output) and make_folder:
        with writing(output):
            os.makedirs(output, exist_ok=True)
    return os.path.join(output, name) if names_folder(output) else output


def output_exists(output: str, top: str, may_replace: bool) -> bool:
    """Return True if the output exists. Raises unless it is a repair file that may be replaced."""
    try:
        status = system.status(output, follow=False)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise cannot_write(output, error) from error
    fields = {"path": show(output), "output": Option("output"), "update": Option("update", True)}
    if os.path.realpath(output) == top:
        raise UsageError("{path} is the file to protect; give {output} another name", **fields)
    if stat.S_ISLNK(status.st_mode):
        raise OutputExistsError(
            "{path} is a link; give {output} the file that it leads to", **fields
        )
    if not (stat.S_ISREG(status.st_mode) and (output.endswith(SUFFIX) or is_repair_file(output))):
        raise OutputExistsError(
            "{path} exists and is not a repair file; give {output} another", **fields
        )
    if not may_replace:
        raise OutputExistsError("{path} already exists; {update} brings it up to date", **fields)
    return True


def paths_from_top(typed: Sequence[str], top: str, option: str) -> list[str]:
    """Return the paths as seen from the top, which itself is the empty path."""

    def on_disk(relative: str) -> str | None:
        return (
            relative if os.path.lexists(os.path.join(top, relative) if relative else top) else None
        )

    paths = TypedPaths(option, top)
    outside = [path for path in typed if not paths.readings(path)]
    if outside:
        raise UsageError(
            "{option} names {count} outside {top}, such as {path}",
            option=Option(option),
            count=counted(len(outside), "path"),
            top=show(top),
            path=show(outside[0]),
        )
    found = ((path, paths.resolve(path, on_disk)) for path in typed)
    return [paths.readings(path)[0] if member is None else member for path, member in found]
