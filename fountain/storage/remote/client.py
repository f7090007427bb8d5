"""Runs the requests to one server: in parallel, with retries, and never hanging.

There is no limit on how long a request takes, only on how long it is silent. Silence is followed
by a probe. If that has no answer either, the server is down, and every request fails at once
until a later probe is answered.
"""

import asyncio
import atexit
import os
import random
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from time import monotonic
from typing import Any, TypeVar

from fountain.errors import FountainError, UsageError
from fountain.storage.remote.failures import RemoteError, Throttled, Transient
from fountain.storage.sources import Unreachable

T = TypeVar("T")

_DEFAULT_TIMEOUT = 15.0
_CLOSE_SECONDS = 0.5
# These times are in multiples of the timeout.
_RETRY_PAUSES = (0.005, 0.02, 0.05, 0.1, 0.2)
_THROTTLED_PAUSES = (0.01, 0.4)  # the first and the longest
_THROTTLED_WAIT = 4
_PROBE_WAIT = 0.25
_REVIVAL_WAIT = 0.05
SLOW_TIMEOUTS = 40
"""How long a slow request may be silent while the server answers probes."""


class _Stalled(Transient):
    """One request got no further, though the server is alive."""


class Progress:
    """One try of a request tells this whenever it gets further. Any thread may call it."""

    def __init__(self, on_received: Callable[[], None]) -> None:
        self._on_received = on_received
        self.last = monotonic()
        self.abandoned = False
        """Whether nobody waits for the try any more, so that a thread should stop."""

    def sent(self) -> None:
        """Note that bytes were handed to the network, which does not prove the server alive."""
        self.last = monotonic()

    def received(self) -> None:
        """Note that the server sent something."""
        self.last = monotonic()
        self._on_received()


Request = Callable[[Progress], Awaitable[T]]


def configured_timeout() -> float:
    """Return the seconds for which a server may be silent."""
    text = os.environ.get("FOUNTAIN_TIMEOUT")
    try:
        seconds = float(text or _DEFAULT_TIMEOUT)
    except ValueError:
        seconds = 0
    if not 0 < seconds < 1e9:
        raise UsageError("FOUNTAIN_TIMEOUT takes a number of seconds, such as 15")
    return seconds


def in_thread(action: Callable[[], T]) -> "asyncio.Future[T]":
    """Run a blocking call in a thread of its own, which is abandoned if it hangs."""
    outcome: Future[T] = Future()

    def work() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(action())
            except Exception as error:
                outcome.set_exception(error)

    try:
        threading.Thread(target=work, daemon=True).start()
    except RuntimeError:
        raise _no_thread() from None
    return asyncio.wrap_future(outcome)


def _event_loop() -> asyncio.AbstractEventLoop:
    """Return the loop that fsspec runs in a thread. It is an extra, and may be absent until now."""
    from fsspec.asyn import get_loop

    loop: asyncio.AbstractEventLoop = get_loop()
    if loop.get_exception_handler() is None:
        loop.set_exception_handler(_log_unless_network_error)
    return loop


