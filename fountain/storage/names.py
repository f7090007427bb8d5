"""File names: how they are compared, and how a derived name is made to fit a file system."""

import errno
import os
import re
import unicodedata
from typing import AnyStr

import xxhash

from fountain.storage import system
from fountain.text import as_text, public

NAME_MAX = 255
"""The most bytes in a file name on common file systems."""
SYSTEM_FOLDERS = ("lost+found", "System Volume Information")
"""What a system makes at the top of a disk, and lets no user look into."""
_LONGEST_CHARACTER = 4
_UTF8 = ("utf-8", "surrogateescape")
_SLASH = ord("/")
_NOT_ON_WINDOWS = rb'[\x00-\x1f<>:"\\|?*]'
_DEVICE = r"(?i)(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[0-9¹²³]) *(\.|$)"


def refusal(name: bytes) -> str | None:
    """Return why a stored name cannot be one entry of a folder on this system, or None if it can.

    Which names are the same, as where case is ignored, only a file system knows. So a stored name
    is also created exclusively.
    """
    if name in (b"", b".", b"..") or _SLASH in name or 0 in name:
        return "it is not a file name"
    if not system.has_windows_names:
        return None
    try:
        text = name.decode()
    except UnicodeDecodeError:
        return "Windows takes only names in UTF-8"
    if found := re.search(_NOT_ON_WINDOWS, name):
        character = found[0].decode()
        shown = character if character.isprintable() else "a control character"
        return f"Windows does not allow {shown} in a name"
    if text.endswith((".", " ")):
        return "Windows drops a dot or a space from the end of a name"
    return "Windows takes this name for a device" if re.match(_DEVICE, text) else None


def require_one_name(name: bytes) -> None:
    """Raise OSError if a name that a folder lists would, in a path, lead to something else.

    Another system can leave `sub\\x` or `C:x` on a disk, and Windows then lists it.
    """
    if system.has_windows_names and re.search(rb"[\\:]", name):
        raise OSError(errno.EINVAL, "Windows takes this name for a path")


def usable_start(name: bytes) -> str:
    """Return a stored name as the start of a file's name, with `_` for what cannot be there."""
    name = name.replace(b"/", b"_").replace(b"\0", b"_")
    if not system.has_windows_names:
        return as_text(name)
    text = re.sub(_NOT_ON_WINDOWS, b"_", name).decode(errors="replace")
    return f"_{text}" if re.match(_DEVICE, text) else text


def without_last_slash(path: str) -> str:
    """Return a path without the separators at its end, unless it is a root."""
    drive, rest = os.path.splitdrive(path)
    return drive + (rest.rstrip("/" + os.sep) or rest[:1])


def quote(name: "str | bytes | os.PathLike[str]") -> str:
    """Return a path as one word of a shell command that is safe to print and to paste."""
    text = public(as_text(name))
    return system.shell_word(f"./{text}" if text.startswith("-") and text != "-" else text)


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
    return as_text(encoded[:end]) + mark + suffix


def _continues_a_character(byte: int) -> bool:
    return byte & 0xC0 == 0x80


def lies_within(path: str, folder: str) -> bool:
    """Return True if one absolute, normalized path is another, or lies below it."""
    path, folder = (os.path.join(os.path.normcase(each), "") for each in (path, folder))
    return path.startswith(folder)
