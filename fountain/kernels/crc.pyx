"""CRC-32C."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t

cdef extern from *:
    """
    #include <nmmintrin.h>
    __attribute__((target("sse4.2"))) static uint32_t upd(uint32_t c, const uint8_t *p, size_t n) {
        uint64_t s = ~c, v;
        for (; n >= 8; n -= 8, p += 8) { memcpy(&v, p, 8); s = _mm_crc32_u64(s, v); }
        while (n--) s = _mm_crc32_u8(s, *p++);
        return ~s;
    }
    static uint32_t mul(uint32_t a, uint32_t b) {
        uint32_t p = 0;
        for (; a; a <<= 1) { if (a >> 31) p ^= b; b = b >> 1 ^ (b & 1 ? 0x82F63B78 : 0); }
        return p;
    }
    """
    uint32_t upd(uint32_t, const uint8_t *, size_t) nogil
    uint32_t mul(uint32_t, uint32_t) nogil


cdef uint32_t crc_update(uint32_t crc, const uint8_t *data, size_t n) noexcept nogil:
    return upd(crc, data, n)


cdef uint32_t crc_shift(uint32_t crc, uint64_t n) noexcept nogil:
    cdef uint32_t power = 1 << 23
    while n:
        if n & 1:
            crc = mul(crc, power)
        power = mul(power, power)
        n >>= 1
    return crc


def crc32c(const uint8_t[::1] data, uint32_t value=0):
    return upd(value, &data[0], data.shape[0])
