"""recode as a pipe stage: forwards a stream, and tops up each stripe that it holds whole."""

from ..codes.base import RATELESS, Code
from ..errors import UsageError
from ..format import packet
from ..format.packet import Run
from ..reports import Added
from ..storage.pipes import Pipe, open_pipe
from ..text import counted
from .assembly import Stripe
from .context import Context
from .follow import Listener
from .found import Found
from .ledger import title
from .maker import make
from .sender import Sender
from .summary import facts

_OPEN_STRIPES = 3
_REMEMBERED = 1024


class _Relay:
    """Packets go on at once. When a stripe can be solved, new ones bring it back to k + m."""

    def __init__(self, found: Found, out: Pipe, context: Context) -> None:
        self._found, self._out, self._context = found, out, context
        self._sender = Sender(out.write)
        self._open: dict[int, Stripe] = {}
        self._free: list[Stripe] = []
        self._topped_up: dict[int, None] = {}
        self._forwarded = self.short = 0

    def take(self, run: Run) -> None:
        number, endless = run.header.stripe, run.header.flags & packet.ENDLESS
        if number in self._topped_up and not endless:
            return
        self._out.write([run.data])
        self._forwarded += len(run.data)
        self._context.progress(self._forwarded + self._sender.sent, None)
        if not endless:  # an endless sender makes up for loss by itself
            stripe = self._open.get(number) or self._begin(number)
            stripe.add(run)
            if stripe.solve():
                self._top_up(stripe)

    def _begin(self, number: int) -> Stripe:
        if len(self._open) == _OPEN_STRIPES:
            self._free.append(self._open.pop(next(iter(self._open))))
            self.short += 1
        stripe = self._open[number] = self._free.pop() if self._free else Stripe()
        stripe.reset(self._found.id, number)
        return stripe

    def _top_up(self, stripe: Stripe) -> None:
        best = stripe.best
        assert best is not None
        self._found.record = stripe.record
        sent = {key & 0xFFFFFFFF for key in best.tray.keys}
        header = best.shape.header(stripe.set_id, stripe.number)
        try:
            indices = _unsent(best.code, sent, best.code.k + best.code.m - len(sent))
            self._sender.send(make(best.code, header, best.data, indices, stripe.scratch))
        except UsageError:  # listed derivatives: only the sender knows the other rows
            return
        self._free.append(self._open.pop(stripe.number))
        self._topped_up[stripe.number] = None
        if len(self._topped_up) > _REMEMBERED:
            del self._topped_up[next(iter(self._topped_up))]

    def finish(self) -> None:
        if short := self.short + sum(stripe.record is None for stripe in self._open.values()):
            self._context.warn(
                f"{title(self._found)}: {counted(short, 'stripe')} had too few packets to top up"
            )


def _unsent(code: Code, sent: set[int], count: int) -> list[int]:
    """New indices where those are as good as any, and otherwise the ones that did not come."""
    total = code.k + code.m
    first = max(total, max(sent) + 1)
    if code.name == "hybrid" and first + count <= RATELESS:
        return list(range(first, first + count))
    return [index for index in range(total) if index not in sent][: max(0, count)]


def relay(source: str | Pipe, out: Pipe, wanted: str | None, context: Context) -> Added:
    """Forward the first stream that the source brings, or the one that `wanted` names."""
    pipe = source if isinstance(source, Pipe) else open_pipe(source, "rb")
    try:
        listener = Listener(pipe, wanted, context)
        found, _ = listener.choose("recode")
        if not found.stream:
            raise UsageError(f"{title(found)} is a set of chunks, not a stream; use -n N -o DIR")
        stage = _Relay(found, out, context)
        for number in found.stripes():
            for spool, offset, size in found.extents(number):
                for run in packet.find_runs(spool.read(offset, size))[0]:
                    stage.take(run)
        listener.spool.clear()
        for runs in listener.blocks(found):
            for run in runs:
                stage.take(run)
        stage.finish()
    finally:
        if pipe is not source:
            pipe.close()
    return Added(**facts(found))
