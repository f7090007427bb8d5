"""Runs XOR plans."""

from array import array

from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset


cdef class Blocks:
    cdef const uint8_t[::1] view
    cdef const uint32_t[::1] slots
    cdef size_t stride, offset

    def __init__(self, buffer, stride, slots, offset=0):
        self.view = memoryview(buffer).cast("B") if len(buffer) else b""
        self.slots = array("I", slots)
        self.stride = stride
        self.offset = offset

    def __len__(self):
        return self.slots.shape[0]

    cdef uint8_t *at(self, size_t i) noexcept nogil:
        return <uint8_t *>&self.view[0] + self.offset + self.slots[i] * self.stride

    cdef check(self, size_t count, size_t size):
        if self.slots.shape[0] != count:
            raise ValueError("wrong number of blocks")
        if count and self.offset + max(self.slots) * self.stride + size > self.view.shape[0]:
            raise ValueError("a block ends outside its buffer")


cdef class Plan:
    cdef readonly size_t inputs, outputs, components, reads, nbytes
    cdef size_t temporaries
    cdef const uint32_t[::1] steps

    def __init__(self, inputs, outputs, temporaries, steps, components=1):
        cdef size_t i = 0
        self.inputs, self.outputs, self.components = inputs, outputs, components
        self.temporaries = temporaries
        self.steps = array("I", steps)
        self.nbytes = 4 * len(steps)
        while i < self.steps.shape[0]:
            self.reads += self.steps[i + 1]
            i += 2 + self.steps[i + 1]

    def run(self, size_t size, Blocks inputs, Blocks outputs):
        cdef size_t w = self.components, at = 0, n, i, j, b, s, count
        cdef size_t fixed = (self.inputs + self.outputs) * w
        cdef uint8_t total[128]
        cdef uint8_t *p
        inputs.check(self.inputs, size)
        outputs.check(self.outputs, size)
        if size % w:
            raise ValueError("size is not a multiple of components")
        cdef uint8_t **where = <uint8_t **>calloc(fixed + self.temporaries + 1, 8)
        cdef uint8_t *scratch = <uint8_t *>calloc(self.temporaries + 1, 128)
        with nogil:
            for s in range(self.temporaries):
                where[fixed + s] = scratch + 128 * s
            while at < size:
                n = min(128, (size - at) // w)
                for s in range(fixed):
                    b = s // w
                    p = inputs.at(b) if b < self.inputs else outputs.at(b - self.inputs)
                    where[s] = p + at + s % w * n
                i = 0
                while i < self.steps.shape[0]:
                    count = self.steps[i + 1]
                    memset(total, 0, 128)
                    for j in range(count):
                        p = where[self.steps[i + 2 + j]]
                        for b in range(n):
                            total[b] ^= p[b]
                    memcpy(where[self.steps[i]], total, n)
                    i += 2 + count
                at += n * w
        free(where)
        free(scratch)


def kernel_name():
    return "portable"


def kernel_names():
    return ["portable"]
