from array import array

from typing_extensions import Buffer

class Sums:
    def __init__(
        self, memory: Buffer, block: int, stripes: int, m: int, columns: array[int], weight: int
    ) -> None: ...
    def add(self, data: Buffer, places: array[int] | memoryview) -> None: ...
    def substitute(self, stripe: int, order: array[int]) -> None: ...
