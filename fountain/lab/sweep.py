"""Turns lists of settings into one experiment for each combination."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from math import ceil, prod
from typing import Any, NamedTuple, TypeVar

from fountain.arguments import (
    number,
    optional,
    percentage,
    several,
    string,
    usage_error,
    whole_number,
    whole_numbers,
)
from fountain.codes import degrees, registry
from fountain.codes.base import DEFAULT_K, DEFAULT_M, Code
from fountain.context import Warn
from fountain.errors import UsageError
from fountain.lab import cascade
from fountain.lab.cascade import CascadeExperiment, Erasures
from fountain.lab.channels import Channel, Symbols, Trace
from fountain.lab.matrices import GivenCode
from fountain.lab.simulation import Experiment, make_code
from fountain.messages import Message, Option
from fountain.text import show

Value = TypeVar("Value")

MAX_POINTS = 10_000
DEFAULT_LOSSES = (0.01, 0.05, 0.1, 0.2)

_LISTS: dict[str, Callable[[object, str], object]] = {
    **dict.fromkeys(("code", "degree", "decoder", "recode", "inner_code", "cascade"), string),
    **dict.fromkeys(("k", "m", "lose", "received", "hops", "inner", "symbols"), whole_number),
    **dict.fromkeys(("lose_symbols", "damaged"), whole_number),
    **dict.fromkeys(("loss", "burst", "good_loss", "bad_loss", "symbol_loss"), number),
    "redundancy": partial(percentage, most=100_000),
}
"""The settings that take one value or several, and what checks the type of each value."""
_CASCADE_ONLY = ("lose_symbols", "damaged", "same_positions")
_FOR_CASCADE = (
    *("cascade", "k", "m", "inner", "weight", "symbol_loss", *_CASCADE_ONLY),
    *("loss", "burst", "good_loss", "bad_loss", "lose", "trace", "seed"),
)


class Impossible(NamedTuple):
    """A point of a sweep that cannot be run."""

    code: str
    error: UsageError


def _attempt(name: str, k: int, m: int, make: Callable[[], Value]) -> Value | Impossible:
    try:
        return make()
    except UsageError as error:
        return Impossible(f"{name} at {k:,}+{m:,}", error)


class Sweep(NamedTuple):
    """The settings of `simulate`, named as its arguments are. An empty list is the default."""

    code: Sequence[str] = ()
    matrix: Sequence[str | Iterable[Iterable[int]] | GivenCode] = ()
    k: Sequence[int] = ()
    m: Sequence[int] = ()
    redundancy: Sequence[float] = ()
    degree: Sequence[str] = ()
    decoder: Sequence[str] = ()
    loss: Sequence[float] = ()
    burst: Sequence[float] = ()
    good_loss: Sequence[float] = ()
    bad_loss: Sequence[float] = ()
    lose: Sequence[int] = ()
    received: Sequence[int] = ()
    trace: Sequence[str | Trace] = ()
    hops: Sequence[int] = ()
    recode: Sequence[str] = ()
    symbol_loss: Sequence[float] = ()
    inner: Sequence[int] = ()
    inner_code: Sequence[str] = ()
    symbols: Sequence[int] = ()
    cascade: Sequence[str] = ()
    lose_symbols: Sequence[int] = ()
    damaged: Sequence[int] = ()
    same_positions: bool = False
    exhaustive: bool = False
    overhead: bool = False
    fixed_code: bool = False
    components: int | None = None
    derivatives: tuple[int, ...] | None = None
    systematic: bool = True
    weight: int | None = None
    seed: int = 0

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Sweep:
        """Return the sweep in a caller's arguments, after checking their types."""
        given = {name: arguments[name] for name in cls._fields if name in arguments}
        for name, convert in _LISTS.items():
            given[name] = several(convert, given.get(name), name)
        if "all" in given["code"]:
            given["code"] = registry.NAMES
        if given["m"] and given["redundancy"]:
            raise usage_error("{m} and {redundancy} each set the amount of repair; give one")
        for name in ("components", "weight"):
            given[name] = optional(whole_number, given.get(name), name)
        given["derivatives"] = optional(whole_numbers, given.get("derivatives"), "derivatives")
        given["seed"] = whole_number(given.get("seed", 0), "seed")
        given["matrix"] = _paths_or_data("matrix", given.get("matrix"), list)
        given["trace"] = _paths_or_data("trace", given.get("trace"), _trace_of_flags)
        registry.check_size(1, 0, given["seed"])
        return cls(**given)

    def given(self) -> list[str]:
        """Return the names of the settings that are not at their defaults."""
        defaults = self._field_defaults
        return [name for name, value in self._asdict().items() if value != defaults[name]]

    def refuse_all_but(self, allowed: Sequence[str], reason: str) -> None:
        """Raise UsageError if a setting was given that would be ignored."""
        for name in self.given():
            if name not in allowed:
                option = Option(name, False if name == "systematic" else None)
                raise usage_error("{reason}; leave out {option}", reason=reason, option=option)

    def code_options(self) -> dict[str, Any]:
        """Return the options of `registry.from_options`, except the degrees."""
        names = ("components", "derivatives", "systematic", "weight")
        return {name: getattr(self, name) for name in names}

    def points(self) -> int:
        """Return the number of combinations, at most."""
        return prod(len(getattr(self, name)) or 1 for name in (*_LISTS, "matrix", "trace"))

    def check_size(self, more_points: int = 1) -> None:
        """Raise UsageError if there are too many combinations."""
        points = more_points * self.points()
        if points > MAX_POINTS:
            raise usage_error(
                "this sweep has {points:,} points; at most {most:,} are allowed",
                points=points,
                most=MAX_POINTS,
            )

    def experiments(self, warn: Warn) -> Sequence[Experiment | CascadeExperiment | Impossible]:
        """Return each point's experiment, or why it has none."""
        self.check_size()
        if self.cascade:
            return self._cascade_experiments(warn)
        for name in _CASCADE_ONLY:
            if name in self.given():
                raise usage_error("{option} needs {cascade}", option=Option(name))
        sweep = self
        if not (self.overhead or self.has_loss()):
            sweep = self._replace(loss=DEFAULT_LOSSES)
        channels = sweep.channels(warn)
        # A table or a matrix is read once, since it may come from a pipe.
        sweep = sweep._replace(degree=tuple(str(degrees.read(text)) for text in self.degree))
        sweep = sweep._replace(matrix=[self._matrix(source, warn) for source in self.matrix])
        points: list[Experiment | Impossible] = []
        for sized in [sweep._replace(redundancy=[each]) for each in self.redundancy] or [sweep]:
            for code in sized.codes(warn):
                if isinstance(code, Impossible):
                    points.append(code)
                    continue
                for decoder, channel in product(self.decoder or ["gaussian"], channels):
                    make = partial(sized._experiment, code, decoder, channel)
                    points.append(_attempt(code.name, code.k, code.m, make))
        return points

    def _experiment(self, code: Code, decoder: str, channel: Channel) -> Experiment:
        return Experiment(
            code,
            channel,
            decoder,
            seed=self._seed_at(code.k, code.m, channel),
            fixed=self.fixed_code,
            exhaustive=self.exhaustive,
            overhead=self.overhead,
            redundancy=float(self.redundancy[0]) if self.redundancy else None,
        )

    def _seed_at(self, k: int, m: int, channel: Channel, erasures: Erasures | None = None) -> int:
        """Return the seed of a size and a rate of loss, which codes and decoders there share.

        With one seed for all, the points of a curve would all err in the same direction.
        """
        lost = [channel.loss, channel.burst, channel.lose, channel.received, channel.hops]
        lost += [channel.symbols and channel.symbols.loss, *(erasures or ())]
        return zlib.crc32(repr([k, m, *(float(each or 0) for each in lost)]).encode(), self.seed)

    def has_loss(self) -> bool:
        """Return True if any kind of loss was given."""
        kinds = (self.loss, self.burst, self.lose, self.received, self.trace, self.symbol_loss)
        return any(kinds)

    def channels(self, warn: Warn) -> list[Channel]:
        """Return every combination of the settings of links, relays and symbols."""
        for name in ("inner", "inner_code", "symbols"):
            if getattr(self, name) and not self.symbol_loss:
                raise usage_error("{option} needs a {symbol_loss}", option=Option(name))
        if self.recode and not self.hops:
            raise usage_error("{recode} needs {hops}: a relay stands between two of them")
        settings = product(
            self.inner or [0], _or_none(self.symbols), _or_none(self.inner_code), self.symbol_loss
        )
        symbols = [Symbols(loss, parity, count, name) for parity, count, name, loss in settings]
        links = self._links(warn)
        return [
            link._replace(hops=hops, recode=recode, symbols=each)
            for recode, hops in product(self.recode or ["none"], self.hops or [1])
            for each in _or_none(symbols)
            for link in links
        ]

    def _links(self, warn: Warn) -> list[Channel]:
        """Return the ways in which one link loses whole packets."""
        kinds = [name for name in ("lose", "received", "trace", "loss") if getattr(self, name)]
        if len(kinds) > 1:
            raise usage_error(
                "{first} is a channel of its own; leave out {second}",
                first=Option(kinds[0]),
                second=Option(kinds[1]),
            )
        if self.burst and not self.loss:
            raise usage_error("{burst} needs a {loss}, the share of all packets that are lost")
        if (self.good_loss or self.bad_loss) and not self.burst:
            raise usage_error("{good_loss} and {bad_loss} need {burst}, the bad state's length")
        chains = product(*map(_or_none, (self.good_loss, self.bad_loss, self.burst)), self.loss)
        links = [
            Channel(loss, burst, good_loss=good, bad_loss=bad) for good, bad, burst, loss in chains
        ]
        links += [Channel(lose=lose) for lose in self.lose]
        links += [Channel(received=received) for received in self.received]
        links += [Channel(trace=_loaded(trace, warn)) for trace in self.trace]
        return links or [Channel()]

    def codes(self, warn: Warn) -> list[Code | Impossible]:
        """Return the given matrices, and each named code at each size and with each degree."""
        matrices = [self._matrix(source, warn) for source in self.matrix]
        if not matrices:
            return list(self._named_codes())
        if self.code:  # to compare with, so by default of the same size
            first = matrices[0]
            others = self._replace(k=self.k or [first.k], m=self.m or [first.m])
            return [*matrices, *others._named_codes()]
        for name in ("degree", "derivatives", "weight", "redundancy"):
            if name in self.given():
                raise usage_error("{matrix} gives the rows; leave out {other}", other=Option(name))
        for code in matrices:
            if {*self.k, code.k} != {code.k} or {*self.m, code.m} != {code.m}:
                raise usage_error(
                    "the matrix has {columns} data blocks (its columns) and {rows} repairs; "
                    "leave out {k} and {m}",
                    columns=code.k,
                    rows=code.m,
                )
        return list(matrices)

    def _matrix(self, source: str | Iterable[Iterable[int]] | GivenCode, warn: Warn) -> GivenCode:
        from fountain.lab import matrix_file  # start-up time

        if isinstance(source, GivenCode):
            return source
        if isinstance(source, str):
            code = matrix_file.read_matrix(source, self.components, self.systematic)
        else:
            code = matrix_file.from_rows(source, self.components, self.systematic)
        if mistake := matrix_file.likely_mistake(code):
            warn(mistake)
        return code

    def _named_codes(self) -> Iterator[Code | Impossible]:
        forms = _or_none([str(degrees.read(text)) for text in self.degree])
        given = self.code_options() | {"degree": forms[0]}
        implied = registry.implied_by(given)
        names = self.code or ([implied] if implied else [])
        if not names:
            yield from self._sizes(None, {})
            return
        taken = {option for name in names for option in registry.code_class(name).options}
        registry.given_options(names[0], **{o: v for o, v in given.items() if o not in taken})
        for name in names:
            own = registry.code_class(name).options
            for form in forms if "degree" in own else [None]:
                options = {o: v for o, v in (given | {"degree": form}).items() if o in own}
                yield from self._sizes(name, options)

    def _sizes(self, name: str | None, options: Mapping[str, Any]) -> Iterator[Code | Impossible]:
        """Yield a code for each k and m. With no name, it is the one that `encode` would pick."""
        listed = options.get("derivatives")
        fixed = self.fixed_code or self.exhaustive
        for k, m in product(self.k or [2 if listed else DEFAULT_K], _or_none(self.m)):
            if self.redundancy:
                m = ceil(round(k * self.redundancy[0] / 100, 9))
            elif m is None:
                m = len(listed) if listed else self._default_m(name, k)
            own = name or registry.default_code(k, m)
            yield _attempt(own, k, m, partial(make_code, own, k, m, self.seed, fixed, options))

    def _default_m(self, name: str | None, k: int) -> int:
        is_rateless = name is not None and registry.code_class(name).is_rateless
        if is_rateless and (self.overhead or self.received):
            return k
        return max(DEFAULT_M, max(self.received, default=0) - k)

    def _cascade_experiments(self, warn: Warn) -> list[CascadeExperiment | Impossible]:
        reason = Message("{option} has its own codes and one hop", option=Option("cascade"))
        self.refuse_all_but(_FOR_CASCADE, reason)
        if self.symbol_loss and self.lose_symbols:
            raise usage_error("choose one of {symbol_loss} and {lose_symbols}")
        symbol_loss = self.symbol_loss
        if not (self.has_loss() or self.lose_symbols):
            symbol_loss = DEFAULT_LOSSES
        if (self.damaged or self.same_positions) and not (symbol_loss or self.lose_symbols):
            raise usage_error("say what a damaged packet loses: {lose_symbols} or {symbol_loss}")
        erasures = [
            Erasures(chance, count, damaged, self.same_positions)
            for damaged in _or_none(self.damaged)
            for count, chance in product(_or_none(self.lose_symbols), _or_none(symbol_loss))
        ]
        sizes = list(product(self.k or [cascade.DEFAULT_K], self.m or [cascade.DEFAULT_M]))
        inners = self.inner or [cascade.DEFAULT_INNER]
        links = self._links(warn)
        return [
            _attempt(
                "the cascade",
                k,
                m,
                partial(
                    CascadeExperiment,
                    scheme,
                    k,
                    m,
                    inner,
                    self.weight,
                    link,
                    each,
                    self._seed_at(k, m, link, each),
                ),
            )
            for scheme, (k, m) in product(self.cascade, sizes)
            for inner in (inners[:1] if scheme == "network" else inners)
            for link, each in product(links, erasures)
        ]


def _or_none(values: Sequence[Value]) -> Sequence[Value | None]:
    return values or [None]


def _paths_or_data(
    name: str, given: object, from_data: Callable[[list[Any]], Value]
) -> tuple[str | Value, ...]:
    """Return the paths in an argument or, if it holds none, what it stands for as data."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (string(given, name),)
    items = list(given)
    if all(isinstance(item, str | os.PathLike) for item in items):
        return several(string, items, name)
    return (from_data(items),)


def _trace_of_flags(flags: list[Any]) -> Trace:
    if any(flag not in (0, 1) for flag in flags):
        raise usage_error("{trace} takes a path, or a flag for each packet, true if it was lost")
    return Trace("given", bytes(map(bool, flags)))


def _loaded(source: str | Trace, warn: Warn) -> Trace:
    from fountain.lab.trace_file import read_trace  # start-up time

    trace = read_trace(source) if isinstance(source, str) else source
    if trace.loss > 0.5:
        warn(
            f"the trace {show(trace.name)} loses {trace.loss:.0%} of its packets; "
            "1 stands for a lost packet, unless its column is titled 'received'"
        )
    return trace
