"""Sealing packets and finding them again, in batches and without the GIL.

Only the frame is known here: the marker, the key, the length and the two CRCs. What the other
header fields mean is in fountain/format/packet.py.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memchr, memcmp, memcpy, memset

from fountain.kernels.checksums.crc cimport crc_shift, crc_update

cdef enum:
    AHEAD = 2  # how many packets before its turn a packet's memory is fetched
    SPACING = 256  # bytes between the saved prefix CRCs
    BATCH = 512  # runs collected before the GIL is taken again

cdef enum:
    _DAMAGED
    _INTACT
    _OVERSIZE

DAMAGED, INTACT, OVERSIZE = _DAMAGED, _INTACT, _OVERSIZE
cdef const char *marker = b"\xf7FNT"
MARKER = marker[:4]


cdef struct Run:
    size_t offset
    size_t count
    int state


cdef struct Scan:
    const uint8_t *data
    size_t size
    size_t limit
    bint final
    size_t at
    size_t wanted
    # Packets that overlap a damaged one are checked from prefix CRCs, which start at `origin`.
    # Otherwise a file full of false headers would be read once for each of them.
    size_t doubtful_until
    size_t origin
    size_t known
    uint32_t *prefixes


cdef void seal(
    uint8_t *header, const uint8_t *template, uint64_t key, const uint8_t *payload
) noexcept nogil:
    memcpy(header, template, AT_CRC)
    store32(header + AT_KEY, <uint32_t>key)
    store32(header + AT_KEY + 4, <uint32_t>(key >> 32))
    cdef uint32_t front = crc_update(0, header, AT_CRC)
    store32(header + AT_CRC, crc_update(front, payload, load32(header + AT_LENGTH)))
    store32(header + AT_HEADER_CRC, crc_update(front, header + AT_CRC, 4))


cdef void frame_one(
    uint8_t *out, const uint8_t *template, uint64_t key, const uint8_t *block, size_t size
) noexcept nogil:
    memcpy(out + HEADER, block, size)
    memset(out + HEADER + size, 0, load32(template + AT_LENGTH) - size)
    seal(out, template, key, out + HEADER)


cdef size_t checked_length(
    const uint8_t[::1] template, size_t count, size_t available, size_t block
) except? 0:
    if template.shape[0] != HEADER:
        raise ValueError("the template is not a header")
    cdef size_t length = load32(&template[AT_LENGTH])
    if block > length or count * block > available:
        raise ValueError("the blocks do not fit the buffer or the packets")
    return length


def headers(const uint8_t[::1] template, const uint64_t[::1] keys, const uint8_t[::1] payloads):
    """Return the sealed header of each of the payloads, which lie end to end."""
    cdef size_t i, count = keys.shape[0]
    cdef size_t length = checked_length(template, 0, 0, 0)
    checked_length(template, count, payloads.shape[0], length)
    result = PyBytes_FromStringAndSize(NULL, count * HEADER)
    cdef uint8_t *out = <uint8_t *>PyBytes_AS_STRING(result)
    with nogil:
        for i in range(count):
            seal(out + i * HEADER, &template[0], keys[i], &payloads[0] + i * length)
    return result


def frame(
    const uint8_t[::1] template, const uint64_t[::1] keys, const uint8_t[::1] blocks, size_t block
):
    """Return whole packets, end to end, of blocks that lie end to end. Zeros fill a payload."""
    cdef size_t i, count = keys.shape[0]
    cdef size_t size = HEADER + checked_length(template, count, blocks.shape[0], block)
    result = PyBytes_FromStringAndSize(NULL, count * size)
    cdef uint8_t *out = <uint8_t *>PyBytes_AS_STRING(result)
    with nogil:
        for i in range(count):
            frame_one(out + i * size, &template[0], keys[i], &blocks[0] + i * block, block)
    return result


def frame_each(
    const uint8_t[::1] template, const uint64_t[::1] keys, const uint8_t[::1] blocks, size_t block
):
    """Return the packets that `frame` makes, as a list."""
    cdef size_t i, count = keys.shape[0]
    cdef size_t size = HEADER + checked_length(template, count, blocks.shape[0], block)
    cdef uint8_t *out
    cdef list packets = [PyBytes_FromStringAndSize(NULL, size) for _ in range(count)]
    for i in range(count):
        if i + AHEAD < count:
            fetch_lines(PyBytes_AS_STRING(packets[i + AHEAD]), size)
            fetch_lines(&blocks[0] + (i + AHEAD) * block, block)
        out = <uint8_t *>PyBytes_AS_STRING(packets[i])
        frame_one(out, &template[0], keys[i], &blocks[0] + i * block, block)
    return packets


def checks(const uint8_t[::1] data, size_t size):
    """Return the little-endian CRC-32C of each whole `size` bytes of `data`."""
    if size == 0:
        raise ValueError("the size must be positive")
    cdef size_t i, count = data.shape[0] // size
    result = PyBytes_FromStringAndSize(NULL, 4 * count)
    cdef uint8_t *out = <uint8_t *>PyBytes_AS_STRING(result)
    with nogil:
        for i in range(count):
            store32(out + 4 * i, crc_update(0, &data[i * size], size))
    return result


cdef bint is_header(const uint8_t *at) noexcept nogil:
    return (
        memcmp(at, marker, 4) == 0
        and crc_update(0, at, AT_HEADER_CRC) == load32(at + AT_HEADER_CRC)
    )


cdef bint is_packet(const uint8_t *at, size_t size) noexcept nogil:
    """Return True if exactly these bytes are one intact packet."""
    return (
        size >= HEADER
        and load32(at + AT_LENGTH) == size - HEADER
        and is_header(at)
        and crc_update(crc_update(0, at, AT_CRC), at + HEADER, size - HEADER) == load32(at + AT_CRC)
    )


def intact(const uint8_t[::1] header, const uint8_t[::1] payload):
    """Return True if a header and a payload that lie apart make an intact packet."""
    cdef size_t size = payload.shape[0]
    cdef uint32_t crc
    if header.shape[0] != HEADER or load32(&header[AT_LENGTH]) != size or not is_header(&header[0]):
        return False
    with nogil:
        crc = crc_update(crc_update(0, &header[0], AT_CRC), &payload[0], size)
    return crc == load32(&header[AT_CRC])


def key_if_same_header(const uint8_t[::1] header, const uint8_t[::1] model):
    """Return the header's key if it differs from `model` only in key and CRCs, or else None."""
    if header.shape[0] == model.shape[0] == HEADER and alike(&header[0], &model[0]):
        return key_of(&header[0])
    return None


