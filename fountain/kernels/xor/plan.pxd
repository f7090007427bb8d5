# What other extensions take from the XOR kernels, which are compiled only into plan.pyx.

from libc.stdint cimport uint8_t

cdef int chosen_kernel() except -1
cdef int run_at(plan, size_t size, uint8_t **inputs, uint8_t **outputs) except -1
cdef void scatter(
    int kernel, size_t size, const uint8_t *source, uint8_t **targets, uint8_t **later, size_t count
) noexcept nogil
