"""Turns lists of settings into one experiment for each combination."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any, NamedTuple

from fountain.codes import degrees, registry
from fountain.codes.base import DEFAULT_K, DEFAULT_M, RATELESS, Code
from fountain.errors import UsageError
from fountain.lab.channels import Channel
from fountain.lab.simulation import Experiment, make_code

MAX_POINTS = 10_000
DEFAULT_LOSSES = (0.01, 0.05, 0.1, 0.2)


class Sweep(NamedTuple):
    """An empty list stands for the default. An option goes to the codes that take it."""

    names: Sequence[str] = ()
    ks: Sequence[int] = ()
    ms: Sequence[int] = ()
    degrees: Sequence[str] = ()
    decoders: Sequence[str] = ()
    losses: Sequence[float] = ()
    bursts: Sequence[float] = ()
    loses: Sequence[int] = ()
    options: Mapping[str, Any] = {}
    seed: int = 0
    fixed: bool = False
    exhaustive: bool = False
    overhead: bool = False

    def experiments(self) -> list[Experiment]:
        """All of them, so that a fault in the last is refused before the first is run."""
        points = prod(len(values) or 1 for values in self[:8])
        if points > MAX_POINTS:
            raise UsageError(
                f"this sweep has {points:,} points; at most {MAX_POINTS:,} are allowed"
            )
        modes = {"fixed": self.fixed, "exhaustive": self.exhaustive, "overhead": self.overhead}
        channels = self._channels()
        return [
            Experiment(code, channel, decoder, seed=self.seed, **modes)
            for code in self._codes()
            for decoder in self.decoders or ["gaussian"]
            for channel in channels
        ]

    def _channels(self) -> list[Channel]:
        if self.loses and (self.losses or self.bursts):
            raise UsageError("--lose is a channel of its own; leave out --loss and --burst")
        if self.loses:
            return [Channel(lose=lose) for lose in self.loses]
        if self.bursts and not self.losses:
            raise UsageError("--burst needs a --loss, the share of packets that the bursts take")
        if self.overhead and not self.losses:
            return [Channel()]
        bursts: Sequence[float | None] = self.bursts or [None]
        return [Channel(loss, burst) for burst in bursts for loss in self.losses or DEFAULT_LOSSES]

    def _codes(self) -> Iterator[Code]:
        # Read once, since a table may come from a pipe.
        forms: Sequence[str | None] = [str(degrees.read(text)) for text in self.degrees] or [None]
        names = self.names or [
            registry.implied_by({**self.options, "degree": forms[0]}) or "derivative"
        ]
        taken = {option for name in names for option in registry.code_class(name).options}
        given = {**self.options, "degree": forms[0]}
        registry.given_options(names[0], **{o: v for o, v in given.items() if o not in taken})
        for name in names:
            own = registry.code_class(name).options
            for form in forms if "degree" in own else [None]:
                options = {o: v for o, v in (given | {"degree": form}).items() if o in own}
                yield from self._sizes(name, options)

    def _sizes(self, name: str, options: Mapping[str, Any]) -> Iterator[Code]:
        listed = options.get("derivatives")
        ms: Sequence[int | None] = self.ms or [len(listed) if listed else None]
        for k, m in product(self.ks or [2 if listed else DEFAULT_K], ms):
            if m is None:
                registry.check_size(k, 0, self.seed)
                rateless = registry.repair_counts(name, k, **options).stop > RATELESS - k
                m = k if self.overhead and rateless else DEFAULT_M
            yield make_code(name, k, m, self.seed, self.fixed or self.exhaustive, options)
