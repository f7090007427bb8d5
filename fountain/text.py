"""Users' text and numbers, made safe and short for messages."""

import os


def as_text(name: "str | bytes | os.PathLike[str] | os.PathLike[bytes]") -> str:
    """Return what `os.fsdecode` does, also for bytes that are no name on this system."""
    try:
        return os.fsdecode(name)
    except UnicodeDecodeError as error:  # on Windows
        return error.object.decode(errors="surrogateescape")


def show(name: "str | bytes | os.PathLike[str]") -> str:
    """Return a name with each control, direction mark and undecodable byte as an escape."""
    text = public(as_text(name))
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def decode_text(data: bytes) -> str:
    """Return a UTF-8 file's text, or raise a ValueError that names the line that is not text."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def public(text: str) -> str:
    """Return the text without any URL's password, or a web address's user and query."""
    if "://" not in text:
        return text
    import re  # for start-up time

    text = re.sub(r"://[^/@:\[]*:(?!\d+/)[^@]*@(?:[^/]*@)?", "://***@", text)
    text = re.sub(r"(?i)(https?://)[^/?]*@", r"\1***@", text)
    return re.sub(r"(?i)(https?://[^?\s]*)\?\S*", r"\1", text)


def _escape(char: str) -> str:
    if 0xDC80 <= ord(char) <= 0xDCFF:
        return f"\\x{ord(char) - 0xDC00:02x}"
    return char.encode("unicode_escape").decode()


def amount(size: float) -> str:
    """Return a count of bytes in words, such as `512 bytes` or `1.5 MiB`."""
    if size < 1024:
        return counted(int(size), "byte")
    power = min((int(size).bit_length() - 1) // 10, 6)
    return f"{size / 1024**power:.1f} {'KMGTPE'[power - 1]}iB"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun: `1 chunk`, `2 chunks`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def moment(mtime_ns: int | None) -> str:
    """Return a stored time, in the local zone."""
    import time  # for start-up time

    try:
        if mtime_ns is not None:
            return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(mtime_ns // 10**9))
    except (OverflowError, OSError, ValueError):
        pass
    return "time unknown"


def reason(error: BaseException) -> str:
    """Return why a system call failed, without Python's decoration."""
    return show(getattr(error, "strerror", None) or str(error) or type(error).__name__)
