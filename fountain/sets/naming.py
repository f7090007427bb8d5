"""The file names of chunks. Readers take them as hints, and never rely on them."""

import re
from collections.abc import Container

from fountain.codes.base import INDEX_MASK
from fountain.format.description import is_recoded
from fountain.storage.names import NAME_MAX, fit_name, usable_start

_LONGEST_STEM = NAME_MAX - len(".r01234567-000000.0123456789abcdef.chunk")
_CHUNK = r"(?s)(.*?)\.(?:r[0-9a-f]{8}-)?[0-9]{4,6}(?:\.[0-9a-f]{16})?\.chunk"


def stem(name: bytes) -> str:
    """Return what a set's file names start with: its name, shortened if a suffix would not fit."""
    return fit_name(usable_start(name) or "unnamed", limit=_LONGEST_STEM)


def chunk_name(name: bytes, chunk: int, distinction: int | None = None) -> str:
    """Return `NAME.0003.chunk`, or with a distinction `NAME.0003.DISTINCTION.chunk`."""
    batch = f"r{chunk >> 32:08x}-" if is_recoded(chunk) else ""
    extra = "" if distinction is None else f".{distinction:016x}"
    return f"{stem(name)}.{batch}{chunk & INDEX_MASK:04d}{extra}.chunk"


def free_name(name: bytes, chunk: int, set_id: int, taken: Container[str]) -> str:
    """Return a chunk's usual name if it is free, and otherwise one that has the set's id."""
    candidate = chunk_name(name, chunk)
    distinction = set_id
    while candidate in taken:
        candidate = chunk_name(name, chunk, distinction)
        distinction = (distinction + 1) % (1 << 64)
    return candidate


def stem_of(file_name: str) -> str | None:
    """Return the stem of a name that `chunk_name` could have made, or None for any other."""
    match = re.fullmatch(_CHUNK, file_name)
    return match[1] if match else None
