"""Parses the listings that HTTP servers send: pages of links, and answers to WebDAV's PROPFIND."""

from contextlib import suppress
from email.utils import parsedate_to_datetime
from html.parser import HTMLParser
from urllib.parse import urljoin, urlsplit
from xml.etree import ElementTree

from fountain.storage.remote.failures import RemoteError, cut_short
from fountain.storage.remote.store import Entry
from fountain.storage.urls import decoded


def linked_paths(url: str, html: str) -> list[str]:
    """Return the decoded paths, relative to the page at `url`, of its links that lead below it."""
    parser = _LinkParser()
    with suppress(AssertionError):  # how older versions of the parser refuse a malformed section
        parser.feed(html)
    page = urlsplit(url)
    prefix = decoded(page.path[: page.path.rfind("/") + 1])
    paths = set()
    for link in parser.links:
        try:
            target = urlsplit(urljoin(url, link))
        except ValueError:
            continue
        path = decoded(target.path)
        if target.netloc == page.netloc and not target.query and path.startswith(prefix):
            below = path[len(prefix) :]
            if below and not {".", ".."} & set(below.split("/")):
                paths.add(below)
    return sorted(paths)


class _LinkParser(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "a":
            self.links += [value for name, value in attrs if name == "href" and value]


def parse_multistatus(body: bytes) -> list[tuple[str, Entry | None]]:
    """Return each path in an answer to PROPFIND, with its file or with None for a folder.

    There is at least one. Raises RemoteError for any other answer.
    """
    try:
        responses = ElementTree.fromstring(body).findall("{DAV:}response")
        members = [_parse_response(response) for response in responses]
    except (ElementTree.ParseError, LookupError, ValueError):
        members = []
    if not members:
        raise RemoteError("the server's answer is not WebDAV; check the URL")
    return members


def _parse_response(response: ElementTree.Element) -> tuple[str, Entry | None]:
    def text(name: str) -> str:
        values = (element.text or "" for element in response.iter(f"{{DAV:}}{name}"))
        return max(values, key=len, default="").strip()  # one that is not known comes empty

    # Beside the properties, a status says that the list is cut off (507) or that a member failed.
    if response.findtext("{DAV:}status", " 200").partition(" ")[2].startswith("5"):
        raise cut_short()
    path = decoded(urlsplit(text("href")).path).rstrip("/")
    if response.find(".//{DAV:}resourcetype/{DAV:}collection") is not None:
        return path, None
    size = int(text("getcontentlength") or -1)
    # Apache calls a tag weak for the first second after a change.
    version = text("getetag").removeprefix("W/")
    return path, Entry(path, size, parse_time(text("getlastmodified")), version)


def parse_time(text: str | None) -> int | None:
    """Return an HTTP date in nanoseconds, or None if it is absent or malformed."""
    try:
        return int(parsedate_to_datetime(text or "").timestamp()) * 10**9
    except (ValueError, OverflowError):
        return None
