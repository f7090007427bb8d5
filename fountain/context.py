"""What every job is told besides its own arguments."""

import warnings
from collections.abc import Callable

from fountain.arguments import check_function, optional, string, whole_number
from fountain.messages import Alert
from fountain.storage import system
from fountain.text import reason, show

Progress = Callable[[int, int | None], object]
"""Called with the bytes done and the total, which is None while unknown."""
Warn = Callable[[str], object]
"""Called with each warning. Without one, they go to the `warnings` module."""

MAX_THREADS = 256
_DEFAULT_THREADS = 8
_WORK_MEMORY = 64 << 20


class Context:
    """Threads, syncing and the two callbacks, which any thread may call, one at a time."""

    def __init__(
        self,
        threads: int | None = None,
        sync: bool = True,
        progress: Progress | None = None,
        warn: Warn | None = None,
        cluster: str | None = None,
    ) -> None:
        check_function(progress, "progress")
        check_function(warn, "warn")
        if threads is None:
            threads = min(system.usable_cores(), _DEFAULT_THREADS)
        self.threads = whole_number(threads, "threads", 1, MAX_THREADS)
        self.sync = sync
        self.cluster = optional(string, cluster, "cluster")
        """The address of a Dask scheduler that is to run each set's job."""
        self.progress: Progress = _ignore if progress is None else progress
        self.warn: Warn = _warn if warn is None else warn
        self._warned: set[str] = set()

    @staticmethod
    def quiet(threads: int = 1) -> "Context":
        """Return a context for a look ahead, whose warnings the work itself will repeat."""
        return Context(threads, warn=_ignore)

    def alert(self, message: str) -> None:
        """Give a warning that must be heard even by a user who asked for quiet."""
        self.warn(Alert(message))

    def warn_once(self, message: str) -> None:
        """Give a warning, unless the same one has been given."""
        if message not in self._warned:
            self._warned.add(message)
            self.warn(message)

    def has_warned(self, message: str) -> bool:
        """Return True if `warn_once` has been given this message."""
        return message in self._warned

    def cannot_read(self, path: str, error: OSError) -> None:
        """Warn once that a file, or its whole place, cannot be read."""
        where = getattr(error, "place", None) or path
        self.warn_once(f"cannot read {show(where)}: {reason(error)}")

    def threads_for(self, stripe_bytes: int) -> int:
        """Return how many threads can each hold a stripe within the memory bound."""
        return max(1, min(self.threads, _WORK_MEMORY // max(stripe_bytes, 1)))


def _ignore(*_: object) -> None:
    pass


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)
