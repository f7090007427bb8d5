from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

from fountain.kernels.prefetch cimport prefetch

cdef enum:
    AT_KEY = 20
    AT_LENGTH = 44
    AT_CRC = 48
    AT_HEADER_CRC = 52
    HEADER = 56


cdef inline uint32_t load32(const uint8_t *at) noexcept nogil:
    return at[0] | <uint32_t>at[1] << 8 | <uint32_t>at[2] << 16 | <uint32_t>at[3] << 24


cdef inline void store32(uint8_t *at, uint32_t value) noexcept nogil:
    cdef int i
    for i in range(4):
        at[i] = <uint8_t>(value >> (8 * i))


cdef inline uint64_t key_of(const uint8_t *header) noexcept nogil:
    return load32(header + AT_KEY) | <uint64_t>load32(header + AT_KEY + 4) << 32


cdef inline bint alike(const uint8_t *one, const uint8_t *other) noexcept nogil:
    """Return True if two headers differ only in their keys and CRCs."""
    cdef int rest = AT_KEY + 8
    return memcmp(one, other, AT_KEY) == 0 and memcmp(one + rest, other + rest, AT_CRC - rest) == 0


cdef inline void fetch_lines(const void *start, size_t size) noexcept nogil:
    """Prefetch a packet. The CPU does that by itself only once it is some way into a long one."""
    cdef size_t line
    for line in range(min(size, <size_t>2048) // 64):
        prefetch(<const char *>start + 64 * line)


cdef bint is_packet(const uint8_t *at, size_t size) noexcept nogil
