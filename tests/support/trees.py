"""Sample folders, and ways to compare, pack and restore them without coding them."""

import os
import stat
from contextlib import closing
from pathlib import Path

from fountain.context import Context
from fountain.folders import tar
from fountain.folders.output import FolderOutput
from fountain.folders.packing import FolderInput, PackOptions
from fountain.folders.restoring import FolderTarget
from fountain.storage import system
from support.command import sample
from support.systems import HAS_LINKS, IS_WINDOWS

SET_ID = 0x0123456789ABCDEF
LONG_NAME = "n" * 200
ODD_NAME = "caf\xe9 \u202e[31m" if IS_WINDOWS else os.fsdecode(b"caf\xe9 \n\x1b[31m*")


def make_tree(top="photos"):
    """Write a folder with a member of every kind, and return its path."""
    top = Path(top)
    for folder in "2024/empty", "2024.old", "locked", f"{LONG_NAME}/{LONG_NAME}":
        (top / folder).mkdir(parents=True)
    sizes = {
        "2024/cat.jpg": 30_000,
        "2024/dog.jpg": 512,
        "2024.old/cat.jpg": 700,
        "locked/secret": 1,
        "nothing": 0,
        ODD_NAME: 9,
        f"{LONG_NAME}/{LONG_NAME}/{ODD_NAME}": 5_000,
    }
    for seed, (name, size) in enumerate(sizes.items()):
        (top / name).write_bytes(sample(size, seed))
    os.link(top / "2024/cat.jpg", top / "same cat.jpg")
    os.link(top / "2024/cat.jpg", top / "same cat again.jpg")
    if HAS_LINKS:
        (top / "latest").symlink_to("2024")
        (top / "dangling").symlink_to(f"/{LONG_NAME}/nowhere")
    else:
        (top / "latest").write_text("2024")
        (top / "dangling").write_text("nowhere")
    for number, path in enumerate([*sorted(top.rglob("*")), top]):
        time = 1_500_000_000_123_456_789 + number
        system.set_time(os.fspath(path), time, follow=False)
    os.utime(top / "nothing", ns=(0, -1_500_000_000))
    for name, mode in ("2024/dog.jpg", 0o755), ("locked/secret", 0o400), ("locked", 0o2550):
        (top / name).chmod(mode)
    return top


def describe(top):
    """Return each path's kind, mode, time, content, and the first of its hard-linked names."""
    top, found, first_names = Path(top), {}, {}
    for path in [top, *sorted(top.rglob("*"))]:
        status, name = path.lstat(), path.relative_to(top).as_posix()
        content = None
        if stat.S_ISLNK(status.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(status.st_mode):
            content = path.read_bytes()
        first_name = first_names.setdefault(status.st_ino, name)
        found[name] = stat.filemode(status.st_mode), status.st_mtime_ns, content, first_name
    return found


def open_folder(top, warn=None, **options):
    context = Context(1, warn=warn)
    return FolderInput(str(top), Path(top).name, SET_ID, PackOptions(**options), context)


def read_all(source):
    buffer, data = memoryview(bytearray(70_001)), bytearray()
    while count := source.pipe.read(buffer):
        data += buffer[:count]
    return bytes(data)


def pack(top, **options):
    """Return a folder's tar."""
    with open_folder(top, **options) as source:
        return read_all(source)


def restore(data, path, holes=(), piece=1 << 20, sync=False, sources=(), **options):
    """Restore a tar that arrives in pieces, without the byte ranges in `holes`."""
    edges = [0, *(edge for hole in holes for edge in hole), len(data)]
    output = FolderOutput(str(path), **options)
    with closing(FolderTarget(SET_ID, output, Context(1, sync))) as target:
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            for offset in range(start, end, piece):
                target.write(offset, memoryview(data)[offset : min(offset + piece, end)])
        return target.publish(partial=bool(holes), sources=sources)


def forged(*members):
    """Return a marked tar of (path, kind, target) that no packer would write."""
    data = b""
    for path, kind, target in [("top", tar.FOLDER, ""), *members]:
        size = 4 if kind == tar.FILE else 0
        member = tar.Member(path.encode(), kind, 0o4755, 0, size, target.encode(), len(data))
        data += tar.pack_header(member, SET_ID, tar.MEMBER)
        data += b"evil".ljust(512, b"\0") if size else b""
    return data + tar.mark(SET_ID, len(data), tar.TRAILER).ljust(512, b"\0") + tar.END
