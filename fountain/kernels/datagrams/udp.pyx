# distutils: sources = fountain/kernels/datagrams/datagrams.c
"""UDP datagrams in batches and without the GIL. datagrams.h describes the calls."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.errno cimport errno
from libc.stdint cimport uint8_t, uint32_t

import os


cdef extern from "datagrams.h" nogil:
    enum:
        MESSAGE_BYTES
        MESSAGE_DATAGRAMS
    struct outbox
    struct inbox
    outbox *outbox_open(int fd, const char *host, const char *port)
    void outbox_close(outbox *box)
    int outbox_send(
        outbox *box, const uint8_t *data, const uint32_t *sizes, size_t count,
        double delay, double duration,
    )
    long outbox_unsent(outbox *box)
    long inbox_overflows(inbox *box)
    inbox *inbox_open(int fd, size_t capacity)
    void inbox_close(inbox *box)
    int inbox_take(
        inbox *box, double timeout, uint8_t *data, size_t room, uint32_t *sizes,
        size_t most, size_t *count, size_t *used,
    )


cdef check(int error):
    if error:
        raise OSError(error, os.strerror(error))


cdef class Held:
    """An object's bytes, which stay in place for as long as this lives."""

    cdef Py_buffer view

    def __cinit__(self, source, int flags):
        PyObject_GetBuffer(source, &self.view, flags)

    def __dealloc__(self):
        PyBuffer_Release(&self.view)


cdef class Outbox:
    """Sends through a socket to a numeric address."""

    cdef outbox *box

    def __cinit__(self, sock, tuple address):
        zone = f"%{address[3]}" if len(address) == 4 and address[3] else ""
        host = (address[0].partition("%")[0] + zone).encode()
        port = str(address[1]).encode()
        self.box = outbox_open(sock.fileno(), host, port)
        if not self.box:
            check(errno)

    def __dealloc__(self):
        outbox_close(self.box)

    def unsent(self):
        """Return the bytes that wait in the system, as they do for an answer to ARP."""
        return outbox_unsent(self.box)

    def send(self, data, sizes, double delay, double duration):
        """Send the datagrams that lie end to end in `data`, evenly over `duration` seconds.

        `sizes` is an array of 32-bit numbers. The first datagram is due in `delay` seconds.
        """
        cdef Held payload = Held(data, PyBUF_SIMPLE), table = Held(sizes, PyBUF_SIMPLE)
        cdef const uint32_t *each = <const uint32_t *>table.view.buf
        cdef size_t i, total = 0, count = table.view.len // sizeof(uint32_t)
        cdef int error
        for i in range(count):
            total += each[i]
        if total != <size_t>payload.view.len:
            raise ValueError("the sizes do not add up to the data")
        with nogil:
            error = outbox_send(self.box, <uint8_t *>payload.view.buf, each, count, delay, duration)
        check(error)


cdef class Inbox:
    """A queue of `capacity` bytes, which a thread of its own fills from a socket.

    One thread at a time may use it.
    """

    cdef inbox *box

    def __cinit__(self, sock, size_t capacity):
        self.box = inbox_open(sock.fileno(), capacity)
        if not self.box:
            check(errno)

    def __dealloc__(self):
        if self.box:
            inbox_close(self.box)

    def take(self, data, sizes, double timeout):
        """Wait up to `timeout` seconds, and fill `data` and `sizes` with the datagrams that came.

        Returns the number of datagrams and of bytes.
        """
        cdef Held payload = Held(data, PyBUF_WRITABLE), table = Held(sizes, PyBUF_WRITABLE)
        cdef size_t count = 0, used = 0, most = table.view.len // sizeof(uint32_t)
        cdef int error
        if not self.box:
            raise ValueError("the inbox is closed")
        if payload.view.len < MESSAGE_BYTES or most < MESSAGE_DATAGRAMS:
            raise ValueError("the buffers cannot hold one message")
        with nogil:
            error = inbox_take(
                self.box, timeout, <uint8_t *>payload.view.buf, payload.view.len,
                <uint32_t *>table.view.buf, most, &count, &used,
            )
        check(error)
        return count, used

    def overflows(self):
        """Return how often the socket's buffer was too full."""
        return inbox_overflows(self.box) if self.box else 0

    def close(self):
        """Stop the thread and free the queue."""
        if self.box:
            inbox_close(self.box)
        self.box = NULL
