"""A result of the laboratory is a flat record. This says which of its keys are settings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fountain.text import show

Record = dict[str, Any]

NUMERIC_SETTINGS = {
    "loss": "share of packets lost",
    "lose": "packets lost",
    "received": "packets received",
    "symbol_loss": "share of symbols erased",
    "damaged": "damaged packets",
    "lose_symbols": "symbols erased in a damaged packet",
    "redundancy": "repair, in percent of the data",
    "m": "repair packets, m",
    "k": "data packets, k",
    "burst": "mean length of a burst",
    "hops": "hops",
    "inner": "parity symbols in a packet",
    "symbols": "data symbols in a packet",
    "good_loss": "loss in the good state",
    "bad_loss": "loss in the bad state",
}
"""The settings that are numbers, with their titles, in order of preference as an x axis."""
SETTINGS = (
    *("code", "cascade", "matrix", "k", "redundancy", "m", "packets", "degree"),
    *("systematic", "decoder"),
    *("loss", "burst", "good_loss", "bad_loss", "lose", "received", "trace", "trace_loss"),
    *("hops", "recode", "symbols", "inner", "inner_code", "packet_size", "weight"),
    *("symbol_loss", "damaged", "lose_symbols", "same_positions"),
)
"""Every setting, in the order in which they are shown."""
SHARES = ("loss", "symbol_loss", "good_loss", "bad_loss", "trace_loss")
_USUAL = {"systematic": True, "hops": 1, "recode": "none", "same_positions": False}


def values_of(records: Sequence[Record], name: str) -> list[Any]:
    """Return the distinct values that the records have for a key, leaving out None."""
    values = (record.get(name) for record in records)
    return list(dict.fromkeys(value for value in values if value is not None))


def given_settings(records: Sequence[Record]) -> list[str]:
    """Return the settings that have a value other than the usual one in some record."""
    return [name for name in SETTINGS if values_of(records, name) not in ([], [_USUAL.get(name)])]


def setting_text(name: str, value: Any, longest: int = 32) -> str:
    """Return a setting's value as people read it, safe for a terminal."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name in SHARES:
        return f"{100 * value:g}%"
    if name == "redundancy":
        return f"{value:g}%"
    if isinstance(value, float):
        return f"{value:g}"
    text = show(str(value))
    if len(text) <= longest:
        return text
    return (
        f"...{text[3 - longest :]}" if name in ("matrix", "trace") else f"{text[: longest - 3]}..."
    )
