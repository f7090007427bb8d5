"""The text of a report on `protect`."""

from collections.abc import Iterator, Sequence
from typing import Any

from fountain.text import amount, counted, show
from fountain.trees.protecting.protect_report import Protected

_MOST_LISTED = 10


def lines(made: Protected, verbose: bool) -> Iterator[str]:
    share = f", {made.repair_size / made.size:.1%}" if made.size >= made.repair_size else ""
    held = f"; {counted(len(made.held), 'file')} held" if made.held else ""
    what = f"{show(made.name)} ({counted(made.files, 'file')}, {amount(made.size)})"
    yield f"{what}: {_action(made)} ({amount(made.repair_size)}{share}){held}"
    if made.action == "updated" or made.dry_run or verbose:
        yield from _changes(made, verbose)
    if made.dry_run:
        yield f"  it needs at most {amount(made.space_needed)} of free space"
    if verbose:
        stripes = f"{counted(made.stripes, 'stripe')} of {made.k:,}+{made.m:,} blocks"
        yield f"  set {made.id}, {made.code} code, {stripes} of {amount(made.block_size)}"


def _action(made: Protected) -> str:
    output = show(made.output)
    if made.action == "current":
        return f"{output} is current"
    if made.action == "created":
        return f"would write {output}" if made.dry_run else f"wrote {output}"
    return f"would update {output}" if made.dry_run else f"updated {output}"


def _changes(made: Protected, verbose: bool) -> Iterator[str]:
    """Yield a line of counts, and then the first few paths of each kind, or all if `verbose`."""
    kinds: dict[str, Sequence[Any]] = {
        "added": made.added,
        "changed": made.changed,
        "moved": made.moved,
        "dropped": made.dropped,
    }
    counts = ", ".join(f"{len(items):,} {kind}" for kind, items in kinds.items())
    read = "would read" if made.dry_run else "read"
    yield f"  {counts}; {read} {amount(made.bytes_read)}"
    for kind, items in kinds.items():
        listed = items if verbose else items[:_MOST_LISTED]
        for item in listed:
            paths = item if kind == "moved" else [item]
            yield f"  {kind:8} {' -> '.join(map(show, paths))}"
        if len(items) > len(listed):
            yield f"  {kind:8} and {len(items) - len(listed):,} more; -v lists them"
