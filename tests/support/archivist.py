"""A slow reader of fountain's chunks and streams, written from docs/format.md.

    python archivist.py [--set ID] FILE_OR_FOLDER... > out

It needs Python 3.10, archivist_digest.py and archivist_rows.py beside it, and nothing else. It
holds everything in memory, and writes nothing unless the whole file is proved right.
"""

import argparse
import struct
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

if __package__:
    from .archivist_digest import crc, digest
    from .archivist_rows import CODES, Code, Equations
else:
    from archivist_digest import crc, digest
    from archivist_rows import CODES, Code, Equations

MARKER = b"\xf7FNT"
HEADER = struct.Struct("<4xBBBBQIIIIIIHHIII")
LABEL = struct.Struct("<HqI")
RECORD_END = struct.Struct("<QIQIB16s16s")
INNER_CODE = struct.Struct("<BBIHI")
BLOCK, MIX, HEAD, TAIL, FRONT_CHECKS, PARITY, BACK_CHECKS = KINDS = range(1, 8)
ENDLESS = 4
MAX_PAYLOAD = 2**24 + 2**16


class UnreadableError(Exception):
    """The packets at hand do not prove one whole file."""


class Header(NamedTuple):
    version: int
    kind: int
    flags: int
    code: int
    set: int
    stripe: int
    index: int
    tag: int
    k: int
    m: int
    seed: int
    parameter: int
    record: int
    length: int
    packet_crc: int
    header_crc: int


class Stripe(NamedTuple):
    offset: int
    data: bytes
    last: int
    file_digest: bytes
    label: bytes


class File(NamedTuple):
    data: bytes
    name: bytes
    mode: int
    time_ns: int | None


# Finding packets


def header_at(data, at):
    """Return the header that starts at `at`, or None if its CRC is wrong."""
    if at + HEADER.size > len(data):
        return None
    header = Header(*HEADER.unpack_from(data, at))
    return header if header.header_crc == crc(data[at : at + 52]) else None


def is_intact(header, header_bytes, payload):
    if not len(payload) == header.length <= MAX_PAYLOAD:
        return False
    return header.packet_crc == crc(header_bytes[:48] + payload)


def scan(data):
    """Yield (position, header, payload) for each right header; a damaged payload is None."""
    at = 0
    while (at := data.find(MARKER, at)) >= 0:
        step = 1
        if header := header_at(data, at):
            payload = data[at + HEADER.size : at + HEADER.size + header.length]
            if is_intact(header, data[at : at + HEADER.size], payload):
                step = HEADER.size + header.length
            else:
                payload = None
            yield at, header, payload
        at += step


def objection(header):
    """Say why a packet must not be used, or return None."""
    if header.version != 1:
        return f"unknown version {header.version}"
    if header.kind not in KINDS:
        return f"unknown kind {header.kind}"
    if header.flags > 15:
        return f"unknown flag in {header.flags}"
    if header.code not in CODES:
        return f"unknown code {header.code}"
    if header.kind in (BLOCK, MIX):
        code = code_of(header)
        if header.kind == BLOCK:
            allowed = code.allows(header.index, header.tag)
        else:  # A mix's index and tag say nothing about the code.
            allowed = code.allows(0, 0) and code.k <= 1024 and block_size(header) % code.w == 0
        if not allowed or not 0 < (code.k + code.m) * block_size(header) <= 2**30:
            return "a header beyond the limits"
    return None


def gather(files):
    """Return the packets of each set, and the sets that show outside others' damaged packets."""
    packets, in_the_open = defaultdict(list), set()
    for data in files:
        found = list(scan(data))
        intact = {header for _, header, payload in found if payload is not None}
        damaged_until = {}
        for at, header, payload in found:
            if all(end <= at for other, end in damaged_until.items() if other != header.set):
                in_the_open.add(header.set)
            if payload is None:
                damaged_until[header.set] = at + HEADER.size + header.length
                continue
            packets[header.set].append((header, payload))
            if header.kind in (FRONT_CHECKS, BACK_CHECKS) and not objection(header):
                guarded = header_at(payload, 0)
                if guarded and guarded not in intact:
                    mended = mend(data, at, header, payload)
                    if mended is not None:
                        packets[guarded.set].append((guarded, mended))
                        intact.add(guarded)
    return packets, in_the_open


# Solving


def code_of(header):
    return Code(header.code, header.k, header.m, header.seed, header.parameter)


