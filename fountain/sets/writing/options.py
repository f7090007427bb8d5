"""The options of `encode`, and which of them can go together."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fountain import messages
from fountain.arguments import number, optional, percentage, string, whole_number, whole_numbers
from fountain.codes import registry
from fountain.codes.base import MAX_K
from fountain.errors import UsageError
from fountain.format import limits
from fountain.messages import Message, Option
from fountain.storage.names import NAME_MAX, refusal, usable_start, without_last_slash
from fountain.text import show

_CODE_OPTIONS = ("seed", "components", "derivatives", "degree", "systematic", "weight")

_MOST_STREAM_REPAIRS = 1 << 24
_WHOLE_NUMBERS = {
    "k": (1, MAX_K),
    "packet_size": (limits.MIN_PACKET, limits.MAX_PACKET),
    "chunk_size": (4096, 1 << 62),
    "inner": (0, limits.MAX_INNER_SYMBOLS),
    "symbol_size": (8, limits.MAX_PACKET),
    "survive": (0, limits.MAX_CHUNKS),
    # The code knows the ranges of these.
    "seed": (),
    "components": (),
    "weight": (),
}
_NUMBERS = {
    "rate": (1, 1 << 50),
    "flush": (0, 1 << 20),
    "loss": (0, 1),
    "target": (0, 1),
}


class EncodeOptions(NamedTuple):
    """The options of `encode`, as docs/api.md describes them."""

    k: int | None = None
    m: int | None = None
    redundancy: float | None = None
    code: str | None = None
    packet_size: int | None = None
    chunk_size: int | None = None
    seed: int = 0
    components: int | None = None
    derivatives: Sequence[int] | None = None
    degree: str | None = None
    systematic: bool = True
    weight: int | None = None
    loss: float | None = None
    target: float | None = None
    inner: int | None = None
    inner_code: str | None = None
    symbol_size: int | None = None
    survive: int | None = None
    single: bool = False
    endless: bool = False
    rate: float | None = None
    flush: float | None = None
    exclude: Sequence[str] | None = None
    keep_going: bool = False
    with_reader: bool = False
    force: bool = False
    skip_existing: bool = False
    dry_run: bool = False

    @property
    def code_options(self) -> dict[str, Any]:
        """The options that the code takes."""
        return {name: getattr(self, name) for name in _CODE_OPTIONS}

    @property
    def named_code(self) -> str | None:
        """The code that was asked for, or that another option implies."""
        return self.code or registry.implied_by(self.code_options)

    @property
    def adapts_degrees(self) -> bool:
        """Whether the code's degrees are to be chosen for `loss`."""
        if self.loss is None or self.degree is not None:
            return False
        name = self.named_code
        return name is not None and "degree" in registry.code_class(name).options

    def checked(self, stream: bool) -> "EncodeOptions":
        """Return the options with plain numbers, and with a table of degrees read.

        Raises TypeError for a wrong type, and UsageError for a value out of range or for options
        that cannot go together. `stream` says whether the output is a stream.
        """
        most_repairs = _MOST_STREAM_REPAIRS if stream else limits.MAX_CHUNKS - 1
        plain: dict[str, Any] = {}
        for check, ranges in (
            (whole_number, {**_WHOLE_NUMBERS, "m": (0, most_repairs)}),
            (number, _NUMBERS),
            (percentage, {"redundancy": (0, 100_000)}),
            (string, {"code": (), "inner_code": ()}),
            (whole_numbers, {"derivatives": ()}),
        ):
            for name, bounds in ranges.items():
                plain[name] = optional(check, getattr(self, name), name, *bounds)
        options = self._replace(**plain)
        options._refuse_conflicts()
        options._refuse_for_output(stream)
        if options.degree is None:
            return options
        from fountain.codes import degrees  # start-up time

        return options._replace(degree=str(degrees.read(options.degree)))

    def warnings(self, to_pipe: bool) -> Iterator[Message]:
        """Yield a warning for each option that was given and changes nothing."""
        if self.force and to_pipe:
            yield Message("{force} changes nothing: a pipe holds no set", **_options("force"))
        if self.loss is not None and self.target is None and not self.adapts_degrees:
            yield Message(
                "{loss} changes nothing here: it needs {target}, or lt without {degree}",
                **_options("loss", "target", "degree"),
            )

    def refuse_folder_options(self) -> None:
        """Raise a UsageError for an option that is only for a folder."""
        for name in ("exclude", "keep_going"):
            if getattr(self, name):
                raise UsageError("{option} is for a folder, not a file", option=Option(name))

    def _refuse_conflicts(self) -> None:
        amounts = [
            name for name in ("m", "redundancy", "target") if getattr(self, name) is not None
        ]
        if len(amounts) > 1:
            names = [Message("{option}", option=Option(name)) for name in amounts]
            raise UsageError(
                "{options} each set the amount of repair; give one",
                options=messages.join(" and ", list(names)),
            )
        if self.chunk_size is not None and (self.k is not None or self.derivatives):
            raise UsageError(
                "{chunk_size} and {other} each set the number of data chunks; give one",
                chunk_size=Option("chunk_size"),
                other=Option("derivatives" if self.k is None else "k"),
            )
        if self.target is not None and self.loss is None:
            raise UsageError(
                "{target} needs {loss}, the share of packets that are lost",
                **_options("target", "loss"),
            )
        if (self.inner_code or self.symbol_size) and not self.inner:
            raise UsageError(
                "{inner_code} and {symbol_size} need {inner}",
                **_options("inner_code", "symbol_size", "inner"),
            )

    def _refuse_for_output(self, stream: bool) -> None:
        for name in ("inner", "survive", "chunk_size"):
            if stream and getattr(self, name):
                raise UsageError(
                    "{option} is for chunks, not streams; use {redundancy}",
                    option=Option(name),
                    redundancy=Option("redundancy"),
                )
        to_pipe = stream and not self.single
        if not to_pipe and (self.endless or self.rate or self.flush is not None):
            raise UsageError(
                "{endless}, {rate} and {flush} are for a stream to a pipe: add {pipe}",
                **_options("endless", "rate", "flush"),
                pipe=Option("dest", "-"),
            )
        for name in ("skip_existing", "with_reader"):
            if to_pipe and getattr(self, name):
                raise UsageError("{option} is for a folder or URL, not a pipe", option=Option(name))
        if self.endless and (self.flush is not None or self.dry_run):
            raise UsageError(
                "{endless} goes with neither {flush} nor {dry_run}",
                **_options("endless", "flush", "dry_run"),
            )


def chosen_id(given: int | None) -> int:
    """Return the set id that was asked for, or else a random one."""
    if given is None:
        return int.from_bytes(os.urandom(8), "little")
    return whole_number(given, "set_id", 0, (1 << 64) - 1)


def checked_name(name: str) -> str:
    """Return a set's name, or raise an error if `decode` could not give it to a file."""
    name = string(name, "name")
    if refusal(name.encode(errors="surrogatepass")):
        last = os.path.basename(without_last_slash(name)).replace("\0", "")
        nearest = usable_start(os.fsencode(last)).strip(".") or "data"
        raise UsageError(
            "{option} takes a file name, not '{name}'; try {nearest}",
            option=Option("name"),
            name=show(name),
            nearest=Option("name", nearest),
        )
    if len(os.fsencode(name)) > NAME_MAX:
        raise UsageError(
            "a name may have {most} bytes; give a shorter one with {option}",
            most=NAME_MAX,
            option=Option("name"),
        )
    return name


def _options(*names: str) -> dict[str, Option]:
    return {name: Option(name) for name in names}
