from array import array
from typing import Any

def is_plain_name(name: bytes, longest: int) -> bool: ...
def check_entries(tree: Any, longest_name: int, longest_path: int) -> None: ...

class Entries:
    digests: bytearray
    starts: array[int]
    extents: array[int]
    def __init__(
        self,
        tree: Any,
        data: memoryview,
        count: int,
        block: int,
        coded_counts: dict[int, int],
        held_causes: tuple[str, ...],
        most_bytes: int,
    ) -> None: ...
    def place_small_files(self, tag: int, runs: list[range], first: int) -> list[range]: ...
