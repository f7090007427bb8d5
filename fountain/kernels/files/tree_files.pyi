from collections.abc import Iterator
from typing import Any

def add_entries(
    walk: Any,
    parent: int,
    path: bytes,
    device: int | None,
    names: list[bytes],
    marks: tuple[bytes, ...],
    others: set[bytes],
) -> Iterator[bytes]: ...
def read_pieces(
    pieces: list[tuple[bytes, int, int, int]], buffer: memoryview, uncached: bool
) -> list[tuple[int, int, int, float] | None]: ...
