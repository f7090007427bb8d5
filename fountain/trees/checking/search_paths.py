"""The folders, files, images and devices in which the caller asked to look for data."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fountain.context import Context
from fountain.errors import UsageError
from fountain.messages import Option
from fountain.storage import system
from fountain.storage.places import is_url
from fountain.storage.sources import reading
from fountain.text import show
from fountain.trees.disk.file_reader import is_seekable, open_file


class SearchFile(NamedTuple):
    path: str
    size: int


class SearchPaths:
    """Lists the files under some paths, anew each time, so that memory does not grow with them."""

    def __init__(self, paths: Sequence[str], context: Context) -> None:
        self.paths = list(dict.fromkeys(paths))
        self.first_error: tuple[str, OSError] | None = None
        """The first path that could not be read, and why."""
        self._context = context
        for path in self.paths:
            if is_url(path) or not _can_be_searched(path):
                raise UsageError(
                    "{option} takes a local folder, file or block device, not {path}",
                    option=Option("search"),
                    path=show(path),
                )

    def __bool__(self) -> bool:
        return bool(self.paths)

    def files(self) -> Iterator[SearchFile]:
        """Yield each readable file that is not empty. Links inside a folder are not followed."""
        for top in self.paths:
            for path in self._files_under(top) if os.path.isdir(top) else [top]:
                try:
                    size = open_file(path).size
                    os.close(system.open(path, os.O_RDONLY))
                except OSError as error:
                    self._note_error(path, error)
                    continue
                if size:
                    yield SearchFile(path, size)

    def _files_under(self, top: str) -> Iterator[str]:
        folders = [top]
        while folders:
            folder = folders.pop()
            try:
                with os.scandir(folder) as items:
                    for item in items:
                        if item.is_dir(follow_symlinks=False):
                            folders.append(item.path)
                        elif item.is_file(follow_symlinks=False):
                            yield item.path
            except OSError as error:
                self._note_error(folder, error)

    def _note_error(self, path: str, error: OSError) -> None:
        self._context.cannot_read(path, error)
        if self.first_error is None:
            self.first_error = path, error


def _can_be_searched(path: str) -> bool:
    with reading(path):
        mode = system.status(path).st_mode
    return stat.S_ISDIR(mode) or is_seekable(mode)
