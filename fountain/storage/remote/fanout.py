"""Does many things that each wait for a server, side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS = 16


def together(action: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results, in order. After an error or a signal, what has begun ends and no more begins."""
    pool = ThreadPoolExecutor(_THREADS)
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)
