"""File names: how they are compared, and how a derived name is made to fit a file system."""

import os
import unicodedata
from typing import AnyStr

import xxhash

NAME_MAX = 255
"""The most bytes in a file name on common file systems."""
_LONGEST_CHARACTER = 4
_UTF8 = ("utf-8", "surrogateescape")


def unicode_key(name: AnyStr) -> AnyStr:
    """Return a key that is equal for the composed and the decomposed spelling of a name."""
    if name.isascii():
        return name
    if isinstance(name, bytes):
        return unicode_key(name.decode(*_UTF8)).encode(*_UTF8)
    return unicodedata.normalize("NFC", name)


def folded_key(name: AnyStr) -> AnyStr:
    """Return a key that is equal for names that some file system takes for one name.

    Case is ignored, and so are the trailing dots and spaces that FAT and SMB drop.
    """
    if isinstance(name, bytes):
        return folded_key(name.decode(*_UTF8)).encode(*_UTF8)
    return unicode_key(name).casefold().rstrip(". ")


def fit_name(stem: str, suffix: str = "", *, limit: int = NAME_MAX) -> str:
    """Return `stem + suffix`, with the stem shortened if that has more than `limit` bytes.

    A shortened stem is cut between two characters and ends in `~` and a hash of the whole stem.
    So one stem always gives the same name, and two stems give different names.
    """
    encoded = os.fsencode(stem)
    room = limit - len(os.fsencode(suffix))
    if len(encoded) <= room:
        return stem + suffix
    mark = f"~{xxhash.xxh3_64_hexdigest(encoded)}"
    end = max(0, room - len(mark))
    earliest = max(0, end - (_LONGEST_CHARACTER - 1))
    while end > earliest and _continues_a_character(encoded[end]):
        end -= 1
    return os.fsdecode(encoded[:end]) + mark + suffix


def _continues_a_character(byte: int) -> bool:
    return byte & 0xC0 == 0x80
