"""info: list the sets in some sources, from their headers."""

from array import array
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from ..codes.planner import span_of
from ..errors import FountainError
from ..format.description import is_mixed
from ..results import SetInfo
from .context import Context, Warn
from .outcomes import collect, each
from .reading.catalog import Given, Sources, listed
from .reading.found import Found
from .reading.ledger import title
from .reading.reader import Gathered, Reader, identify
from .reading.rivals import require_one_file
from .reading.selection import survey
from .reading.summary import code_of, facts

if TYPE_CHECKING:
    from .archive.api import ArchiveReport

Outcome: TypeAlias = "SetInfo | ArchiveReport"


def info(sources: Sources, *, set: str | None = None, warn: Warn | None = None) -> list[Outcome]:
    """Describe each set. Undisturbed chunks are read only at their ends, so this proves nothing."""
    return collect(info_each(listed(sources), set, Context(warn=warn)))


def info_each(
    given: Given, wanted: str | None, context: Context
) -> Iterator["Outcome | FountainError"]:
    return each(partial(_describe, context), survey(given, wanted, "info", context)[1])


def _describe(context: Context, found: Found) -> Outcome:
    if found.archive:
        from .archive.api import info_archive

        return info_archive(found.archive_path, context)
    if found.refusal is not None and code_of(found) is None:
        raise type(found.refusal)(f"{title(found)}: {found.refusal}")
    require_one_file(found)
    identify(found, context, ending=True)
    return SetInfo(**facts(found), rank=_rank(found, context))


def _rank(found: Found, context: Context) -> int | None:
    """Of the chunks present, taken as whole. Recoded ones are judged by their first stripe."""
    code = code_of(found)
    chunks = sorted(found.chunks)
    if code is None or not chunks:
        return None
    if found.description is not None and not is_mixed(chunks[-1]):
        indices = array("Q", [chunk for chunk in chunks if chunk < code.max_packets])
        if code.k > 64 * len(indices) + 256:  # a false k must not cost what a full set would
            return len(indices)
        return span_of(code, code.keys(indices)).rank
    stripe = Gathered()
    stripe.reset(found.id, next(found.stripes(), 0))
    try:
        best = Reader(found, context).gather(stripe).best
    finally:
        found.close()
    return best.rank() if best else 0
