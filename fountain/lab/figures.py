"""What a plot shows, as plain values, and how the records of a sweep are arranged into one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from fountain.arguments import check_choice, usage_error
from fountain.codes import NAMES
from fountain.lab.records import (
    NUMERIC_SETTINGS,
    SHARES,
    Record,
    given_settings,
    setting_text,
    values_of,
)
from fountain.lab.tally import Estimate
from fountain.messages import Option

AXES = NUMERIC_SETTINGS | {"degree": "mean degree", "xors": "XORs per block", "code": "code"}
"""What can go along the x axis, with its title."""
MAX_CURVES = 60
_KEYS = {"degree": "mean_degree", "xors": "xors_per_block"}
_DERIVED = ("packets", "packet_size", "trace_loss")
_SCHEME_LABELS = {"network": "network code", "channel": "channel code", "both": "both codes"}
_COLOURS = {
    **{name: number for number, name in enumerate((*NAMES, "matrix"))},
    **{name: number for number, name in enumerate(_SCHEME_LABELS.values())},
}


class Curve(NamedTuple):
    """Points, with a band from `low` to `high` if those are given. Equal labels share a legend."""

    label: str
    xs: Sequence[Any]
    ys: Sequence[float]
    low: Sequence[float] = ()
    high: Sequence[float] = ()
    colour: int | None = None
    """A number in the palette, or None for black."""
    style: int = 0
    """Tells apart the curves of one colour."""
    kind: Literal["line", "points", "bound"] = "line"


def estimated(label: str, xs: Sequence[float], estimates: Sequence[Estimate]) -> Curve:
    """Return the curve of these estimates, with their intervals as its band."""
    values, low, high = zip(*estimates, strict=True)
    return Curve(label, xs, values, low, high)


class Panel(NamedTuple):
    x_title: str
    y_title: str
    curves: Sequence[Curve]
    title: str = ""
    log_y: bool = False
    x_is_share: bool = False


class Figure(NamedTuple):
    title: str
    panels: Sequence[Panel]


def check_axis(x_axis: str | None) -> str | None:
    """Return the name of an x axis in its one spelling, or raise UsageError."""
    if x_axis is None:
        return None
    name = x_axis.strip().lower().lstrip("-").replace("-", "_")
    check_choice(name, "x_axis", AXES)
    return name


def check_sweep(settings: Sequence[Record], x_axis: str | None) -> None:
    """Raise UsageError if the results of these settings could not be drawn."""
    x = x_axis or _swept(settings)
    if x not in ("code", "xors") and not values_of(settings, _KEYS.get(x, x)):
        raise usage_error("{option}: this sweep has no such setting", option=Option("x_axis", x))
    if x == "xors" and "cascade" in settings[0]:
        raise usage_error("{cascade} counts no XORs; choose another {x_axis}")
    names = _telling_apart(settings, x)
    count = len({_label(_placed(setting, x), names) for setting in settings})
    if count > MAX_CURVES:
        raise usage_error(
            "{plot} would have {count:,} curves, and can show {most}; vary fewer settings",
            count=count,
            most=MAX_CURVES,
        )


def of_sweep(records: Sequence[Record], x_axis: str | None = None) -> Figure:
    """Return the figure of a sweep: a curve for each combination of the settings other than x."""
    x = x_axis or _swept(records)
    points = [_with_failure_rate(_placed(record, x)) for record in records]
    names = _telling_apart(records, x)
    panels = [
        Panel(_x_title(records, x), title, _curves(points, x, y, names), "", log_y, x in SHARES)
        for y, title, log_y in _measures(records, x)
    ]
    shown = [name for name in given_settings(records) if name not in (x, "code", "cascade")]
    values = {name: values_of(records, name) for name in shown}
    title = ", ".join(_named(name, own[0]) for name, own in values.items() if len(own) == 1)
    return Figure(title, panels)


def _telling_apart(records: Sequence[Record], x: str) -> list[str]:
    """Return the settings that differ from one curve to another."""
    along = {x}
    if x == "xors":  # it is a result, so the curves run along whatever was swept
        along = {_swept(records)}
    if ("k" in along and _follows(records, "m", "k")) or values_of(records, "redundancy"):
        along.add("m")
    if x == "degree":  # a curve for each family
        along = set()
    varying = [name for name in given_settings(records) if len(values_of(records, name)) > 1]
    return [name for name in varying if name not in (*along, *_DERIVED)]


def _swept(records: Sequence[Record]) -> str:
    """Return the setting that takes the most values, or the code if no number varies."""
    counts = {name: len(values_of(records, name)) for name in NUMERIC_SETTINGS}
    if counts["redundancy"] or (counts["k"] > 1 and _follows(records, "m", "k")):
        del counts["m"]
    families = {_family(degree) for degree in values_of(records, "degree")}
    counts["degree"] = len(values_of(records, "degree")) // max(len(families), 1)
    most = max(counts, key=counts.__getitem__)
    return most if counts[most] > 1 else "code"


def _follows(records: Sequence[Record], name: str, leader: str) -> bool:
    """Return True if a setting has just one value for each value of another."""
    pairs = {(record[leader], record[name]) for record in records}
    return len(pairs) == len(values_of(records, leader))


def _x_title(records: Sequence[Record], x: str) -> str:
    if "cascade" in records[0]:
        return {"k": "message bits, k", "m": "network redundancy, m"}.get(x, AXES[x])
    return AXES[x]


def _measures(records: Sequence[Record], x: str) -> list[tuple[str, str, bool]]:
    """Return each panel's key, its title, and whether its scale is logarithmic."""
    if "cascade" in records[0]:
        return [("success_rate", "chance that the message is decoded", False)]
    if "mean_extra" in records[0]:
        return [
            ("mean_extra", "mean packets needed beyond k", False),
            ("max_extra", "most packets needed beyond k", False),
        ]
    failing = [record for record in records if record["success_rate"] < 1]
    log_y = x not in ("lose", "code") and bool(failing)
    return [
        ("failure_rate", "chance that a stripe is lost", log_y),
        ("residual_loss", "share of the data left missing", log_y),
    ]


