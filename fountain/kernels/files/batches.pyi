from collections.abc import Container, Mapping
from typing import TypeAlias

_Owner: TypeAlias = tuple[int, int] | None
_File: TypeAlias = tuple[bytes, int, int, int, int, _Owner]

def read_files(
    folder: int,
    prefix: bytes,
    names: list[bytes],
    buffer: memoryview,
    limit: int,
    linked: bool,
    inodes: Container[int] = (),
) -> list[_File | None]: ...
def write_files(
    folder: int,
    prefix: bytes,
    wanted: list[_File],
    buffer: memoryview,
    granted: Mapping[tuple[int, _Owner], tuple[int, _Owner]],
    sync: bool,
) -> int: ...
