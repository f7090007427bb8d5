"""The repair file that an update starts from."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from fountain.errors import NotEnoughDataError, OutputExistsError
from fountain.format.repair_file.manifest import INSIDE
from fountain.messages import Option
from fountain.text import show
from fountain.trees.protecting.protect_options import usual_name
from fountain.trees.stored.repair_set import RepairSet
from fountain.trees.stored.state import State


class LastFile:
    """An opened repair file with its newest readable state, which is `ago` updates old."""

    def __init__(self, repair_set: RepairSet) -> None:
        self.repair_set = repair_set
        self.catalog = repair_set.catalog
        """None in version 1."""
        self.ago, self.state = _newest_readable(repair_set)
        self.manifest = self.state.manifest


def _newest_readable(repair_set: RepairSet) -> tuple[int, State]:
    oldest = len(repair_set.history) - 1
    for ago in range(oldest):
        with suppress(NotEnoughDataError):
            return ago, repair_set.state(ago)
    return oldest, repair_set.state(oldest)


@contextmanager
def open_last(path: str, top: str | None, lock: bool) -> Iterator[LastFile]:
    """Open a repair file, or raise if it has no readable state or does not protect `top`."""
    with ExitStack() as stack:
        try:
            repair_set = stack.enter_context(RepairSet([path], scan=False))
            if lock:
                repair_set.lock()
            last = LastFile(repair_set)
        except NotEnoughDataError:
            raise OutputExistsError(
                "{path} has no list of files to check against; {force} replaces it unchecked",
                path=show(path),
                force=Option("force", True),
            ) from None
        if top is not None:
            _require_same_top(last, top)
        yield last


def _require_same_top(last: LastFile, top: str) -> None:
    path, summary = last.repair_set.path, last.manifest.summary
    has_its_name = summary.name == os.fsencode(os.path.basename(top) or "root")
    is_named_after_it = os.path.basename(path) == usual_name(top)
    lies_in_it = summary.flags & INSIDE and os.path.realpath(os.path.dirname(path)) == top
    if not (
        has_its_name or is_named_after_it or lies_in_it or last.manifest.home == os.fsencode(top)
    ):
        raise OutputExistsError(
            "{path} protects {name}, not {top}; {force} replaces it all the same",
            path=show(path),
            name=show(summary.name),
            top=show(top),
            force=Option("force", True),
        )
