"""What `repair` may be asked to do to chunk sets."""

from collections.abc import Sequence
from typing import NamedTuple


class RepairOptions(NamedTuple):
    dest: Sequence[str] = ()
    """Places for the chunks that are not replaced where they lie."""
    dry_run: bool = False
    survive: int | None = None
    """How many places, whichever they are, a set must be able to lose."""
