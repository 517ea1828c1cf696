from libc.stdint cimport int64_t, uint64_t
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cpdef enum Op:
    READ
    WRITE
    FLUSH
    ZERO


cdef class Buffer:
    cdef char* data
    cdef readonly size_t size
    cdef int size_class


cdef Buffer new_buffer(size_t size)


cdef class Io:
    cdef readonly Op op
    cdef readonly uint64_t offset
    cdef readonly uint64_t length
    cdef readonly Buffer buffer
    cdef readonly size_t start

    cpdef complete(self, int error)


cdef class Device:
    cdef public str location
    cdef public str identity
    cdef public uint64_t size_bytes
    cdef public unsigned sector_bytes
    cdef public bint read_only
    cdef public bint zeroes_cheaply
    cdef public bint holds_data
    cdef public uint64_t losses
    cdef public object sign_of_change

    cpdef submit(self, Io io)


cdef class Waiter:
    cdef object task
    cdef readonly bint woken

    cpdef wake(self)


cdef inline int64_t now_ns() noexcept:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return <int64_t>time.tv_sec * 1_000_000_000 + time.tv_nsec
