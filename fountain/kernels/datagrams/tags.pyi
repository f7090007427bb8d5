from array import array
from collections.abc import Iterable

from typing_extensions import Buffer

TAG_SIZE: int

class Key:
    def __init__(self, secret: bytes) -> None: ...
    def sign(self, data: Buffer, sizes: array[int]) -> bytes: ...
    def authentic(
        self, data: Buffer, starts: Iterable[int], ends: Iterable[int]
    ) -> tuple[memoryview, int]: ...
