"""Runs a plan of eight components on separate buffers of any length, which a caller owns."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, strcmp

from fountain.kernels.xor.plan cimport run_at

from fountain.arguments import as_bytes, usage_error, wrong_type

cdef extern from "Python.h":
    int try_buffer "PyObject_GetBuffer" (object, Py_buffer *view, int flags)
    void PyErr_Clear()

cdef enum:
    MOST = 256  # buffers that are read, and that are written
    COMPONENTS = 8

MAX_BUFFERS = MOST


cdef class BufferPlan:
    """Makes the blocks `want` from the blocks `have`, by index. Immutable, so threads may share it.

    The plan makes those that are not in `have`, in order. The others are copied.
    """

    cdef object plan
    cdef tuple have
    cdef Py_ssize_t inputs, results, made
    cdef short originals[MOST]  # for each result, the input that it is a copy of, or -1

    def __cinit__(self, plan, tuple have not None, tuple want not None):
        self.plan, self.have, self.inputs, self.results = plan, have, len(have), len(want)
        if not 0 < self.inputs <= MOST or self.results > MOST:
            raise ValueError(f"there must be 1 to {MOST} blocks")
        for i, index in enumerate(want):
            self.originals[i] = have.index(index) if index in have else -1
            self.made += self.originals[i] < 0
        if (plan.inputs, plan.outputs, plan.components) != (self.inputs, self.made, COMPONENTS):
            raise ValueError("the plan is for other blocks")

    def run_by_index(self, blocks, outputs):
        """Return what `run` does, for a mapping that has the inputs by index."""
        return self.apply([blocks[index] for index in self.have], outputs)

    def run(self, inputs, outputs):
        """Return the results, as `bytes` or, unless that is None, in the buffers of `outputs`."""
        return self.apply(listed(inputs, "blocks"), outputs)

    cdef list apply(self, list blocks, outputs):
        cdef list out = None if outputs is None else listed(outputs, "out")
        cdef Py_buffer views[2 * MOST]  # those of the blocks, and then those of `out`
        cdef Py_ssize_t i, held = 0
        if len(blocks) != self.inputs:
            raise usage_error("{blocks} takes {k} buffers, not {n}", k=self.inputs, n=len(blocks))
        if out is not None and len(out) != self.results:
            raise usage_error("{out} takes {k} buffers, not {n}", k=self.results, n=len(out))
        try:
            for block in blocks if out is None else blocks + out:
                acquire(block, &views[held], "blocks" if held < self.inputs else "out")
                held += 1
                if views[held - 1].len != views[0].len:
                    raise usage_error(
                        "all buffers must have one length, not {first:,} bytes and {other:,}",
                        first=views[0].len,
                        other=views[held - 1].len,
                    )
            if out is None:
                return self.fill_new(blocks, views)
            self.fill_given(views, views + self.inputs)
            return out
        finally:
            for i in range(held):
                PyBuffer_Release(&views[i])

    cdef list fill_new(self, list blocks, Py_buffer *views):
        cdef uint8_t *targets[MOST]
        cdef Py_ssize_t i
        cdef list results = []
        for i in range(self.results):
            if self.originals[i] >= 0 and type(blocks[self.originals[i]]) is bytes:
                result = blocks[self.originals[i]]
            else:
                result = PyBytes_FromStringAndSize(NULL, views[0].len)
            targets[i] = <uint8_t *>PyBytes_AS_STRING(result)
            results.append(result)
        self.fill(views, targets)
        return results

    cdef int fill_given(self, Py_buffer *views, Py_buffer *out) except -1:
        cdef uint8_t *targets[MOST]
        cdef Py_ssize_t i, other
        for i in range(self.results):
            targets[i] = <uint8_t *>out[i].buf
            if out[i].readonly:
                raise usage_error("buffer {i} of {out} is read-only", i=i)
            for other in range(self.inputs + i):
                if other == self.originals[i] and views[other].buf == out[i].buf:
                    continue
                if overlap(&views[other], &out[i]):
                    raise usage_error("buffer {i} of {out} overlaps another block", i=i)
        return self.fill(views, targets)

    cdef int fill(self, Py_buffer *views, uint8_t **targets) except -1:
        cdef uint8_t *sources[MOST]
        cdef uint8_t *outputs[MOST]
        cdef size_t size = views[0].len, rest = size % COMPONENTS
        cdef Py_ssize_t i, made = 0
        cdef bint has_copies = False
        for i in range(self.inputs):
            sources[i] = <uint8_t *>views[i].buf
        for i in range(self.results):
            if self.originals[i] < 0:
                outputs[made] = targets[i]
                made += 1
            elif targets[i] != sources[self.originals[i]]:
                has_copies = True
        if made and size > rest:
            run_at(self.plan, size - rest, sources, outputs)
        if made and rest:
            self.fill_ends(sources, outputs, size - rest, rest)
        if has_copies and size:
            with nogil:
                for i in range(self.results):
                    if self.originals[i] >= 0 and targets[i] != sources[self.originals[i]]:
                        memcpy(targets[i], sources[self.originals[i]], size)
        return 0

    cdef int fill_ends(self, uint8_t **sources, uint8_t **outputs, size_t at, size_t n) except -1:
        """Make the last `n` bytes, too few for eight lanes. Their bits are their components."""
        cdef uint8_t ends[2 * MOST][COMPONENTS]
        cdef uint8_t *addresses[2 * MOST]
        cdef Py_ssize_t i
        for i in range(self.inputs + self.made):
            addresses[i] = ends[i]
        for i in range(self.inputs):
            transpose(ends[i], COMPONENTS, sources[i] + at, n)
        run_at(self.plan, COMPONENTS, addresses, addresses + self.inputs)
        for i in range(self.made):
            transpose(outputs[i] + at, n, ends[self.inputs + i], COMPONENTS)
        return 0


cdef list listed(buffers, str argument):
    """Return a new list, which no other thread can change."""
    try:
        each = iter(buffers)
    except TypeError:
        raise wrong_type(argument, "a list of buffers", type(buffers).__name__) from None
    return list(each)


cdef int acquire(block, Py_buffer *view, str argument) except -1:
    """Fill in a view of a buffer. `as_bytes`, which is slow, judges all that are not of bytes."""
    if try_buffer(block, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT):
        PyErr_Clear()
    elif view.format == NULL or strcmp(view.format, b"B") == 0:
        return 0
    else:
        PyBuffer_Release(view)
    return PyObject_GetBuffer(as_bytes(block, argument), view, PyBUF_C_CONTIGUOUS)


cdef inline bint overlap(const Py_buffer *a, const Py_buffer *b) noexcept:
    return <size_t>a.buf < <size_t>b.buf + b.len and <size_t>b.buf < <size_t>a.buf + a.len


cdef inline void transpose(uint8_t *target, size_t rows, uint8_t *source, size_t columns) noexcept:
    """Make bit j of target[i] bit i of source[j]."""
    cdef size_t i, j
    cdef uint8_t row
    for i in range(rows):
        row = 0
        for j in range(columns):
            row |= (source[j] >> i & 1) << j
        target[i] = row
