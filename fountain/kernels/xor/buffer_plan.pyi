from collections.abc import Iterable, Mapping
from typing import Any

from fountain.kernels.xor import Runnable

MAX_BUFFERS: int

class BufferPlan:
    def __init__(self, plan: Runnable, have: tuple[int, ...], want: tuple[int, ...]) -> None: ...
    def run_by_index(
        self, blocks: Mapping[int, object], outputs: Iterable[object] | None
    ) -> list[Any]: ...
    def run(self, inputs: Iterable[object], outputs: Iterable[object] | None) -> list[Any]: ...
