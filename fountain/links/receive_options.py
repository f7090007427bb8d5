"""The options of `receive` and of a relay: when to stop, and how much strangers may take."""

from dataclasses import dataclass

from fountain.arguments import number, optional, whole_number

DEFAULT_GIVE_UP = 30.0
DEFAULT_MAX_SETS = 1024
DEFAULT_MEMORY = 128 << 20
DEFAULT_SPOOL = 4 << 30
DEFAULT_MAX_SIZE = 100 << 30

_YEAR = 366 * 24 * 3600


@dataclass(frozen=True)
class ReceiveOptions:
    """As docs/links.md describes them. Making one checks them."""

    count: int | None = None
    timeout: float | None = None
    give_up: float = DEFAULT_GIVE_UP
    max_sets: int = DEFAULT_MAX_SETS
    max_memory: int = DEFAULT_MEMORY
    max_spool: int = DEFAULT_SPOOL
    max_size: int = DEFAULT_MAX_SIZE

    def __post_init__(self) -> None:
        optional(whole_number, self.count, "count", 1)
        optional(number, self.timeout, "timeout", 0.001, _YEAR)
        optional(number, self.give_up, "give_up", 0.001, _YEAR)
        optional(whole_number, self.max_sets, "max_sets", 1, 1 << 16)
        optional(whole_number, self.max_memory, "max_memory", 1 << 20)
        optional(whole_number, self.max_spool, "max_spool", 0)
        optional(whole_number, self.max_size, "max_size", 0)
