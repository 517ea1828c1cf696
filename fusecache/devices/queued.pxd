from libc.stdint cimport uint64_t

from fusecache.devices.core cimport Buffer, Device, Io, Op


cdef class QueuedDevice


cdef class Transfer:
    cdef QueuedDevice device
    cdef Io io
    cdef readonly Op op
    cdef readonly uint64_t offset
    cdef readonly uint64_t length
    cdef readonly Buffer buffer
    cdef readonly size_t start
    cdef uint64_t done
    cdef unsigned resends

    cpdef finish(self, int error)


cdef class QueuedDevice(Device):
    cdef public unsigned alignment
    cdef public unsigned depth
    cdef public int lock_fd
    cdef readonly bint closed
    cdef readonly set transfers
    cdef object backlog
    cdef unsigned started
    cdef bint starting
    cdef object aligner
    cdef list patches
    cdef int lasting_error

    cdef int refusal(self, Io io) noexcept
    cdef int error_after_flush(self) noexcept
    cpdef enqueue(self, Io io)
    cdef start_backlog(self)
    cpdef start(self, Transfer transfer)
