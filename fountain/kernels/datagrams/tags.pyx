"""The tags of many datagrams in one call. The hashing is that of `hashlib`, and so OpenSSL's."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.memoryview cimport PyMemoryView_FromMemory
from cpython.buffer cimport PyBUF_READ
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

from hashlib import sha256

cdef enum:
    TAG = 16
    HASH_BLOCK = 64

TAG_SIZE = TAG


cdef class Key:
    """Makes and checks tags: the first bytes of HMAC-SHA-256 (RFC 2104)."""

    cdef object inner, outer

    def __init__(self, bytes secret):
        padded = sha256(secret).digest() if len(secret) > HASH_BLOCK else secret
        padded = padded.ljust(HASH_BLOCK, b"\0")
        self.inner = sha256(bytes([byte ^ 0x36 for byte in padded])).copy
        self.outer = sha256(bytes([byte ^ 0x5C for byte in padded])).copy

    cdef bytes mac(self, const uint8_t *packet, size_t size):
        inner, outer = self.inner(), self.outer()
        inner.update(PyMemoryView_FromMemory(<char *>packet, size, PyBUF_READ))
        outer.update(inner.digest())
        return outer.digest()

    def sign(self, const uint8_t[::1] data, const uint32_t[::1] sizes):
        """Return the packets that lie end to end in `data`, each followed by its tag."""
        cdef size_t i, size, at = 0, count = sizes.shape[0]
        cdef bytes signed = PyBytes_FromStringAndSize(NULL, data.shape[0] + count * TAG)
        cdef char *out = PyBytes_AS_STRING(signed)
        for i in range(count):
            size = sizes[i]
            if at + size > <size_t>data.shape[0]:
                raise ValueError("the sizes exceed the data")
            mac = self.mac(&data[at], size)
            memcpy(out, &data[at], size)
            memcpy(out + size, PyBytes_AS_STRING(mac), TAG)
            out += size + TAG
            at += size
        if at != <size_t>data.shape[0]:
            raise ValueError("the sizes fall short of the data")
        return signed

    def authentic(self, const uint8_t[::1] data, starts, ends):
        """Return the packets whose tags are right, end to end, and the number of the others.

        A packet and its tag lie between each start and its end, in order.
        """
        cdef bytes kept = PyBytes_FromStringAndSize(NULL, data.shape[0])
        cdef char *out = PyBytes_AS_STRING(kept)
        cdef const uint8_t *right
        cdef size_t i, start, end, size, used = 0, rejected = 0, length = data.shape[0]
        cdef uint8_t difference
        for start, end in zip(starts, ends):
            if end > length or end <= start + TAG or used > start:
                rejected += 1
                continue
            size = end - start - TAG
            mac = self.mac(&data[start], size)
            right, difference = <const uint8_t *>PyBytes_AS_STRING(mac), 0
            for i in range(<size_t>TAG):  # in the same time, wherever they differ
                difference |= right[i] ^ data[start + size + i]
            if difference:
                rejected += 1
                continue
            memcpy(out + used, &data[start], size)
            used += size
        return memoryview(kept)[:used], rejected