def _family(degree: str) -> str:
    return degree.partition(":")[0]


def _placed(record: Record, x: str) -> Record:
    """Return the record with `x` for its place on the axis."""
    point = record | {"x": record.get(_KEYS.get(x, x))}
    if x == "degree" and record["degree"]:
        point["degree"] = _family(record["degree"])
    return point


def _with_failure_rate(record: Record) -> Record:
    return record | {
        "failure_rate": 1 - record["success_rate"],
        "failure_rate_low": 1 - record["success_rate_high"],
        "failure_rate_high": 1 - record["success_rate_low"],
    }


def _named(name: str, value: Any) -> str:
    text = setting_text(name, value, longest=40)
    if name in ("degree", "matrix"):
        return text
    if name == "decoder":
        return f"{text} decoder"
    if name == "systematic":
        return "systematic" if value else "not systematic"
    return f"{name.replace('_', ' ')} = {text}"


def _code_of(point: Record) -> str:
    code: str = point.get("code") or _SCHEME_LABELS[point["cascade"]]
    return code


def _label(point: Record, names: Sequence[str]) -> str:
    others = [name for name in names if name not in ("code", "cascade")]
    if point.get("systematic") and "systematic" in others:
        others.remove("systematic")
    parts = [_named(name, point[name]) for name in others if point.get(name) is not None]
    return ", ".join([_code_of(point), *parts])


def _curves(points: Sequence[Record], x: str, y: str, names: Sequence[str]) -> list[Curve]:
    """Return a panel's curves. Each code has a colour; a code that is alone has them all."""
    series: dict[str, list[Record]] = {}
    for point in points:
        series.setdefault(_label(point, names), []).append(point)
    whole_axis = values_of(points, "x")
    one_code = len({_code_of(point) for point in points}) == 1
    styles: dict[str, int] = {}
    curves = []
    for number, (label, own) in enumerate(series.items()):
        code = _code_of(own[0])
        styles[code] = style = styles.get(code, -1) + 1
        if x == "code":
            own = [point | {"x": label} for point in own]
        elif own[0]["x"] is None:  # a code without this setting is the same all along the axis
            own = [own[0] | {"x": end} for end in (min(whole_axis), max(whole_axis))]
        colour = _COLOURS[code] + (number if one_code else 0)
        curves.append(_curve(label, own, y)._replace(colour=colour, style=style))
    return curves + _bounds(points, x, y, names)


def _curve(label: str, points: Sequence[Record], y: str) -> Curve:
    known = sorted((point for point in points if point.get(y) is not None), key=lambda p: p["x"])
    columns = [
        [point[key] for point in known if key in point] for key in ("x", y, f"{y}_low", f"{y}_high")
    ]
    xs, ys, low, high = columns
    return Curve(label, xs, ys, low, high)


def _bounds(points: Sequence[Record], x: str, y: str, names: Sequence[str]) -> list[Curve]:
    """Return the curves of an ideal code, one for each size and channel."""
    if x in ("code", "xors"):
        return []
    of_the_code = ("code", "matrix", "degree", "systematic", "decoder", "inner_code")
    groups: dict[tuple[Any, ...], dict[Any, Record]] = {}
    for point in points:
        if point["x"] is not None:
            group = tuple(point[name] for name in names if name not in of_the_code)
            groups.setdefault(group, {})[point["x"]] = point
    bounds = (
        _curve("ideal (MDS) bound", list(own.values()), f"mds_{y}") for own in groups.values()
    )
    return [bound._replace(kind="bound") for bound in bounds if bound.xs]
