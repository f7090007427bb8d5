# distutils: sources = fountain/kernels/xor/xor_compile.c fountain/kernels/xor/xor_run.c
"""Runs XOR plans over blocks of bytes, without the GIL. xor_plan.h explains how."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport uint8_t, uint32_t
from libc.stdlib cimport getenv
from libc.string cimport strcasecmp

from array import array

from fountain.errors import LimitError, UsageError


cdef extern from "xor_plan.h" nogil:
    struct xor_shape:
        uint32_t inputs, outputs, temporaries, components
    struct xor_plan:
        xor_shape shape
        size_t reads, bytes
    struct xor_blocks:
        uint8_t *base
        size_t stride
        const uint32_t *slots
        uint8_t **addresses
    enum xor_status:
        XOR_OK, XOR_NO_MEMORY, XOR_TRUNCATED, XOR_BAD_TARGET, XOR_BAD_SOURCE, XOR_TOO_LARGE
    xor_status xor_compile(xor_plan *plan, xor_shape shape, const uint32_t *steps, size_t length)
    void xor_release(xor_plan *plan)
    const char *xor_kernel_name(int kernel)
    size_t xor_scratch_size(const xor_plan *plan, size_t size)
    void xor_run(const xor_plan *plan, int kernel, size_t size, xor_blocks inputs,
                 xor_blocks outputs, uint8_t *scratch)
    void xor_scatter(int kernel, size_t size, const uint8_t *source, uint8_t **targets,
                     uint8_t **later, size_t count)
    uint8_t *xor_scratch_allocate(size_t size)
    void xor_scratch_free(uint8_t *scratch)


def kernel_names():
    """Return the kernels that this CPU can run, slowest first."""
    names = []
    while xor_kernel_name(len(names)):
        names.append(xor_kernel_name(len(names)).decode())
    return names


def kernel_name():
    """Return the kernel in use: the one that FOUNTAIN_KERNEL names, or else the fastest."""
    return xor_kernel_name(chosen_kernel()).decode()


cdef int chosen_kernel() except -1:
    cdef const char *wanted = getenv("FOUNTAIN_KERNEL")
    cdef int kernel = 0
    while xor_kernel_name(kernel):
        if wanted and strcasecmp(wanted, xor_kernel_name(kernel)) == 0:
            return kernel
        kernel += 1
    if wanted and wanted[0]:
        raise UsageError(
            f"FOUNTAIN_KERNEL is {wanted.decode(errors='replace')!a}, which is not a kernel that "
            f"this CPU can run; unset it, or choose from {', '.join(kernel_names())}"
        )
    return kernel - 1


cdef void scatter(
    int kernel, size_t size, const uint8_t *source, uint8_t **targets, uint8_t **later, size_t count
) noexcept nogil:
    xor_scatter(kernel, size, source, targets, later, count)


cdef class Blocks:
    """Blocks inside one buffer: block i starts at offset + slots[i] * stride.

    The slots are copied. The buffer cannot be resized or closed while this object lives.
    """

    cdef Py_buffer view
    cdef uint32_t *slots
    cdef size_t count, stride, offset
    cdef object buffer, last_start

    def __cinit__(self, buffer, size_t stride, slots, size_t offset=0):
        PyObject_GetBuffer(buffer, &self.view, PyBUF_SIMPLE)
        self.buffer = buffer
        self.count, self.stride, self.offset = len(slots), stride, offset
        if self.count >> 31:
            raise ValueError("too many blocks")
        self.slots = <uint32_t *>PyMem_Malloc(self.count * sizeof(uint32_t))
        if not self.slots:
            raise MemoryError
        if self.count:
            highest = self.copy_range(slots) if isinstance(slots, range) else self.copy(slots)
            self.last_start = <object>offset + <object>highest * <object>stride

    def __dealloc__(self):
        PyMem_Free(self.slots)
        PyBuffer_Release(&self.view)

    def __len__(self):
        return self.count

    def select(self, indices, size_t skip=0):
        """Return the blocks with these indices, each without its first `skip` bytes."""
        cdef size_t index
        slots = array("I")
        for index in indices:
            if index >= self.count:
                raise IndexError(f"there is no block {index}")
            slots.append(self.slots[index])
        return Blocks(self.buffer, self.stride, slots, <object>self.offset + <object>skip)

    cdef object copy_range(self, slots):
        cdef uint32_t first = slots[0], last = slots[self.count - 1]
        cdef uint32_t step = slots.step & 0xFFFFFFFF
        cdef size_t i
        for i in range(self.count):
            self.slots[i] = first + <uint32_t>i * step
        return max(first, last)

    cdef object copy(self, const uint32_t[::1] slots):
        cdef uint32_t highest = 0
        cdef size_t i
        for i in range(self.count):
            self.slots[i] = slots[i]
            highest = max(highest, self.slots[i])
        return highest

    cdef xor_blocks checked(self, size_t count, size) except *:
        """Return the blocks for C, provided that there are `count` and each has `size` bytes."""
        if self.count != count:
            raise ValueError(f"the plan takes {count} blocks, not {self.count}")
        if count and self.last_start + size > self.view.len:
            raise ValueError("a block ends outside its buffer")
        cdef size_t offset = self.offset if count else 0
        return xor_blocks(<uint8_t *>self.view.buf + offset, self.stride, self.slots, NULL)


cdef class Scratch:
    """Working memory for one run at a time. It is kept, because fresh pages are slow."""

    cdef uint8_t *memory
    cdef size_t size

    def __dealloc__(self):
        xor_scratch_free(self.memory)

    cdef int reserve(self, size_t size) except -1:
        if size > self.size:
            xor_scratch_free(self.memory)
            self.size = 0
            self.memory = xor_scratch_allocate(size)
            if not self.memory:
                raise MemoryError
            self.size = size
        return 0


# Never longer than the most runs that were under way at once.
cdef list idle_scratch = []


cdef class Plan:
    """Steps of the form "this symbol is the XOR of those". Immutable, so threads may share it.

    Component c of input block b is symbol b * components + c. The output blocks follow, and then
    `temporaries` single symbols. `steps` is flat: a target, a count, that many sources, and so on.
    A target is an output or a temporary, and must be written before it is read. It may be written
    again, and be one of its own sources. An output that no step writes is left as it is.
    """

    cdef xor_plan plan

    def __cinit__(self, uint32_t inputs, uint32_t outputs, uint32_t temporaries,
                  const uint32_t[::1] steps not None, uint32_t components=1):
        if not components:
            raise ValueError("a block has at least one component")
        cdef xor_shape shape = xor_shape(inputs, outputs, temporaries, components)
        cdef xor_status status
        with nogil:
            status = xor_compile(&self.plan, shape, &steps[0], steps.shape[0])
        if status == XOR_NO_MEMORY:
            raise MemoryError
        if status == XOR_TOO_LARGE:
            raise LimitError(f"a plan that makes {outputs} blocks from {inputs} is too large")
        if status == XOR_TRUNCATED:
            raise ValueError("the last step is cut short")
        if status == XOR_BAD_TARGET:
            raise ValueError("a step writes something that is neither an output nor a temporary")
        if status == XOR_BAD_SOURCE:
            raise ValueError("a step reads something that is neither an input nor written yet")

    def __dealloc__(self):
        xor_release(&self.plan)

    @property
    def inputs(self):
        return self.plan.shape.inputs

    @property
    def outputs(self):
        return self.plan.shape.outputs

    @property
    def components(self):
        return self.plan.shape.components

    @property
    def reads(self):
        """The number of sources in the steps as they were given."""
        return self.plan.reads

    @property
    def nbytes(self):
        """The memory that the plan holds."""
        return self.plan.bytes

    def run(self, size_t size, Blocks inputs not None, Blocks outputs not None):
        """Fill `outputs` from `inputs`, blocks of `size` bytes each.

        Not checked: that an output overlaps neither another output nor an input that is read.
        """
        cdef int kernel = chosen_kernel()
        cdef xor_blocks sources = inputs.checked(self.plan.shape.inputs, size)
        cdef xor_blocks targets = outputs.checked(self.plan.shape.outputs, size)
        if size % self.plan.shape.components:
            raise ValueError(f"{size} bytes cannot be cut into {self.components} components")
        if not size or not outputs.count:
            return
        if outputs.view.readonly:
            raise ValueError("the outputs are read-only")
        self.execute(kernel, size, sources, targets)

    cdef int execute(
        self, int kernel, size_t size, xor_blocks inputs, xor_blocks outputs
    ) except -1:
        cdef Scratch scratch = idle_scratch.pop() if idle_scratch else Scratch()
        scratch.reserve(xor_scratch_size(&self.plan, size))
        with nogil:
            xor_run(&self.plan, kernel, size, inputs, outputs, scratch.memory)
        idle_scratch.append(scratch)
        return 0


cdef int run_at(plan, size_t size, uint8_t **inputs, uint8_t **outputs) except -1:
    """Run a Plan on the blocks at these addresses. Nothing about them is checked."""
    return (<Plan?>plan).execute(
        chosen_kernel(), size, xor_blocks(NULL, 0, NULL, inputs), xor_blocks(NULL, 0, NULL, outputs)
    )
