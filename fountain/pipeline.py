"""Runs stripes through several threads while reading and writing stay in order."""

import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_GRACE_SECONDS = 1.0
"""Seconds to wait, after a failure, for a thread that may be blocked on a pipe for ever."""


def run_ordered(
    take: Callable[[int], Item | None],
    work: Callable[[Item], Result],
    stages: Sequence[Callable[[Result], object]],
    threads: int,
) -> None:
    """Pass items through `take`, `work` and each stage, until `take` returns None.

    `take(worker)` runs in one thread at a time and `work` in many. Each stage sees the results
    one at a time, in the order taken. An item stays with its worker throughout, so a buffer kept
    for each worker is free again when that worker next takes. The first error stops them all.
    """
    if threads > 1:
        _Pipeline(take, work, stages).run(threads)
        return
    while (item := take(0)) is not None:
        result = work(item)
        for stage in stages:
            stage(result)


class _Pipeline(Generic[Item, Result]):
    def __init__(
        self,
        take: Callable[[int], Item | None],
        work: Callable[[Item], Result],
        stages: Sequence[Callable[[Result], object]],
    ) -> None:
        self._take, self._work, self._stages = take, work, stages
        self._turns = [0] * (1 + len(stages))  # whose turn it is to take, and at each stage
        self._tickets = 0
        self._running = 0
        self._exhausted = False
        self._error: BaseException | None = None
        self._changed = threading.Condition(threading.Lock())

    def run(self, threads: int) -> None:
        self._running = 1
        try:
            for worker in range(1, threads):
                if not self._start(worker):
                    break
            self._serve(0)
            with self._changed:
                self._changed.wait_for(lambda: not self._running or self._error)
        except BaseException as error:
            self._fail(error)
        if self._error is not None:
            with self._changed:
                self._changed.wait_for(lambda: not self._running, _GRACE_SECONDS)
            raise self._error

    def _start(self, worker: int) -> bool:
        """Start a worker's thread. Returns False if the system allows no more; fewer will do."""
        with self._changed:
            self._running += 1
        try:
            threading.Thread(target=self._serve, args=(worker,), daemon=True).start()
        except RuntimeError:
            with self._changed:
                self._running -= 1
            return False
        return True

    def _serve(self, worker: int) -> None:
        try:
            while self._step(worker):
                pass
        except BaseException as error:
            self._fail(error)
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def _step(self, worker: int) -> bool:
        with self._changed:
            ticket = self._tickets
            self._tickets += 1
        if not self._await(0, ticket):
            return False
        item = None if self._exhausted else self._take(worker)
        self._exhausted = item is None
        self._pass_on(0)
        if item is None:
            return False
        result = self._work(item)
        for number, stage in enumerate(self._stages, 1):
            if not self._await(number, ticket):
                return False
            stage(result)
            self._pass_on(number)
        return True

    def _await(self, stage: int, ticket: int) -> bool:
        with self._changed:
            while self._turns[stage] != ticket and self._error is None:
                self._changed.wait()
            return self._error is None

    def _pass_on(self, stage: int) -> None:
        with self._changed:
            self._turns[stage] += 1
            self._changed.notify_all()

    def _fail(self, error: BaseException) -> None:
        with self._changed:
            if self._error is None or not isinstance(error, Exception):  # a signal comes first
                self._error = error
            self._changed.notify_all()