def count_consecutive(const uint8_t[::1] packets not None, size_t size):
    """Return how many packets of `size` bytes, from the first, have one tag and rising numbers.

    Each number is one more than the one before.
    """
    if size < HEADER:
        raise ValueError("a packet is at least as long as a header")
    cdef size_t count, total = packets.shape[0] // size
    cdef uint64_t key
    for count in range(1, total):
        key = key_of(&packets[count * size])
        if key != key_of(&packets[0]) + count or <uint32_t>key == 0:
            return count
    return total


cdef uint32_t prefix_crc(Scan *s, size_t end) noexcept nogil:
    cdef size_t step = (end - s.origin) // SPACING
    cdef const uint8_t *base = s.data + s.origin
    while s.known < step:
        s.prefixes[s.known + 1] = crc_update(s.prefixes[s.known], base + s.known * SPACING, SPACING)
        s.known += 1
    return crc_update(s.prefixes[step], base + step * SPACING, (end - s.origin) % SPACING)


cdef bint payload_matches(Scan *s, size_t length) noexcept nogil:
    cdef const uint8_t *header = s.data + s.at
    cdef size_t start = s.at + HEADER
    cdef uint32_t crc = crc_update(0, header, AT_CRC)
    if s.at >= s.doubtful_until:
        crc = crc_update(crc, header + HEADER, length)
        s.origin, s.known = s.at, 0
    else:
        crc = crc_shift(crc ^ prefix_crc(s, start), length) ^ prefix_crc(s, start + length)
    return crc == load32(header + AT_CRC)


cdef int next_packet(Scan *s) noexcept nogil:
    """Move to the next sound header and return its packet's state, or -1 at the end."""
    cdef const uint8_t *hit
    cdef size_t length
    while s.size - s.at >= HEADER and not is_header(s.data + s.at):
        hit = <const uint8_t *>memchr(s.data + s.at + 1, <uint8_t>marker[0], s.size - s.at - 1)
        s.at = <size_t>(hit - s.data) if hit else s.size
    s.wanted = HEADER
    if s.size - s.at < HEADER:
        return -1
    length = load32(s.data + s.at + AT_LENGTH)
    if length > s.limit:
        return _OVERSIZE
    if HEADER + length > s.size - s.at:
        s.wanted = HEADER + length
        return _DAMAGED if s.final else -1
    if payload_matches(s, length):
        return _INTACT
    s.doubtful_until = max(s.doubtful_until, s.at + HEADER + length)
    return _DAMAGED


cdef size_t next_runs(Scan *s, Run *runs) noexcept nogil:
    cdef size_t count = 0, run_end = 0
    cdef int state
    while count < BATCH:
        state = next_packet(s)
        if state < 0:
            break
        if (
            state == _INTACT
            and run_end
            and run_end == s.at
            and alike(s.data + runs[count - 1].offset, s.data + s.at)
        ):
            runs[count - 1].count += 1
        else:
            runs[count].offset, runs[count].count, runs[count].state = s.at, 1, state
            count += 1
        if state == _INTACT:
            s.at += HEADER + load32(s.data + s.at + AT_LENGTH)
            run_end = s.at
        else:
            s.at += 1  # bytes may be missing, so the next packet can start anywhere
            run_end = 0
    return count


def scan(const uint8_t[::1] data, size_t limit, bint final):
    """Find the packets in `data`, in time linear in its length.

    Returns (runs, consumed, wanted). A run is (offset, count, state): intact packets that follow
    one another and differ only in key and payload, or one sound header whose payload is damaged
    or longer than `limit`. Unless `final`, scanning stops before an unfinished packet: call
    again with at least `wanted` bytes from `consumed` on.
    """
    cdef Run runs[BATCH]
    cdef size_t i, count = BATCH
    cdef Scan s
    memset(&s, 0, sizeof(s))
    s.data, s.size, s.limit, s.final = &data[0], data.shape[0], limit, final
    s.prefixes = <uint32_t *>calloc(s.size // SPACING + 1, sizeof(uint32_t))
    if not s.prefixes:
        raise MemoryError
    found = []
    try:
        while count == BATCH:
            with nogil:
                count = next_runs(&s, runs)
            for i in range(count):
                found.append((runs[i].offset, runs[i].count, runs[i].state))
    finally:
        free(s.prefixes)
    return found, s.at, s.wanted
