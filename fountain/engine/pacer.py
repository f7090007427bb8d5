"""Keeps a sender of packets to a rate."""

import time

_LONGEST_CATCH_UP = 0.004
"""Seconds of a stall that may be made up for by sending faster than the rate."""


class Pacer:
    """Gives each packet, or batch of them, its turn."""

    def __init__(self) -> None:
        self._due = 0.0

    def book(self, seconds: float) -> float:
        """Take the next turn, of so many seconds, and return when it starts. That may be past."""
        start = max(self._due, time.monotonic() - _LONGEST_CATCH_UP)
        self._due = start + seconds
        return start