def _log_unless_network_error(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Log an error that no task awaited, unless it is a connection's failure.

    aiohttp sends a body in a task of its own, and leaves that task unawaited if the connection is
    lost. The request fails too, and is retried or reported.
    """
    if not isinstance(context.get("exception"), OSError):
        loop.default_exception_handler(context)


def _no_thread() -> RemoteError:
    return RemoteError("no thread can be started; raise the limit on processes or memory")


class RetryingClient:
    """Runs up to `width` requests at once, on fsspec's event loop.

    `probe` is a cheap request that any live server answers or refuses. `explain` turns whatever a
    request raises into an OSError that is safe to print.
    """

    def __init__(
        self, width: int, probe: Request[object], explain: Callable[[Exception], OSError]
    ) -> None:
        self.timeout = configured_timeout()
        self.down: str | None = None
        """Why the server is taken for dead, or None."""
        self._probe = probe
        self._explain = explain
        self._slots = asyncio.Semaphore(width)
        self._probing: asyncio.Task[bool] | None = None
        self._probe_started = 0.0
        self._last_heard: float | None = None
        self._throttled_since: float | None = None
        self._last_throttled = 0.0

    def start(self, work: Coroutine[Any, Any, T]) -> "Future[T]":
        """Start a coroutine from any other thread than the event loop's."""
        try:
            return asyncio.run_coroutine_threadsafe(work, _event_loop())
        except RuntimeError:
            work.close()
            raise _no_thread() from None

    def call(self, request: Request[T], *, slow: bool = False, once: bool = False) -> T:
        """Run a request as `run` does, and wait for it."""
        return self.start(self.run(request, slow=slow, once=once)).result()

    async def run(self, request: Request[T], *, slow: bool = False, once: bool = False) -> T:
        """Return a request's result. Raises OSError, and Unreachable if the server is down.

        A `slow` request may be silent for long, provided that the server is alive. With `once`,
        it is not repeated after a failure that leaves its effect unknown.
        """
        pauses = list(_RETRY_PAUSES)
        if once:
            pauses.clear()
        elif self._last_heard is None:  # more likely a wrong address than a passing fault
            del pauses[2:]
        throttled_pause, longest_pause = _THROTTLED_PAUSES
        async with self._slots:
            started = monotonic()
            while True:
                if self.down and not await self._answers(_REVIVAL_WAIT):
                    raise Unreachable(self.down)
                try:
                    result = await self._watch(request, SLOW_TIMEOUTS if slow else 1)
                except Throttled:
                    if self._throttled_too_long(started):
                        raise
                    pause = throttled_pause
                    throttled_pause = min(2 * throttled_pause, longest_pause)
                except Transient as failure:
                    if not pauses:
                        await self._probe_or_fail(str(failure), lately=0)
                        raise
                    if isinstance(failure, _Stalled):
                        del pauses[1:]
                    pause = pauses.pop(0)
                else:
                    self._throttled_since = None
                    return result
                # The jitter keeps the workers of a cluster from coming back all at once.
                await asyncio.sleep(pause * self.timeout * random.uniform(0.75, 1.25))

    def _throttled_too_long(self, started: float) -> bool:
        """Note a throttled try. Return True if this request, or all, have been for too long."""
        now = monotonic()
        if self._throttled_since is None or now - self._last_throttled > self.timeout:
            self._throttled_since = now
        self._last_throttled = now
        return now - min(started, self._throttled_since) > _THROTTLED_WAIT * self.timeout

    async def _watch(self, request: Request[T], timeouts_left: int) -> T:
        """Run one try, and give it up once it has been silent for so many timeouts."""
        progress = Progress(self._note_heard)
        task = asyncio.ensure_future(self._attempt(request, progress))
        try:
            while True:
                await asyncio.wait([task], timeout=self.timeout / 16)
                if task.done():
                    return task.result()
                if self.down:
                    raise Unreachable(self.down)
                if monotonic() - progress.last > self.timeout:
                    silence = f"no answer for {self.timeout:g} s (FOUNTAIN_TIMEOUT sets the wait)"
                    # On a full link a probe waits in line, and other requests prove life instead.
                    await self._probe_or_fail(silence, lately=1 - 2 * _PROBE_WAIT)
                    if monotonic() - progress.last > self.timeout:
                        timeouts_left -= 1
                        progress.last = monotonic()
                    if timeouts_left == 0 and not task.done():
                        raise _Stalled(silence)
        finally:
            progress.abandoned = True
            if not task.cancel() and not task.cancelled():
                task.exception()  # or asyncio would log it

    async def _attempt(self, request: Request[T], progress: Progress) -> T:
        try:
            result = await request(progress)
        except (RemoteError, FountainError):
            raise
        except Exception as error:
            failure = self._explain(error)
        else:
            self._note_heard()
            return result
        raise failure  # outside the handler: the original may quote credentials

    def _note_heard(self) -> None:
        self._last_heard = monotonic()

    async def _probe_or_fail(self, trouble: str, lately: float) -> None:
        """Raise Unreachable unless the server answers a probe or was heard `lately` (timeouts)."""
        since = monotonic() - lately * self.timeout
        if not self.down:
            answered = await self._answers(_PROBE_WAIT)
            if answered or (self._last_heard is not None and self._last_heard > since):
                return
        self.down = self.down or trouble
        raise Unreachable(self.down)

    async def _answers(self, wait: float) -> bool:
        """Return True if the server answers a probe. All who ask share one probe and one wait."""
        if self._probing is None or self._probing.done():
            self._probing = asyncio.ensure_future(self._send_probe())
            self._probe_started = monotonic()
        probing = self._probing
        left = self._probe_started + wait * self.timeout - monotonic()
        if left > 0:
            await asyncio.wait([probing], timeout=left)
        return probing.done() and probing.result()

    async def _send_probe(self) -> bool:
        attempt = self._attempt(self._probe, Progress(self._note_heard))
        try:
            await asyncio.wait_for(attempt, self.timeout)
        except Throttled:
            pass
        except (Transient, asyncio.TimeoutError):
            return False
        except OSError:  # a refusal is an answer too
            pass
        self.down = None
        return True


def close_at_exit(close: Callable[[], Coroutine[Any, Any, object]]) -> None:
    """Have a connection closed on the event loop when Python exits, so that nothing warns of it."""
    owner = os.getpid()

    def close_now() -> None:
        if os.getpid() == owner:  # a forked child has no event loop
            with suppress(Exception):
                asyncio.run_coroutine_threadsafe(close(), _event_loop()).result(_CLOSE_SECONDS)

    atexit.register(close_now)