def block_size(header):
    w = code_of(header).w
    if header.kind == MIX:
        return header.length - w * ((header.k * w + 7) // 8)
    return header.length - header.length % w


def lanes(size, w):
    """Yield (component, width) for each lane of a block, in order."""
    for group in range(0, size, 64 * w):
        for component in range(w):
            yield component, min(64, (size - group) // w)


def solve(code, size, blocks):
    """Return the data blocks end to end, or None, given some (rows, block) pairs."""
    equations = Equations(code.checks())
    for rows, block in blocks:
        components, at = [bytearray() for _ in rows], 0
        for component, width in lanes(size, code.w):
            components[component] += block[at : at + width]
            at += width
        for row, component in zip(rows, components, strict=True):
            equations.add(row, int.from_bytes(component, "little"))

    data = bytearray()
    for j in range(code.k):
        values = [equations.value(code.data_row(j * code.w + c)) for c in range(code.w)]
        if None in values:
            return None
        components = [bytearray(value.to_bytes(size // code.w, "little")) for value in values]
        for component, width in lanes(size, code.w):
            data += components[component][:width]
            del components[component][:width]
    return bytes(data)


def rows_of(header, payload):
    code = code_of(header)
    if header.kind == BLOCK:
        return code.rows(header.index, header.tag)
    width = (code.k * code.w + 7) // 8
    starts = range(block_size(header), header.length, width)
    return [code.mix_row(int.from_bytes(payload[at : at + width], "little")) for at in starts]


def mend(data, at, header, checks):
    """Return the payload that the checks packet at `at` guards, or None if too much is lost."""
    guarded, tables_at = header_at(checks, 0), HEADER.size + INNER_CODE.size
    if len(checks) < tables_at:
        return None
    number, p, size, parameter, seed = INNER_CODE.unpack_from(checks, HEADER.size)
    n = (guarded.length + size - 1) // size if size else 0
    code = Code(number, n, p, seed, parameter)
    if n > 129 or p > 128 or size > MAX_PAYLOAD or len(checks) != tables_at + 4 * (n + 2 * p):
        return None
    tables = struct.unpack_from(f"<{n + 2 * p}I", checks, tables_at)
    tags, crcs = (0,) * n + tables[:p], tables[p:]
    if not code.allows(0, 0) or size % code.w:
        return None

    if header.kind == FRONT_CHECKS:
        payload_at = at + HEADER.size + header.length + HEADER.size
        parity_at = payload_at + guarded.length + HEADER.size
    else:
        parity_at = at - max(p * size, 4096)
        payload_at = parity_at - HEADER.size - guarded.length

    def cut(start, length):
        """Read zeros for whatever lies outside the file."""
        before = bytes(min(max(-start, 0), length))
        return (before + data[max(start, 0) : max(start + length, 0)]).ljust(length, b"\0")

    whole = cut(payload_at, guarded.length).rjust(n * size, b"\0") + cut(parity_at, p * size)
    symbols = [whole[i * size : (i + 1) * size] for i in range(n + p)]
    good = [i for i in range(n + p) if crc(symbols[i]) == crcs[i] and code.allows(i, tags[i])]
    solved = solve(code, size, [(code.rows(i, tags[i]), symbols[i]) for i in good])
    if solved is None or not is_intact(guarded, checks, solved[-guarded.length :]):
        return None
    return solved[-guarded.length :]


# Stripes and the file


def read_stripe(packets):
    """Solve packets that belong together, and check the record."""
    header = packets[0][0]
    blocks = [(rows_of(*packet), packet[1]) for packet in packets]
    solved = solve(code_of(header), block_size(header), blocks)
    if solved is None:
        raise UnreadableError(f"stripe {header.stripe} has too few packets")
    if digest(solved[:-16]) != solved[-16:]:
        raise UnreadableError(f"stripe {header.stripe} has a wrong digest")
    if not 71 <= header.record <= min(71 + 1024, len(solved)):
        raise UnreadableError(f"stripe {header.stripe} has a record of {header.record} bytes")
    label, end = solved[-header.record : -RECORD_END.size], solved[-RECORD_END.size :]
    set_id, number, offset, length, last, file_digest, _ = RECORD_END.unpack(end)
    if (set_id, number) != (header.set, header.stripe) or length > len(solved) - header.record:
        raise UnreadableError(f"stripe {header.stripe} has a wrong record")
    return Stripe(offset, solved[:length], last, file_digest, label)


def read_set(packets):
    groups, objections = defaultdict(lambda: defaultdict(list)), set()
    for header, payload in packets:
        if reason := objection(header):
            objections.add(reason)
        elif header.kind in (BLOCK, MIX):
            shape = code_of(header), header.record, block_size(header), header.flags & ~ENDLESS
            groups[header.stripe][shape].append((header, payload))

    stripes, data = [], bytearray()
    while not stripes or not stripes[-1].last:
        number, solved, failures = len(stripes), set(), []
        for group in groups[number].values():
            try:
                solved.add(read_stripe(group))
            except UnreadableError as failure:
                failures.append(str(failure))
        if not solved:
            failures = failures or [f"stripe {number} is missing"]
            raise UnreadableError("; ".join(failures + sorted(objections)))
        if len(solved) > 1:
            raise UnreadableError(f"stripe {number} has two different contents")
        stripes.append(solved.pop())
        if stripes[-1].offset != len(data):
            raise UnreadableError(f"stripe {number} does not follow the one before")
        data += stripes[-1].data

    last = stripes[-1]
    if digest(bytes(data)) != last.file_digest:
        raise UnreadableError("the file has a wrong digest")
    mode, seconds, nanoseconds = LABEL.unpack_from(last.label)
    time_ns = None if nanoseconds == 0xFFFFFFFF else seconds * 10**9 + nanoseconds
    return File(bytes(data), last.label[LABEL.size :], mode, time_ns)


def rebuild(files, set_id=None) -> File:
    """Rebuild a file from the contents of some chunks or streams, or raise UnreadableError."""
    packets, in_the_open = gather(files)
    sets = sorted(packets.keys() & (in_the_open if set_id is None else {set_id}))
    if not sets:
        raise UnreadableError("no intact packets")
    if len(sets) > 1:
        raise UnreadableError("several sets: " + " ".join(f"{found:016x}" for found in sets))
    return read_set(packets[sets[0]])


def read(paths, set_id=None) -> File:
    """Rebuild a file from the chunks or streams in some files and folders."""
    found = [
        file
        for path in map(Path, paths)
        for file in (sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path])
    ]
    return rebuild((file.read_bytes() for file in found), set_id)


def main():
    parser = argparse.ArgumentParser(description="Rebuild a file, and write it to standard output.")
    parser.add_argument("paths", nargs="+", metavar="FILE_OR_FOLDER")
    parser.add_argument("--set", type=lambda text: int(text, 16), metavar="ID", help="in hex")
    arguments = parser.parse_args()
    try:
        sys.stdout.buffer.write(read(arguments.paths, arguments.set).data)
    except (UnreadableError, OSError) as error:
        sys.exit(f"archivist: {error}")


if __name__ == "__main__":
    main()
